//! A RunConfig as it is kept and exported. What it means is the business of its importer.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use tollhouse_config::Package;
use url::{Host, Url};

use crate::DEFAULT_GROUP;

const SECRET_KEYS: [&str; 2] = ["clientsecret", "bearertoken"];

/// Where ToolHive takes a secret from a variable, if the block has none.
const SECRET_VARIABLES: [(&str, &str, &str); 4] = [
    ("remote_auth_config", "bearer_token", "TOOLHIVE_REMOTE_AUTH_BEARER_TOKEN"),
    ("remote_auth_config", "client_secret", "TOOLHIVE_REMOTE_OAUTH_CLIENT_SECRET"),
    ("oidc_config", "ClientSecret", "TOOLHIVE_OIDC_CLIENT_SECRET"),
    ("token_exchange_config", "client_secret", "TOOLHIVE_TOKEN_EXCHANGE_CLIENT_SECRET"),
];

#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub struct RunConfig(pub Value);

impl RunConfig {
    /// Nothing, if it is unset or empty.
    pub fn text(&self, key: &str) -> Option<&str> {
        self.0[key].as_str().filter(|text| !text.is_empty())
    }

    /// Its own, or else the one that its target gives it.
    pub fn name(&self) -> String {
        let own = ["name", "container_name", "base_name"].iter().find_map(|key| self.text(key));
        own.map(str::to_owned)
            .or_else(|| self.remote().map(|url| name_of_url(&url)))
            .unwrap_or_else(|| name_of_image(self.text("image").unwrap_or_default()))
    }

    pub fn group(&self) -> &str {
        self.text("group").unwrap_or(DEFAULT_GROUP)
    }

    pub fn remote(&self) -> Option<Url> {
        self.text("remote_url")?.parse().ok()
    }

    /// For a remote server only the origin, since the rest may hold a key.
    pub fn package(&self) -> String {
        self.remote().map_or_else(
            || self.text("image").unwrap_or_default().to_owned(),
            |url| url.origin().ascii_serialization(),
        )
    }

    pub fn port(&self) -> u16 {
        self.0["port"].as_u64().and_then(|port| port.try_into().ok()).unwrap_or(0)
    }

    pub fn host(&self) -> &str {
        self.text("host").unwrap_or("127.0.0.1").trim_matches(['[', ']'])
    }

    pub fn transport(&self) -> &str {
        self.text("transport").unwrap_or("streamable-http")
    }

    /// What clients are told to speak. The proxy serves both.
    pub fn proxy_mode(&self) -> &str {
        match self.transport() {
            "stdio" => self.text("proxy_mode").filter(|mode| *mode == "sse").unwrap_or("streamable-http"),
            own => own,
        }
    }

    pub fn origin(&self) -> String {
        match self.host().parse::<IpAddr>() {
            Ok(address) if address.is_unspecified() => format!("http://127.0.0.1:{}", self.port()),
            Ok(IpAddr::V6(address)) => format!("http://[{address}]:{}", self.port()),
            _ => format!("http://{}:{}", self.host(), self.port()),
        }
    }

    pub fn url(&self) -> String {
        let remote = self.remote();
        match (remote.as_ref().map(Url::path), self.proxy_mode()) {
            (None | Some("/"), "sse") => format!("{}/sse#{}", self.origin(), self.name()),
            (Some(path), "sse") => format!("{}{path}#{}", self.origin(), self.name()),
            (Some("/"), _) => self.origin(),
            (path, _) => format!("{}{}", self.origin(), path.unwrap_or("/mcp")),
        }
    }

    /// Without those that ToolHive gives every container.
    pub fn labels(&self) -> BTreeMap<&str, &str> {
        let all = self.0["container_labels"].as_object().into_iter().flatten();
        all.filter(|(name, _)| !name.starts_with("toolhive"))
            .filter_map(|(name, value)| Some((name.as_str(), value.as_str()?)))
            .collect()
    }

    /// Takes in the secrets that variables give, since a later start may not have those.
    pub fn write_out_secrets(&mut self, variable: impl Fn(&str) -> Option<String>) {
        for (block, key, name) in SECRET_VARIABLES {
            // A token alone needs no other setting.
            if key == "bearer_token"
                && self.remote().is_some()
                && self.0[block].is_null()
                && variable(name).is_some()
            {
                self.0[block] = Value::Object(Map::new());
            }
            let Some(block) = self.0.get_mut(block).and_then(Value::as_object_mut) else { continue };
            let is_about_it = |other: &str| plain(other).starts_with(&plain(key));
            let is_given = block.iter().any(|(other, value)| {
                is_about_it(other) && value.as_str().is_some_and(|text| !text.is_empty())
            });
            if let Some(value) = variable(name).filter(|value| !value.is_empty() && !is_given) {
                block.retain(|other, _| !is_about_it(other));
                block.insert(key.to_owned(), value.into());
            }
        }
    }

