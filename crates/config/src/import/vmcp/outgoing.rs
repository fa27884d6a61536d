//! `outgoingAuth`: the credentials sent to backends.

use super::{require, server};
use crate::Report;
use crate::check::unavailable;
use crate::import::warn_ignored;
use crate::suggest;
use crate::tree::{Map, Node};

const STRATEGIES: &[&str] = &[
    "unauthenticated",
    "header_injection",
    "token_exchange",
    "upstream_inject",
    "aws_sts",
    "xaa",
    "obo",
    "claim_injection",
];

pub(super) fn lower(outgoing: &Node, servers: &mut Map, supplied: &Map, report: &mut Report) {
    let source = require(outgoing, "source", "outgoingAuth.source is required", report);
    if let Some(source) = source.filter(|source| source.text() == Some("discovered")) {
        let message = "`source: discovered` finds nothing outside Kubernetes";
        report.warning(&source.span, message, "only the strategies written here are used");
    }
    if let Some((header, value)) =
        outgoing.get("default").and_then(|default| header(default, "default", report))
    {
        for (name, server) in servers.iter_mut() {
            let is_program = supplied.get(name).is_some_and(|server| server.has("command"));
            if !is_program && outgoing.at(&["backends", name]).is_none() {
                server.set(&["headers", header], value.clone());
            }
        }
    }
    for (name, strategy) in outgoing.entries_at(&["backends"]) {
        let header = header(strategy, &format!("backends.{name}"), report);
        if let (Some(server), Some((header, value))) = (server(servers, name, strategy, report), header) {
            server.set(&["headers", header], value);
        }
    }
}

/// The header that a strategy sends, if it sends one.
fn header<'a>(strategy: &'a Node, place: &str, report: &mut Report) -> Option<(&'a str, Node)> {
    let kind = require(strategy, "type", &format!("outgoingAuth.{place}: type is required"), report)?;
    let block = match kind.written() {
        "unauthenticated" => "",
        "header_injection" => "headerInjection",
        other if STRATEGIES.contains(&other) => {
            unavailable::refuse(&kind.span, &format!("the outgoing strategy `{other}`"), report);
            return None;
        }
        other => {
            let message = format!("outgoingAuth.{place}: type must be one of: {}", STRATEGIES.join(", "));
            report.error(&kind.span, message, suggest::help(other, STRATEGIES.iter().copied()));
            return None;
        }
    };
    for (_, node) in
        strategy.entries().filter(|(key, node)| *key != "type" && *key != block && !node.is_faulty())
    {
        warn_ignored(node, "it belongs to another `type`", report);
    }
    if block.is_empty() {
        return None;
    }
    let settings =
        require(strategy, block, "header_injection requires headerInjection configuration", report)?;
    let name = require(settings, "headerName", "headerInjection requires headerName field", report);
    let setting = |key| settings.get(key).filter(|node| node.text() != Some(""));
    let value = match (setting("headerValue"), setting("headerValueEnv")) {
        (Some(value), None) => value.clone(),
        (None, Some(variable)) => {
            let name = variable.text()?;
            variable.derive_template(format!("${{{name}:?environment variable {name} not set}}"))
        }
        (Some(_), Some(variable)) => {
            let message = "only one of headerValue or headerValueEnv must be set";
            report.error(variable.place(), message, "keep one of the two");
            return None;
        }
        (None, None) => {
            report.error(
                settings.place(),
                "either headerValue or headerValueEnv must be set",
                "add one of the two",
            );
            return None;
        }
    };
    let name = name?;
    Some((name.written(), Node { key: name.key.clone(), ..value }))
}
