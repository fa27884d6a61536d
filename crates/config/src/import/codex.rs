//! Codex's config.toml.

use super::client::{self, server_entries};
use super::client_server::{drop_unused_keys, rename};
use super::{exact_names, warn_ignored};
use crate::tree::{Kind, Node};
use crate::{Environment, Report};

const RENAMED: &[(&str, &[&str])] = &[
    ("http_headers", &["headers"]),
    ("enabled_tools", &["tools", "allow"]),
    ("disabled_tools", &["tools", "deny"]),
];

/// Keys that hold a number, each with its unit and our key for it.
const TIMEOUTS: &[(&str, &str, &str)] = &[
    ("startup_timeout_ms", "ms", "start_timeout"),
    ("startup_timeout_sec", "s", "start_timeout"),
    ("tool_timeout_sec", "s", "timeout"),
];

pub(super) fn recognises(root: &Node) -> bool {
    root.has("mcp_servers")
}

pub(super) fn lower(mut root: Node, environment: &Environment, report: &mut Report) -> Node {
    let Some(mut list) = root.take("mcp_servers") else { return root };
    list.make_literal();
    let mut servers = list.derive_map();
    for (name, server) in server_entries(&list, report) {
        servers.set(&[name], lower_server(server.clone(), report));
    }
    let mut tree = root.derive_map();
    tree.set(&["servers"], servers);
    tree.merge(client::lower(root, environment, report));
    tree
}

fn lower_server(mut server: Node, report: &mut Report) -> Node {
    if let Some(approvals) = server.take("tools") {
        if approvals.entries().all(|(_, tool)| tool.map().is_some() && !tool.has("enabled"))
            && approvals.map().is_some()
        {
            warn_ignored(&approvals, "asking the user before a call is up to the client", report);
        } else {
            super::refuse_restriction(&approvals, "use `enabled_tools` or `disabled_tools`", report);
        }
    }
    if let Some(names) = server.take("enabled_tools") {
        server.set(&["enabled_tools"], exact_names(names, report));
    }
    rename(&mut server, RENAMED, report);
    for (theirs, unit, ours) in TIMEOUTS {
        if let Some(number) = server.take(theirs) {
            let text = format!("{}{unit}", number.written().trim().replace('_', ""));
            server.set(&[ours], Node { key: number.key, ..Node::scalar(Kind::Text, text, &number.span) });
        }
    }
    lower_variables(&mut server, report);
    drop_unused_keys(&mut server, report);
    server
}

/// Codex names variables in keys of their own. Only the bearer token's must be set.
fn lower_variables(server: &mut Node, report: &mut Report) {
    if let Some(names) = server.take("env_vars") {
        for entry in if names.is_list() { names.items() } else { std::slice::from_ref(&names) } {
            let Some(name) = variable_name(entry.get("name").unwrap_or(entry), report) else { continue };
            if server.at(&["env", name]).is_none() {
                server.set(&["env", name], names.derive_template(format!("${{{name}:-}}")));
            }
        }
    }
    if let Some(headers) = server.take("env_http_headers") {
        if headers.map().is_none() {
            report.error(
                &headers.span,
                "`env_http_headers` must be a table",
                "write `{ Header = \"VARIABLE\" }`",
            );
        }
        for (header, node) in headers.entries() {
            let Some(name) = variable_name(node, report) else { continue };
            let fixed = server.at(&["headers", header]).map_or("", Node::written);
            let fallback = if fixed.contains('}') { "" } else { fixed };
            server.set(&["headers", header], node.derive_template(format!("${{{name}:-{fallback}}}")));
        }
    }
    if let Some(node) = server.take("bearer_token_env_var")
        && let Some(name) = variable_name(&node, report)
    {
        server.set(&["headers", "Authorization"], node.derive_template(format!("Bearer ${{{name}:?}}")));
    }
    if let Some(token) = server.take("bearer_token") {
        server.set(&["headers", "Authorization"], token.derive_text(format!("Bearer {}", token.written())));
    }
}

fn variable_name<'a>(node: &'a Node, report: &mut Report) -> Option<&'a str> {
    let is_name =
        |name: &&str| !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    let name = node.text().filter(is_name);
    if name.is_none() {
        report.error(
            &node.span,
            "this must be the name of an environment variable",
            "write the name, not its value",
        );
    }
    name
}
