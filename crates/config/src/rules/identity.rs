//! The rules that tie `auth`, `auth_server` and servers' `credentials` together. Their texts hold ToolHive's.

use std::ops::RangeInclusive;
use std::time::Duration;

use url::Url;

use super::{auth_server, repeats};
use crate::tree::Node;
use crate::{Listen, Report, parse_duration, suggest};

/// The gateway sets these in every authorization request.
const OWN_PARAMS: [&str; 8] = [
    "response_type",
    "client_id",
    "redirect_uri",
    "scope",
    "state",
    "code_challenge",
    "code_challenge_method",
    "nonce",
];

/// What is in force at one endpoint. It mirrors [`crate::Config::endpoints`].
struct Endpoint<'a> {
    scope: &'a Node,
    auth: Option<&'a Node>,
    server: Option<&'a Node>,
}

pub(super) fn check(root: &Node, report: &mut Report) {
    let gateways: Vec<&Node> = root.entries_at(&["gateways"]).map(|(_, gateway)| gateway).collect();
    for scope in gateways.iter().copied().chain([root]) {
        if let Some(server) = scope.get("auth_server").filter(|server| !server.is_faulty()) {
            auth_server::check(server, report);
        }
        if let Some(auth) = scope.get("auth").filter(|auth| !auth.is_faulty()) {
            check_auth(auth, &Endpoint::at(scope, root), report);
        }
    }
    for (audience, first) in repeats(gateways.iter().filter_map(|gateway| gateway.at(&["auth", "audience"])))
    {
        let help =
            format!("the first is at {}; a token for one would be good at the other", first.span.position());
        report.error(&audience.span, "two gateways have the same audience", help);
    }
    for key in ["audience", "resource"].into_iter().filter(|_| !gateways.is_empty() && !root.has("registry"))
    {
        if let Some(node) = root.at(&["auth", key]) {
            let help = "each has its own URL as that, unless it sets `auth` itself";
            report.warning(node.place(), format!("no gateway inherits `{key}`"), help);
        }
    }
    for scope in if gateways.is_empty() { vec![root] } else { gateways } {
        let endpoint = Endpoint::at(scope, root);
        if let Some(provider) =
            scope.get("policy").or(root.get("policy")).and_then(|policy| policy.get("claims_from"))
        {
            endpoint.check_provider(provider, "the policy", report);
        }
        let listed = scope.get("servers").filter(|listed| listed.is_list());
        let is_listed = |name: &str| {
            listed.is_none_or(|listed| listed.items().iter().any(|item| item.text() == Some(name)))
        };
        for (name, server) in root.entries_at(&["servers"]).filter(|(name, _)| is_listed(name)) {
            if let Some(credentials) = server
                .get("credentials")
                .filter(|_| server.get("enabled").and_then(Node::boolean) != Some(false))
            {
                endpoint.check_credentials(name, credentials, report);
            }
        }
    }
}

impl<'a> Endpoint<'a> {
    fn at(scope: &'a Node, root: &'a Node) -> Self {
        let issuer = |node: &'a Node| node.get("issuer").and_then(Node::text);
        let is_served = |server: &&'a Node| {
            scope.get("auth").is_none_or(|own| {
                kind(own) == Some("oidc") && issuer(own).is_none_or(|own| Some(own) == issuer(server))
            })
        };
        let server = scope.get("auth_server").or_else(|| root.get("auth_server").filter(is_served));
        Self {
            scope,
            auth: scope.get("auth").or(root.get("auth").filter(|_| !scope.has("auth_server"))),
            server,
        }
    }

    fn check_credentials(&self, name: &str, credentials: &Node, report: &mut Report) {
        let (provider, place) = (credentials.get("provider"), credentials.place());
        let has_tokens = self.server.is_some()
            || self.auth.is_some_and(|auth| !matches!(kind(auth), Some("local" | "anonymous")));
        match (kind(credentials), provider) {
            (Some("upstream_inject"), _) if self.server.is_none() => {
                let message = format!(
                    "server `{name}`: upstream_inject requires an embedded auth server, and there is no authServer"
                );
                report.error(
                    place,
                    message,
                    "add `auth_server`, or ToolHive's `authserver-config.yaml` beside its file",
                );
            }
            (Some("upstream_inject"), _) if provider.is_none_or(|provider| provider.text() == Some("")) => {
                let message = format!(
                    "server `{name}`: upstream_inject requires UpstreamInject configuration with a non-empty providerName"
                );
                report.error(place, message, "add `provider`; a lone provider without a name is `default`");
            }
            (Some(exchanging @ ("token_exchange" | "aws_sts")), None) if !has_tokens => {
                let message = format!(
                    "server `{name}`: `{exchanging}` needs the caller's token, but this identity has no token"
                );
                report.warning(place, message, "its calls will fail; set `auth` with `type: oidc`");
            }
            (Some("token_exchange"), None) if self.server.is_some() => {
                let message = format!(
                    "server `{name}`: behind the embedded auth server, token_exchange sends the first provider's token"
                );
                report.warning(place, message, "name a `provider` to say that this is meant");
            }
            (_, Some(provider)) => self.check_provider(provider, &format!("server `{name}`"), report),
            _ => {}
        }
    }

    fn check_provider(&self, provider: &Node, user: &str, report: &mut Report) {
        let names: Vec<&str> = self
            .server
            .iter()
            .flat_map(|server| server.items_at(&["providers"]))
            .map(auth_server::name_of)
            .collect();
        if let Some(name) =
            provider.text().filter(|name| !names.contains(name) && !self.server.is_some_and(Node::is_faulty))
        {
            let help = if names.is_empty() {
                "add it to `auth_server.providers`".to_owned()
            } else {
                suggest::help(name, names.iter().copied())
            };
            report.error(
                &provider.span,
                format!("{user}: providerName \"{name}\" not found in auth server upstreams"),
                help,
            );
        }
    }
}

