//! `middleware_configs`, whose entries say what the typed keys of a RunConfig also can.

use std::collections::HashSet;

use super::shape::is_spelling;
use crate::check::unavailable;
use crate::tree::Node;
use crate::{Report, suggest};

/// The key that a parameter stands for. One without is of no consequence here.
type Parameters = &'static [(&'static str, &'static [&'static str])];

const TOOLS: Parameters = &[("filter_tools", &["tools_filter"]), ("tools_override", &["tools_override"])];
const TYPES: [(&str, Parameters); 19] = [
    ("auth", &[("oidc_config", &["oidc_config"])]),
    (
        "authorization",
        &[
            ("config_data", &["authz_config"]),
            ("config_path", &["authz_config_path"]),
            ("policies", &["authz_config", "cedar", "policies"]),
        ],
    ),
    (
        "audit",
        &[("config_data", &["audit_config"]), ("config_path", &["audit_config_path"]), ("component", &[])],
    ),
    ("telemetry", &[("config", &["telemetry_config"])]),
    ("tool-filter", TOOLS),
    ("tool-call-filter", TOOLS),
    ("tokenexchange", &[("token_exchange_config", &["token_exchange_config"])]),
    ("upstreamswap", &[("config", &["upstream_swap_config"])]),
    ("awssts", &[("aws_sts_config", &["aws_sts_config"]), ("target_url", &[])]),
    ("header-forward", &[("add_headers", &["header_forward", "add_plaintext_headers"])]),
    ("mutating-webhook", &[("webhooks", &["mutating_webhooks"])]),
    ("validating-webhook", &[("webhooks", &["validating_webhooks"])]),
    (
        "ratelimit",
        &[
            ("config", &["rate_limit_config"]),
            ("redis_addr", &["scaling_config", "session_redis", "address"]),
            ("redis_db", &["scaling_config", "session_redis", "db"]),
            ("namespace", &[]),
        ],
    ),
    ("origin", &[("allowed_origins", &["allowed_origins"])]),
    ("bodylimit", &[("max_bytes", &["max_bytes"])]),
    ("mcp-parser", &[]),
    ("recovery", &[]),
    ("strip-auth", &[]),
    ("usagemetrics", &[]),
];
/// What ToolHive tells many of them about the workload.
const CONTEXT: [&str; 3] = ["server_name", "transport", "transport_type"];

/// Moves each parameter to its typed key. It wins over what is there, since the chain is what ToolHive runs.
pub(super) fn lift(file: &mut Node, report: &mut Report) {
    let lists: Vec<Node> = ["middleware_configs", "additional_middleware_configs"]
        .iter()
        .filter_map(|key| file.take(key))
        .collect();
    let mut seen = HashSet::new();
    for list in lists.iter().filter(|list| !list.is_list()) {
        report.error(
            list.place(),
            format!("`{}` must be a list", list.key_name()),
            "write `[{\"type\": …}]`",
        );
    }
    for entry in lists.iter().flat_map(Node::items) {
        let kind = entry.get("type").unwrap_or(entry);
        kind.span.reveal();
        match TYPES.iter().find(|(name, _)| *name == kind.written()) {
            Some((_, [])) => {}
            Some((name, _)) if !seen.insert(*name) => {
                report.error(&kind.span, format!("the middleware `{name}` is there twice"), "join the two");
            }
            Some((name, known)) => lift_entry(entry, name, known, file, report),
            None if kind.written() == "obo" => {
                unavailable::refuse(&kind.span, "the middleware `obo`", report)
            }
            None => {
                let help = suggest::help(kind.written(), TYPES.map(|(name, _)| name));
                report.error(&kind.span, format!("unknown middleware `{}`", kind.written()), help);
            }
        }
    }
}

fn lift_entry(entry: &Node, kind: &str, known: Parameters, file: &mut Node, report: &mut Report) {
    if let Some(given) = entry.get("parameters").filter(|given| given.map().is_none()) {
        report.error(given.place(), "`parameters` must be a mapping", "write them as `{\"name\": …}`");
    }
    let given = entry
        .entries_at(&["parameters"])
        .filter(|(key, node)| !CONTEXT.contains(&key.as_str()) && node.text() != Some(""));
    for (key, node) in given {
        match known.iter().find(|(name, _)| is_spelling(key, name)) {
            Some((_, [])) => {}
            Some(("policies", path)) => {
                file.set(&["authz_config", "version"], node.derive_text("1.0"));
                file.set(&["authz_config", "type"], node.derive_text("cedarv1"));
                file.set(path, node.clone());
            }
            Some((_, path)) => file.set(path, node.clone()),
            None => {
                let help = suggest::help(key, known.iter().map(|(name, _)| *name));
                report.error(
                    node.place(),
                    format!("unknown parameter `{key}` of the middleware `{kind}`"),
                    help,
                );
            }
        }
    }
    let has = |file: &Node, key: &str| {
        file.has(key) || file.get(&format!("{key}_path")).is_some_and(|path| !path.written().is_empty())
    };
    match kind {
        "authorization" if !has(file, "authz_config") => {
            report.error(
                &entry.span,
                "the middleware `authorization` has no policy",
                "add `config_data` or `config_path`",
            );
        }
        "audit" if !has(file, "audit_config") => file.set(&["audit_config"], entry.derive_map()),
        _ => {}
    }
}