    /// Replaces each secret that is written out with a reference to the name that `keep` gives it. The variables and
    /// headers that are `named` are secrets too.
    pub fn move_secrets<E>(
        &mut self,
        named: &[String],
        keep: &mut impl FnMut(&str, &str) -> Result<String, E>,
    ) -> Result<(), E> {
        for name in named {
            let mut take = |place: &str| self.0.pointer_mut(place)?.as_object_mut()?.shift_remove(name);
            let [variable, header] = ["/env_vars", "/header_forward/add_plaintext_headers"].map(&mut take);
            if let Some(value) = variable.as_ref().and_then(Value::as_str).filter(|value| !value.is_empty()) {
                let mut all = self.0["secrets"].as_array().cloned().unwrap_or_default();
                all.insert(0, format!("{},target={name}", keep("variable", value)?).into());
                self.0["secrets"] = all.into();
            }
            if let Some(value) = header.as_ref().and_then(Value::as_str) {
                self.0["header_forward"]["add_headers_from_secret"][name] = keep("header", value)?.into();
            }
        }
        for (key, block) in self.0.as_object_mut().into_iter().flatten() {
            if key.ends_with("_config") || key.ends_with("middleware_configs") {
                move_secrets_in(key, block, keep)?;
            }
        }
        Ok(())
    }
}

fn move_secrets_in<E>(
    holder: &str,
    value: &mut Value,
    keep: &mut impl FnMut(&str, &str) -> Result<String, E>,
) -> Result<(), E> {
    if matches!(holder, "runtime_config" | "authz_config" | "embedded_auth_server_config" | "config_data") {
        return Ok(());
    }
    for item in value.as_array_mut().into_iter().flatten() {
        move_secrets_in(holder, item, keep)?;
    }
    for (key, member) in value.as_object_mut().into_iter().flatten() {
        let kind = plain(key);
        match member.as_str().filter(|text| !text.is_empty() && !text.contains(",target=")) {
            Some(text) if holder == "headers" || SECRET_KEYS.contains(&&*kind) => {
                *member = format!("{},target={kind}", keep(&kind, text)?).into()
            }
            // The headers of `remote_auth_config` are a list that only describes them.
            _ if key == "headers" && member.is_array() => {}
            _ => move_secrets_in(key, member, keep)?,
        }
    }
    Ok(())
}

/// Keys are spelled in several ways.
fn plain(key: &str) -> String {
    key.replace('_', "").to_ascii_lowercase()
}

fn name_of_url(url: &Url) -> String {
    match url.host() {
        Some(Host::Domain(name)) => {
            name.trim_end_matches('.').rsplit('.').take(2).last().unwrap_or(name).to_owned()
        }
        _ => "remote".to_owned(),
    }
}

fn name_of_image(image: &str) -> String {
    if let Some(package) = Package::parse(image) {
        return package.slug();
    }
    let mut segments: Vec<&str> = image.split('@').next().unwrap_or(image).rsplit('/').take(2).collect();
    segments[0] = segments[0].split(':').next().unwrap_or_default();
    segments.reverse();
    segments.join("-").replace(|c: char| !c.is_ascii_alphanumeric(), "-")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_target_gives_a_name() {
        let images = [
            ("registry.test/acme/calc:1", "acme-calc"),
            ("calc@sha256:00", "calc"),
            ("localhost:5000/a_b", "localhost-5000-a-b"),
            ("npx://@acme/calc@1.2", "acme-calc-1-2"),
            ("go://./cmd/calc", "calc"),
            ("go://.", "toolhive-container"),
        ];
        for (image, name) in images {
            assert_eq!(RunConfig(json!({"image": image})).name(), name);
        }
        assert_eq!(RunConfig(json!({"remote_url": "https://mcp.acme.test/x"})).name(), "acme");
    }

    #[test]
    fn clients_get_a_remote_server_s_path_without_its_query() {
        let url = |remote: &str, transport: &str| {
            RunConfig(json!({"name": "n", "port": 7, "remote_url": remote, "transport": transport})).url()
        };
        assert_eq!(url("https://a.test/v1/mcp?key=1", ""), "http://127.0.0.1:7/v1/mcp");
        assert_eq!(url("https://a.test", ""), "http://127.0.0.1:7");
        assert_eq!(url("https://a.test", "sse"), "http://127.0.0.1:7/sse#n");
        assert_eq!(url("", "stdio"), "http://127.0.0.1:7/mcp");
    }

    #[test]
    fn secrets_that_are_written_out_become_references() {
        let mut config = RunConfig(json!({
            "env_vars": {"client_secret": "mine"},
            "remote_auth_config": {"BearerToken": "a", "client_secret": "kept,target=x", "headers": [{"name": "X"}]},
            "telemetry_config": {"headers": {"key": "b"}},
            "middleware_configs": [{"parameters": {"oidc_config": {"ClientSecret": "c"}}}],
        }));
        let mut moved = String::new();
        config
            .move_secrets(&[], &mut |kind, value| {
                moved += value;
                Ok::<_, ()>(kind.to_uppercase())
            })
            .unwrap();
        assert_eq!(moved, "abc");
        assert_eq!(config.0["remote_auth_config"]["BearerToken"], "BEARERTOKEN,target=bearertoken");
    }
}
