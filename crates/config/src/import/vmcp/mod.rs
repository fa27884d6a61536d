//! ToolHive's Virtual MCP Server file. Messages that ToolHive also gives use its words.

mod aggregation;
pub(super) mod auth_server;
mod incoming;
pub(super) mod outgoing;
pub(super) mod rate_limits;
mod shape;

use super::{audit, group, session_storage, telemetry, warn_ignored};
use crate::check::{self, unavailable};
use crate::tree::{Map, Node, Value};
use crate::{Environment, Report, suggest};

pub(super) fn recognises(root: &Node) -> bool {
    !root.has("servers")
        && ["groupRef", "incomingAuth", "outgoingAuth", "aggregation", "backends"]
            .iter()
            .any(|key| root.has(key))
}

/// `supplied` holds the servers of the other files, which take the place of the group's workloads.
pub(super) fn lower(mut file: Node, supplied: &Map, environment: &Environment, report: &mut Report) -> Node {
    file.make_literal();
    drop_nulls(&mut file);
    check::foreign(&mut file, &shape::file(), environment, report);
    let mut tree = file.derive_map();
    if let Some(name) = require(&file, "name", "name is required", report) {
        tree.set(&["name"], name.clone());
    }
    require(&file, "groupRef", "group reference is required", report);

    let mut servers = backends(&file, report);
    for (name, server) in supplied {
        servers.entry(name.clone()).or_insert_with(|| server.derive_map());
    }
    if servers.is_empty() && !file.get("backends").is_some_and(Node::is_faulty) {
        let group = file.get("groupRef").and_then(Node::text).unwrap_or_default();
        match group::servers(group, environment, report) {
            Ok(members) => servers = members.as_ref().and_then(Node::map).cloned().unwrap_or_default(),
            Err(cause) => report.warning(
                file.get("backends").or(file.get("groupRef")).unwrap_or(&file).place(),
                format!("there are no `backends`, and {cause}"),
                "or else list them under `backends`, or pass a second file that has `servers`",
            ),
        }
    }
    auth_server::lower(&file, &mut tree, environment, report);
    if let Some(block) = file.get("sessionStorage")
        && block.get("provider").and_then(Node::text) == Some("redis")
    {
        session_storage::lower(block, "thv:vmcp:session:", &mut tree, report);
    }
    if let Some(names) = file.get("passthroughHeaders").filter(|names| !names.is_blank()) {
        let is_remote = |name: &String| !supplied.get(name).is_some_and(|server| server.has("command"));
        for (_, server) in servers.iter_mut().filter(|(name, _)| is_remote(name)) {
            server.set(&["pass_headers"], names.clone());
        }
    }
    if let Some(incoming) = require(&file, "incomingAuth", "incomingAuth is required", report) {
        incoming::lower(incoming, &mut tree, environment, report);
    }
    if let Some(outgoing) = require(&file, "outgoingAuth", "outgoingAuth is required", report) {
        outgoing::lower(outgoing, &mut servers, supplied, report);
    }
    if let Some(aggregation) = require(&file, "aggregation", "aggregation is required", report) {
        tree.set(&["naming"], aggregation::lower(aggregation, &mut servers, report));
    }
    lower_timeouts(&file, &mut servers, supplied, report);
    lower_health(&file, &mut tree);
    if let Some(block) = file.get("telemetry").filter(|block| !block.is_faulty()) {
        tree.set(&["telemetry"], telemetry::lower_vmcp(block, report));
    }
    if let Some(events) = file.get("audit").and_then(|block| audit::lower(block, "vmcp-server", report)) {
        tree.set(&["audit", "events"], events);
    }
    if let Some(block) = file.get("rateLimiting").filter(|block| !block.is_blank()) {
        tree.set(&["rate_limits"], block.derive(Value::List(rate_limits::lower(block, report))));
    }
    report_unavailable(&file, report);
    tree.set(&["servers"], file.derive(Value::Map(servers)));
    tree
}

/// ToolHive reads an empty value as an absent one. An empty `authz` stays, to be refused, since it
/// would mean no protection.
pub(crate) fn drop_nulls(node: &mut Node) {
    match &mut node.value {
        Value::List(items) => items.iter_mut().for_each(drop_nulls),
        Value::Map(map) => {
            map.retain(|key, node| key == "authz" || !matches!(node.value, Value::Null));
            map.values_mut().for_each(drop_nulls);
        }
        _ => {}
    }
}