fn check_auth(auth: &Node, endpoint: &Endpoint, report: &mut Report) {
    if kind(auth) != Some("oidc") {
        if endpoint.scope.has("auth_server") {
            report.error(
                auth.place(),
                "embedded auth server requires OIDC incoming auth",
                "set `type: oidc`, or remove one of the two",
            );
        }
        return;
    }
    needs(auth, "client_secret", "client_id", report);
    let Some(server) = endpoint.server else {
        let issuer = auth.get("issuer");
        let is_url =
            |issuer: &str| Url::parse(issuer).is_ok_and(|url| matches!(url.scheme(), "http" | "https"));
        let is_discovered = !auth.has("jwks_url") && !auth.has("introspection_url");
        match issuer {
            None => report.error(
                auth.place(),
                "`oidc` has no `issuer`",
                "add the provider's, or add `auth_server`",
            ),
            Some(issuer) if is_discovered && !issuer.text().is_none_or(is_url) => {
                report.error(
                    &issuer.span,
                    "`issuer` is no URL, so its keys cannot be discovered",
                    "write its URL, or add `jwks_url`",
                );
            }
            Some(_) => {}
        }
        let fetched = ["jwks_url", "introspection_url", "issuer"];
        return check_transport(auth, &fetched[..if auth.has("jwks_url") { 2 } else { 3 }], report);
    };
    if let (Some(own), Some(other)) = (auth.get("issuer"), server.get("issuer").and_then(Node::text))
        && own.text().is_some_and(|own| own != other)
    {
        report.error(
            &own.span,
            "auth server issuer mismatch: tokens that it issues would be refused",
            "give both the same `issuer`",
        );
    }
    if let (Some(audience), Some(allowed)) = (auth.get("audience"), server.get("audiences"))
        && !allowed.items().is_empty()
        && !audience.is_faulty()
        && !allowed.items().iter().any(|item| item.is_faulty() || item.text() == audience.text())
    {
        report.error(
            &audience.span,
            "this audience is not in auth server's allowed audiences",
            "add it there",
        );
    }
    for unused in ["jwks_url", "introspection_url", "client_id", "client_secret", "ca_file"]
        .iter()
        .filter_map(|key| auth.get(key))
    {
        let message = format!(
            "`{}` has no effect, because the embedded auth server issues the tokens",
            unused.key_name()
        );
        report.error(unused.place(), message, "remove it, or move it to a provider");
    }
}

fn kind(node: &Node) -> Option<&str> {
    node.get("type")?.text()
}

pub(super) fn needs(holder: &Node, key: &str, other: &str, report: &mut Report) {
    if let Some(node) = holder.get(key).filter(|_| !holder.has(other)) {
        report.error(
            node.place(),
            format!("`{}` needs `{other}`", node.key_name()),
            format!("add `{other}`"),
        );
    }
}

/// Tokens and keys must not cross a network in the clear by oversight.
pub(super) fn check_transport(holder: &Node, keys: &[&str], report: &mut Report) {
    if holder.get("allow_http").and_then(Node::boolean) != Some(true) {
        for url in keys
            .iter()
            .filter_map(|key| holder.at(&key.split('.').collect::<Vec<_>>()))
            .filter(|url| is_exposed(url))
        {
            report.error(
                &url.span,
                format!("`{}` is plain HTTP beyond loopback", url.key_name()),
                "use HTTPS, or set `allow_http: true`",
            );
        }
    }
}

pub(super) fn is_exposed(url: &Node) -> bool {
    let url = url.text().and_then(|text| Url::parse(text).ok());
    url.is_some_and(|url| url.scheme() == "http" && !Listen::is_loopback_url(&url))
}

pub(super) fn check_params(holder: &Node, report: &mut Report) {
    for (name, value) in
        holder.entries_at(&["params"]).filter(|(name, _)| OWN_PARAMS.contains(&name.as_str()))
    {
        report.error(value.place(), format!("the gateway sets the parameter `{name}` itself"), "remove it");
    }
}

pub(super) fn check_duration(
    holder: &Node,
    key: &str,
    range: RangeInclusive<Duration>,
    words: &str,
    report: &mut Report,
) {
    if let Some(node) = holder.get(key)
        && node.text().and_then(parse_duration).is_some_and(|given| !range.contains(&given))
    {
        report.error(
            &node.span,
            format!("`{}` is out of range", node.key_name()),
            format!("it may be from {words}"),
        );
    }
}
