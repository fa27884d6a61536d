//! The user's settings for where packages come from. An installer gets these, and none of the user's files.

use std::collections::BTreeMap;
use std::path::PathBuf;

use tollhouse_config::{HostRule, Scheme};
use url::Url;

const FOR_ALL: [&str; 6] =
    ["HTTP_PROXY", "HTTPS_PROXY", "NO_PROXY", "SSL_CERT_FILE", "SSL_CERT_DIR", "GIT_SSL_CAINFO"];

pub(super) fn settings(scheme: Scheme) -> BTreeMap<String, String> {
    let (files, names): (&[&str], &[&str]) = match scheme {
        Scheme::Npx => (&[".npmrc"], &["NPM_CONFIG_REGISTRY", "NPM_CONFIG_CAFILE", "NODE_EXTRA_CA_CERTS"]),
        Scheme::Uvx => (
            &["/etc/pip.conf", ".pip/pip.conf", ".config/pip/pip.conf"],
            &[
                "PIP_INDEX_URL",
                "PIP_EXTRA_INDEX_URL",
                "PIP_TRUSTED_HOST",
                "PIP_FIND_LINKS",
                "PIP_NO_INDEX",
                "PIP_CERT",
                "REQUESTS_CA_BUNDLE",
                "UV_DEFAULT_INDEX",
                "UV_INDEX",
                "UV_INDEX_URL",
                "UV_EXTRA_INDEX_URL",
                "UV_FIND_LINKS",
                "UV_NATIVE_TLS",
                "UV_PYTHON_DOWNLOADS",
            ],
        ),
        Scheme::Dnx => (&[], &[]),
        Scheme::Go => (&[".config/go/env"], &["GOPROXY", "GOSUMDB", "GONOSUMDB", "GOPRIVATE", "GOINSECURE"]),
    };
    let prefix = match scheme {
        Scheme::Npx => "NPM_CONFIG_",
        Scheme::Uvx => "PIP_",
        Scheme::Dnx | Scheme::Go => "",
    };
    let home = PathBuf::from(std::env::var_os("HOME").unwrap_or("/".into()));
    let texts: Vec<String> =
        files.iter().filter_map(|file| tollhouse_config::read_text(&home.join(file)).ok()).collect();
    let pairs = texts.iter().flat_map(|text| text.lines()).filter_map(|line| line.split_once('='));
    let in_files = pairs.map(|(key, value)| match key.trim() {
        scope if scope.starts_with('@') => (format!("npm_config_{scope}"), value.trim().to_owned()),
        key => (format!("{prefix}{}", key.replace('-', "_")).to_ascii_uppercase(), value.trim().to_owned()),
    });
    let in_variables = std::env::vars_os()
        .filter_map(|(name, value)| Some((name.to_str()?.to_ascii_uppercase(), value.into_string().ok()?)));
    let is_wanted = |name: &str| {
        names.contains(&name)
            || FOR_ALL.contains(&name)
            || name.starts_with("npm_config_@") && name.ends_with(":registry")
    };
    let mut settings: BTreeMap<_, _> =
        in_files.chain(in_variables).filter(|(name, _)| is_wanted(name)).collect();
    for name in &FOR_ALL[..3] {
        settings.extend(settings.get(*name).cloned().map(|value| (name.to_ascii_lowercase(), value)));
    }
    if let Some(index) =
        settings.get("PIP_INDEX_URL").filter(|_| !settings.contains_key("UV_INDEX_URL")).cloned()
    {
        settings.entry("UV_DEFAULT_INDEX".to_owned()).or_insert(index);
    }
    settings
}

/// Any host, and also those on this machine that the settings name.
pub(super) fn hosts<'a>(values: impl Iterator<Item = &'a String>) -> Vec<HostRule> {
    let urls = values.flat_map(|value| value.split([',', '|', ' '])).filter_map(|word| Url::parse(word).ok());
    let named = urls
        .filter_map(|url| format!("{}:{}", url.host_str()?, url.port_or_known_default()?).try_into().ok());
    named.chain([HostRule::ANY]).collect()
}
