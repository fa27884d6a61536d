//! The JSON files of Claude, Cursor, VS Code and the clients that copy them.

use std::path::Path;

use super::client_variables::{self, Workspace};
use super::{client_server, refuse_restriction};
use crate::check::{shape, unavailable};
use crate::tree::{Map, Node, Value, insert_once};
use crate::{Environment, Report, suggest};

/// Where clients keep their servers, apart from the `servers` that VS Code shares with us.
const SERVER_LISTS: &[&[&str]] =
    &[&["mcpServers"], &["amp.mcpServers"], &["mcp", "servers"], &["mcp.servers"]];

/// Settings outside the servers' entries that turn servers or tools off.
const RESTRICTIONS: &[&[&str]] = &[
    &["disabledMcpjsonServers"],
    &["tools", "exclude"],
    &["amp.tools.disable"],
    &["amp.mcpPermissions"],
    &["allowMCPServers"],
    &["allowedMcpServers"],
    &["deniedMcpServers"],
    &["disabledMcpServers"],
    &["excludeMCPServers"],
    &["excludeTools"],
    &["mcp", "allowed"],
    &["mcp", "excluded"],
];

pub(super) fn recognises(root: &Node) -> bool {
    SERVER_LISTS.iter().any(|path| root.at(path).is_some())
        || root.entries_at(&["projects"]).any(|(_, project)| project.has("mcpServers"))
        || is_vs_code(root)
}

/// A plain `servers` mapping means the same to both, so only VS Code's own marks count.
fn is_vs_code(root: &Node) -> bool {
    let Some(servers) = root.get("servers") else { return false };
    let source = &root.span.source;
    let is_json = source.text[root.span.range.start..].starts_with('{');
    is_json
        && (root.has("inputs")
            || source.path.ends_with("mcp.json")
            || servers.any(&|node| client_variables::is_editor_only(node.written()))
            || servers
                .entries()
                .any(|(_, server)| client_server::VS_CODE_KEYS.iter().any(|key| server.has(key))))
}

pub(super) fn lower(root: Node, environment: &Environment, report: &mut Report) -> Node {
    // Claude Code's deny rules cover its own tools too, which are no concern of a gateway.
    let denies_mcp_tools = |rules: &&Node| rules.any(&|rule| rule.written().starts_with("mcp__"));
    let deny_rules = root.at(&["permissions", "deny"]).filter(denies_mcp_tools);
    let restrictions = RESTRICTIONS.iter().filter_map(|path| root.at(path)).filter(|node| !node.is_blank());
    for node in restrictions.chain(deny_rules) {
        refuse_restriction(
            node,
            "remove it, and use `enabled: false` or `tools.deny` on the servers instead",
            report,
        );
    }
    let folder = root.span.source.folder();
    let project = folder.parent().filter(|_| folder.ends_with(".vscode") || folder.ends_with(".cursor"));
    let inputs = root.at(&["mcp", "inputs"]).or(root.get("inputs")).map_or(&[][..], Node::items);
    let workspace = Workspace { folder: project.unwrap_or(folder), inputs };

    let mut servers = Map::new();
    for list in SERVER_LISTS.iter().chain([&&["servers"][..]]).filter_map(|path| root.at(path)) {
        for (name, server) in server_entries(list, report) {
            let server = client_server::lower(server.clone(), &workspace, report);
            insert_once(&mut servers, name.clone(), server, report);
        }
    }
    add_current_project(&root, &mut servers, environment.current_dir(), report);
    let mut tree = own_keys(root, report);
    tree.set(&["servers"], tree.derive(Value::Map(servers)));
    tree
}

pub(super) fn server_entries<'a>(
    list: &'a Node,
    report: &mut Report,
) -> impl Iterator<Item = (&'a String, &'a Node)> + use<'a> {
    if list.map().is_none() && !list.is_blank() {
        let message = format!("`{}` must be a mapping, not {}", list.key_name(), list.describe());
        report.error(&list.span, message, "put each server under its name");
    }
    list.entries()
}

/// Claude Code keeps servers for each project too, and uses those of the folder it runs in.
fn add_current_project(root: &Node, servers: &mut Map, current_dir: &Path, report: &mut Report) {
    let folders = root.entries_at(&["projects"]).map(|(folder, _)| folder);
    let current = folders.filter(|folder| current_dir.starts_with(folder)).max_by_key(|folder| folder.len());
    for (folder, project) in root.entries_at(&["projects"]) {
        let list = project.get("mcpServers").filter(|list| !list.is_blank());
        if Some(folder) != current {
            if let Some(list) = list {
                let message = format!("the servers of the project `{folder}` are left out");
                report.warning(list.place(), message, "start Tollhouse in that folder to serve them");
            }
            continue;
        }
        let workspace = Workspace { folder: Path::new(folder), inputs: &[] };
        for (name, server) in list.map(|list| server_entries(list, report)).into_iter().flatten() {
            servers.insert(name.clone(), client_server::lower(server.clone(), &workspace, report));
        }
        for name in project.items_at(&["disabledMcpServers"]) {
            if let Some(server) = servers.get_mut(name.written()) {
                server.set(&["enabled"], name.derive_text("false"));
            }
        }
    }
}

/// Drops the client's unrelated settings. Tollhouse's own keys stay, and so do near misses of them,
/// for checking to report: a misspelt `policy` must not pass for a client's setting.
fn own_keys(mut root: Node, report: &mut Report) -> Node {
    let own = shape::CONFIG.keys_at(&[]);
    let Some(map) = root.map_mut() else { return root };
    map.retain(|key, node| match key.as_str() {
        // Clients use these names too, for features of their own. Our `hooks` is a list.
        "hooks" | "telemetry" if !node.is_list() => {
            super::warn_ignored(node, "it is taken to be the client's own setting", report);
            false
        }
        "policies" => true,
        _ if sounds_protective(key) && !own.contains(&key.as_str()) && !unavailable::is_key("", key) => {
            let help = "Tollhouse's own keys are `auth` and `policy`; remove it if it is only for the client";
            refuse_restriction(node, help, report);
            false
        }
        _ if key.to_ascii_lowercase().contains("mcp") => false,
        _ => {
            unavailable::is_key("", key)
                || own.contains(&key.as_str())
                || key.len() > 3 && suggest::closest(key, own.iter().copied()).is_some()
        }
    });
    root
}

/// Whether someone who wrote this key beside `mcpServers` probably meant our `auth` or `policy`.
fn sounds_protective(key: &str) -> bool {
    let key = key.to_ascii_lowercase();
    let key = key.trim_start_matches("mcp").trim_start_matches(['_', '-', '.']);
    ["authentication", "authorization", "authz", "cedar", "policy", "rules"].contains(&key)
}