/// The sound value of `key`. If the key is absent or empty, reports `message`.
fn require<'a>(parent: &'a Node, key: &str, message: &str, report: &mut Report) -> Option<&'a Node> {
    let node = parent.get(key).filter(|node| node.text() != Some(""));
    if node.is_none() && !parent.is_faulty() {
        report.error(parent.place(), message, format!("add `{key}`"));
    }
    node.filter(|node| !node.is_faulty())
}

/// The server called `name`. ToolHive only warns of settings for a backend that it does not have.
fn server<'a>(servers: &'a mut Map, name: &str, mention: &Node, report: &mut Report) -> Option<&'a mut Node> {
    if !servers.contains_key(name) {
        let help = suggest::closest(name, servers.keys().map(String::as_str)).map_or_else(
            || "add the backend, or remove this".to_owned(),
            |name| format!("did you mean `{name}`?"),
        );
        report.warning(mention.place(), format!("there is no backend `{name}`, so this is ignored"), help);
    }
    servers.get_mut(name)
}

fn backends(file: &Node, report: &mut Report) -> Map {
    let mut servers = Map::new();
    for backend in file.items_at(&["backends"]) {
        let mut server = backend.derive_map();
        for key in ["url", "transport"] {
            let node = require(backend, key, &format!("a backend's {key} is required"), report);
            server.set(&[key], node.cloned().unwrap_or_else(|| backend.derive(Value::Faulty)));
        }
        if let Some(path) = backend.get("caBundlePath").filter(|path| path.text() != Some("")) {
            server.set(&["ca_file"], path.clone());
        }
        let Some(name) = require(backend, "name", "a backend's name is required", report) else { continue };
        if servers.insert(name.written().to_owned(), server).is_some() {
            report.error(
                &name.span,
                format!("duplicate backend name `{}`", name.written()),
                "keep one of the two",
            );
        }
    }
    servers
}

fn lower_timeouts(file: &Node, servers: &mut Map, supplied: &Map, report: &mut Report) {
    let default = file.at(&["operational", "timeouts", "default"]).cloned();
    let default = default.unwrap_or_else(|| file.derive_text("30s"));
    for (name, server) in servers.iter_mut() {
        if !supplied.get(name).is_some_and(|server| server.has("timeout")) {
            server.set(&["timeout"], default.clone());
        }
    }
    for (name, timeout) in file.entries_at(&["operational", "timeouts", "perWorkload"]) {
        if let Some(server) = server(servers, name, timeout, report) {
            server.set(&["timeout"], timeout.clone());
        }
    }
}

/// Names each setting whose feature Tollhouse does not have.
fn report_unavailable(file: &Node, report: &mut Report) {
    for (key, node) in file.entries() {
        let is_in_use = match key.as_str() {
            "optimizer" => true,
            "compositeToolRefs" | "compositeTools" => !node.is_blank(),
            "codeMode" => node.get("enabled").and_then(Node::boolean) != Some(false),
            _ => false,
        };
        if is_in_use {
            unavailable::refuse(node.place(), &format!("`{key}`"), report);
        }
    }
    if let Some(level) = file.at(&["operational", "logLevel"]) {
        warn_ignored(level, "logging is set on the command line", report);
    }
    if let Some(interval) = file.at(&["operational", "failureHandling", "statusReportingInterval"]) {
        warn_ignored(interval, "`/status` is always current", report);
    }
}

fn lower_health(file: &Node, tree: &mut Node) {
    const KEYS: [(&[&str], &[&str]); 7] = [
        (&["healthCheckInterval"], &["interval"]),
        (&["healthCheckTimeout"], &["timeout"]),
        (&["unhealthyThreshold"], &["unhealthy_threshold"]),
        (&["partialFailureMode"], &["partial_failure"]),
        (&["circuitBreaker", "enabled"], &["circuit_breaker", "enabled"]),
        (&["circuitBreaker", "failureThreshold"], &["circuit_breaker", "failure_threshold"]),
        (&["circuitBreaker", "timeout"], &["circuit_breaker", "timeout"]),
    ];
    let Some(handling) = file.at(&["operational", "failureHandling"]) else { return };
    for (theirs, ours) in KEYS {
        let Some(node) = handling.at(theirs) else { continue };
        let node = match node.text() {
            // ToolHive reads a zero as "use the default".
            Some("0" | "0s") => continue,
            Some("bestEffort") => node.derive_text("best_effort"),
            _ => node.clone(),
        };
        tree.set(&[&["health"], ours].concat(), node);
    }
}
