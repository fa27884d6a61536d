//! The rules for `llm`, and within one entry of `message_policies`.

use tollhouse_wire::names::method;

use super::{headers, is_path_segment};
use crate::tree::Node;
use crate::{Glob, Report, suggest};

pub(super) fn check(llm: &Node, report: &mut Report) {
    for (name, provider) in llm.entries_at(&["providers"]) {
        if !is_path_segment(name) {
            let message = format!("the provider name `{name}` is not one segment of a URL path");
            report.error(provider.place(), message, "use letters, digits, `-` and `_`");
        }
        headers::check(provider, report);
    }
    let providers: Vec<&str> = llm.entries_at(&["providers"]).map(|(name, _)| name.as_str()).collect();
    for model in ["screen", "review"].iter().filter_map(|key| llm.at(&["judge", key])) {
        match model.text().map(|text| text.split_once('/')) {
            Some(None | Some((_, ""))) => {
                report.error(&model.span, "this names no provider and model", "write it as `PROVIDER/MODEL`");
            }
            Some(Some((provider, _))) if !providers.contains(&provider) => {
                let provider = model.written().split('/').next().unwrap_or_default();
                let help = suggest::help(provider, providers.iter().copied());
                report.error(&model.span, format!("there is no provider `{provider}`"), help);
            }
            _ => {}
        }
    }
}

pub(super) fn has_proxy(llm: &Node) -> bool {
    llm.entries_at(&["providers"])
        .any(|(_, provider)| provider.get("proxy").and_then(Node::boolean) != Some(false))
}

/// A policy that could never apply would protect nothing.
pub(super) fn check_policy(policy: &Node, root: &Node, is_of_gateway: bool, report: &mut Report) {
    let is_enabled = policy.get("enabled").and_then(Node::boolean) != Some(false);
    if is_enabled && root.at(&["llm", "judge"]).is_none() && !root.get("llm").is_some_and(Node::is_faulty) {
        let help = "add `llm` with `providers`, and `judge: {screen: PROVIDER/MODEL}`";
        report.error(policy.place(), "no model is there to judge this policy", help);
    }
    for node in ["prompts", "resources"].iter().filter_map(|key| policy.at(&["match", key])) {
        report.error(
            node.place(),
            "a message policy judges only tool calls and users' messages",
            "remove it",
        );
    }
    let direction = policy.get("direction").filter(|direction| direction.text() == Some("user-message"));
    let is_of_tools =
        is_of_gateway || ["servers", "tools"].iter().any(|key| policy.at(&["match", key]).is_some());
    if let Some(direction) = direction.filter(|_| is_of_tools) {
        let help = "write the policy at the top level, without `match.servers` and `match.tools`";
        report.error(&direction.span, "a user's message belongs to no gateway, server or tool", help);
    }
    let of_mcp = direction.is_none().then_some(method::CALL_TOOL);
    let is_judged =
        |pattern: Glob| method::LLM.into_iter().chain(of_mcp).any(|method| pattern.matches(method));
    for pattern in policy.items_at(&["match", "methods"]) {
        if pattern.text().map(Glob::new).is_some_and(|pattern| !is_judged(pattern)) {
            let help = "name `llm/*` for the LLM proxy, or `tools/call` for the tool calls of MCP clients";
            report.error(&pattern.span, format!("this policy judges no `{}`", pattern.written()), help);
        }
    }
}
