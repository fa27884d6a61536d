//! The checks that involve more than one key. They run on the checked tree, which still has its
//! spans, and pass over whatever is already faulty.

mod auth_server;
pub(crate) mod checks;
mod credentials;
mod env_file;
mod guards;
mod headers;
mod hooks;
mod identity;
mod isolation;
mod llm;
mod observability;
pub(crate) mod policy;
mod registry;
mod servers;
mod storage;

use std::collections::HashMap;

pub(crate) use self::env_file::add_to_env;
pub use self::env_file::read_env_file;
pub(crate) use self::hooks::hoist_filter_servers;
use crate::tree::Node;
use crate::{Diagnostic, Listen, Report, Severity, suggest};

/// The first path segments that the gateway's own routes use.
const ROUTES: &[&str] = &[
    ".well-known",
    "api",
    "health",
    "llm",
    "mcp",
    "messages",
    "metrics",
    "oauth",
    "ping",
    "readyz",
    "registry",
    "sse",
    "status",
    "v0.1",
    "v1",
];

/// Also settles the server keys that depend on others: `type` and the default `cwd`.
pub(crate) fn check(root: &mut Node, report: &mut Report) {
    for (name, server) in root.get_mut("servers").into_iter().flat_map(Node::entries_mut) {
        servers::check(name, server, report);
    }
    root.get("storage").inspect(|storage| storage::check(storage, report));
    root.get("registry").inspect(|registry| registry::check(registry, root, report));
    root.get("llm").inspect(|llm| llm::check(llm, report));
    observability::check(root, report);
    checks::check(root, report);
    identity::check(root, report);
    if let Some(gateways) = root.get("gateways").filter(|gateways| gateways.is_blank()) {
        report.error(
            gateways.place(),
            "`gateways` is empty",
            "name an endpoint, or remove the key to serve `/mcp`",
        );
    }
    for alias in
        ["mcp", "sse"].iter().filter_map(|key| root.at(&["paths", key])).filter(|_| root.has("gateways"))
    {
        report.error(
            alias.place(),
            "with `gateways` there is no one endpoint to give a further path",
            "remove it",
        );
    }
    for (name, gateway) in root.entries_at(&["gateways"]) {
        check_gateway_name(name, gateway, report);
        check_server_names(gateway.items_at(&["servers"]), root, report);
    }
    for scope in root.entries_at(&["gateways"]).map(|(_, gateway)| gateway).chain([&*root]) {
        check_tokens(scope.items_at(&["auth", "tokens"]), report);
        if let Some(naming) = scope.get("naming") {
            check_naming(naming, root, report);
        }
        if let Some(policy) = scope.get("policy") {
            policy::check(policy, report);
        }
    }
}

/// Beyond loopback, nobody should be let in as the local user by oversight.
pub(crate) fn check_exposure(root: &Node, listen: &Listen, is_from_flag: bool, report: &mut Report) {
    let has_auth = |scope: &Node| scope.has("auth") || scope.has("auth_server");
    let registry = root.get("registry");
    let proxy = root.get("llm").filter(|llm| llm::has_proxy(llm));
    let is_only_registry = proxy.is_none()
        && root.get("servers").is_some_and(Node::is_blank)
        && registry.is_some_and(registry::has_own_callers);
    if listen.is_loopback() || has_auth(root) || is_only_registry {
        return;
    }
    let help = "add `auth` with `type: oidc` or `tokens`, or with `type: anonymous` to let everyone in";
    let message = "listening beyond loopback needs `auth` written out";
    if let Some(registry) =
        registry.filter(|registry| root.has("gateways") && !registry::has_own_callers(registry))
    {
        report.error(registry.place(), format!("{message} at the top level, for the registry"), help);
    }
    if root.has("gateways") {
        if let Some(proxy) = proxy {
            report.error(proxy.place(), format!("{message} at the top level, for the LLM proxy"), help);
        }
        let open =
            root.entries_at(&["gateways"]).filter(|(_, gateway)| !has_auth(gateway) && !gateway.is_faulty());
        for (name, gateway) in open {
            report.error(gateway.place(), format!("{message}, and gateway `{name}` has none"), help);
        }
    } else if let Some(listen) = root.get("listen").filter(|_| !is_from_flag) {
        report.error(&listen.span, message, help);
    } else {
        report.push(Diagnostic::new(
            Severity::Error,
            &format!("`--host {}`: {message}", listen.host),
            Some(help),
        ));
    }
}

