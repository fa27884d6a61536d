//! `aggregation`: how tools are named, filtered and changed.

use std::collections::HashSet;

use super::{require, server};
use crate::Report;
use crate::check::unavailable;
use crate::import::{exact_names, warn_ignored};
use crate::tree::{Map, Node, Value};

/// ToolHive never shortens a name, and 128 is the longest that MCP allows.
const MAX_LENGTH: &str = "128";

/// Sets each server's `tools`, and returns `naming`.
pub(super) fn lower(aggregation: &Node, servers: &mut Map, report: &mut Report) -> Node {
    let mut listed = HashSet::new();
    for entry in aggregation.items_at(&["tools"]) {
        let Some(workload) = require(entry, "workload", "workload is required", report) else { continue };
        if !listed.insert(workload.written()) {
            let message = format!("duplicate workload configuration: {}", workload.written());
            report.error(&workload.span, message, "merge the two entries");
        }
        let tools = tools(entry, report);
        if let Some(server) =
            server(servers, workload.written(), workload, report).filter(|_| !tools.is_blank())
        {
            server.set(&["tools"], tools);
        }
    }
    let hide_all = aggregation.get("excludeAllTools").filter(|node| node.boolean() == Some(true));
    let hide_unlisted = aggregation.get("defaultToolVisibility").filter(|node| node.text() == Some("deny"));
    for (name, server) in servers.iter_mut() {
        if let Some(cause) = hide_all.or(hide_unlisted.filter(|_| !listed.contains(name.as_str()))) {
            server.set(&["tools", "allow"], cause.derive(Value::List(Vec::new())));
        }
    }
    let naming = naming(aggregation, servers, report);
    for name in naming
        .items_at(&["order"])
        .iter()
        .filter(|name| hide_unlisted.is_some() && !listed.contains(name.written()))
    {
        let message =
            format!("`{}` is in priorityOrder, but defaultToolVisibility hides its tools", name.written());
        report.error(&name.span, message, "add an entry for it under `tools`");
    }
    naming
}

fn naming(aggregation: &Node, servers: &mut Map, report: &mut Report) -> Node {
    let mut naming = aggregation.derive_map();
    let Some(strategy) = require(aggregation, "conflictResolution", "conflictResolution is required", report)
    else {
        return naming;
    };
    naming.set(&["strategy"], strategy.clone());
    let setting = |key| {
        aggregation
            .at(&["conflictResolutionConfig", key])
            .filter(|node| !node.is_blank() && node.text() != Some(""))
    };
    match (setting("prefixFormat"), strategy.written()) {
        (Some(format), "prefix") => {
            let mut format = format.clone();
            format.set_text(format.written().replace("{workload}", "{server}"));
            naming.set(&["format"], format);
        }
        (Some(format), _) if format.written() != "{workload}_" => {
            warn_ignored(format, "it only applies to the prefix strategy", report);
        }
        _ => {}
    }
    match (setting("priorityOrder"), strategy.written()) {
        (Some(order), "priority") => naming.set(&["order"], known_backends(order, servers, report)),
        (Some(order), _) => warn_ignored(order, "it only applies to the priority strategy", report),
        (None, "priority") => {
            let help = "list the backends, best first, under `conflictResolutionConfig`";
            report.error(&strategy.span, "priorityOrder is required for priority strategy", help);
            naming.set(&["order"], strategy.derive(Value::Faulty));
        }
        (None, _) => {}
    }
    if strategy.written() == "manual" && aggregation.get("tools").is_none_or(Node::is_blank) {
        report.error(
            &strategy.span,
            "tool overrides are required for manual strategy",
            "add them under `tools`",
        );
    }
    naming.set(&["max_length"], aggregation.derive_text(MAX_LENGTH));
    naming
}

/// Leaves out absent backends, unless that would leave no order for the backends that there are.
fn known_backends(order: &Node, servers: &mut Map, report: &mut Report) -> Node {
    let mut order = order.clone();
    if let Value::List(names) = &mut order.value
        && (servers.is_empty() || names.iter().any(|name| servers.contains_key(name.written())))
    {
        names.retain(|name| server(servers, name.written(), name, report).is_some());
    }
    order
}

fn tools(entry: &Node, report: &mut Report) -> Node {
    let mut tools = entry.derive_map();
    if let Some(reference) = entry.get("toolConfigRef") {
        unavailable::refuse(reference.place(), "`toolConfigRef`", report);
    }
    if let Some(filter) = entry.get("filter").filter(|filter| !filter.is_blank()) {
        let mut filter = filter.clone();
        // A filter may name a tool by its new name, while `allow` goes by the server's own.
        let is_listed = |name: &str| filter.items().iter().any(|item| item.text() == Some(name));
        let renamed: Vec<_> = (entry.entries_at(&["overrides"]))
            .filter(|(own, tool)| {
                !is_listed(own) && tool.get("name").and_then(Node::text).is_some_and(is_listed)
            })
            .map(|(own, tool)| tool.derive_text(own))
            .collect();
        if let Value::List(names) = &mut filter.value {
            names.extend(renamed);
        }
        tools.set(&["allow"], exact_names(filter, report));
    }
    if let Some(cause) = entry.get("excludeAll").filter(|node| node.boolean() == Some(true)) {
        tools.set(&["allow"], cause.derive(Value::List(Vec::new())));
    }
    for (own, tool) in entry.entries_at(&["overrides"]) {
        let mut tool = tool.clone();
        if let Some(map) = tool.map_mut() {
            map.retain(|_, node| node.text() != Some(""));
        }
        if tool.is_blank() {
            let message = format!("the override of `{own}` must specify name or description");
            report.error(tool.place(), message, "add one, or remove the override");
        }
        tools.set(&["override", own], tool);
    }
    tools
}