fn is_path_segment(name: &str) -> bool {
    name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.~".contains(c))
        && !name.trim_matches('.').is_empty()
}

fn check_gateway_name(name: &str, gateway: &Node, report: &mut Report) {
    if ROUTES.iter().any(|route| route.eq_ignore_ascii_case(name)) {
        let message = format!("`{name}` cannot name a gateway, because Tollhouse uses the path `/{name}`");
        report.error(gateway.place(), message, "choose another name");
    } else if !is_path_segment(name) {
        let message = format!("the gateway name `{name}` is not one segment of a URL path");
        report.error(gateway.place(), message, "use letters, digits, `-` and `_`");
    }
}

fn check_server_names(names: &[Node], root: &Node, report: &mut Report) {
    let Some(servers) = root.get("servers").and_then(Node::map) else { return };
    for name in names.iter().filter(|name| name.text().is_some_and(|name| !servers.contains_key(name))) {
        let help = if servers.is_empty() {
            "add it under `servers`".to_owned()
        } else {
            suggest::help(name.written(), servers.keys().map(String::as_str))
        };
        report.error(&name.span, format!("there is no server `{}`", name.written()), help);
    }
}

fn check_naming(naming: &Node, root: &Node, report: &mut Report) {
    check_server_names(naming.items_at(&["order"]), root, report);
    let order = naming.get("order").filter(|order| !order.is_blank());
    let has_servers = root.entries_at(&["servers"]).next().is_some();
    match (naming.get("strategy").map(|strategy| (strategy, strategy.text())), order) {
        (Some((strategy, Some("priority"))), None) if has_servers => {
            let help = "list the servers from best to worst, as in `order: [a, b]`";
            report.error(&strategy.span, "the `priority` strategy needs `order`", help);
        }
        (None | Some((_, Some("prefix" | "manual"))), Some(order)) => {
            let help = "set `strategy: priority`, or remove `order`";
            report.error(order.place(), "`order` only has an effect with the `priority` strategy", help);
        }
        _ => {}
    }
    if let Some(format) = naming.get("format") {
        let fixed = format.text().unwrap_or_default().replace("{server}", "");
        if fixed.contains(['{', '}']) {
            report.error(&format.span, "the prefix has an unknown placeholder", "the only one is `{server}`");
        } else {
            warn_of_unusual_name(&fixed, format, report);
        }
    }
}

fn warn_of_unusual_name(name: &str, node: &Node, report: &mut Report) {
    if !name.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c)) {
        let message = format!("some clients refuse tool names with the characters in `{}`", node.written());
        report.warning(&node.span, message, "use only letters, digits, `_` and `-`");
    }
}

fn check_tokens(tokens: &[Node], report: &mut Report) {
    for (token, first) in repeats(tokens.iter().filter_map(|entry| entry.get("token"))) {
        let help = format!("it is first used at {}; give each caller their own", first.span.position());
        report.error(&token.span, "this token is used twice", help);
    }
}

/// Each scalar whose text came before, with the first one that had it.
fn repeats<'a>(nodes: impl Iterator<Item = &'a Node>) -> Vec<(&'a Node, &'a Node)> {
    let mut seen = HashMap::new();
    let repeat = |node: &'a Node| {
        let first = *seen.entry(node.text()?).or_insert(node);
        (!std::ptr::eq(first, node)).then_some((node, first))
    };
    nodes.filter_map(repeat).collect()
}
