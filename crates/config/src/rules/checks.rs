//! What hooks, guards, rate limits and message policies have in common: names, `match` and `alert`.

use tollhouse_wire::names::method;

use super::{guards, headers, hooks, llm, repeats};
use crate::tree::Node;
use crate::{Glob, Report, suggest};

pub(crate) const LISTS: [&str; 4] = ["hooks", "guards", "rate_limits", "message_policies"];

pub(super) fn check(root: &Node, report: &mut Report) {
    if let Some(alerts) = root.get("alerts") {
        headers::check(alerts, report);
    }
    for scope in [root].into_iter().chain(root.entries_at(&["gateways"]).map(|(_, gateway)| gateway)) {
        for list in LISTS {
            let inherited = if std::ptr::eq(scope, root) { &[] } else { root.items_at(&[list]) };
            let own = scope.items_at(&[list]);
            for (name, first) in repeats(inherited.iter().chain(own).filter_map(|rule| rule.get("name"))) {
                let help = format!("the first is at {}; give each its own name", first.span.position());
                report.error(&name.span, format!("two of `{list}` are called `{}`", name.written()), help);
            }
            for rule in own.iter().filter(|rule| rule.map().is_some()) {
                match list {
                    "hooks" => hooks::check(rule, root, report),
                    "guards" => guards::check(rule, report),
                    "message_policies" => llm::check_policy(rule, root, !std::ptr::eq(scope, root), report),
                    _ => check_limit(rule, report),
                }
                check_selector(rule, list, root, report);
                check_alert(rule, root, report);
            }
        }
        scope.get("policy").inspect(|policy| check_alert(policy, root, report));
    }
}

/// A misspelt name would leave the rule with nothing to protect.
fn check_selector(rule: &Node, list: &str, root: &Node, report: &mut Report) {
    let servers: Vec<&str> = root.entries_at(&["servers"]).map(|(name, _)| name.as_str()).collect();
    let matches_none = |pattern: &Node, names: &[&str]| {
        pattern.text().map(Glob::new).is_some_and(|glob| !names.iter().any(|name| glob.matches(name)))
    };
    for pattern in rule.items_at(&["match", "servers"]).iter().filter(|it| matches_none(it, &servers)) {
        let message = format!("there is no server `{}`", pattern.written());
        let help = suggest::help(pattern.written(), servers.iter().copied());
        if pattern.written().contains(['*', '?']) {
            report.warning(&pattern.span, message, help);
        } else {
            report.error(&pattern.span, message, help);
        }
    }
    let of_filter = rule.items_at(&["selectors"]).iter().filter_map(|selector| selector.get("method"));
    let methods =
        rule.items_at(&["match", "methods"]).iter().chain(of_filter.filter(|it| it.written() != ""));
    let is_known = |pattern: &Node| {
        list == "message_policies"
            || !matches_none(pattern, &method::ALL)
            || (list == "rate_limits" && !matches_none(pattern, &method::LLM))
    };
    for pattern in methods.filter(|pattern| !is_known(pattern)) {
        let help = suggest::closest(pattern.written(), method::ALL).map_or_else(
            || "it matches only if a server has a method of its own by this name".to_owned(),
            |meant| format!("did you mean `{meant}`?"),
        );
        report.warning(&pattern.span, format!("MCP has no method `{}`", pattern.written()), help);
    }
}

fn check_limit(limit: &Node, report: &mut Report) {
    for (key, method) in [("prompts", method::GET_PROMPT), ("resources", method::READ_RESOURCE)] {
        if let (Some(node), None) = (limit.at(&["match", key]), limit.at(&["match", "methods"])) {
            let help = format!("add `methods: [{method}]` beside it");
            report.error(node.place(), "without `methods`, a rate limit counts only tool calls", help);
        }
    }
}

fn check_alert(rule: &Node, root: &Node, report: &mut Report) {
    if let Some(alert) =
        rule.get("alert").filter(|alert| alert.boolean() == Some(true) && !root.has("alerts"))
    {
        report.error(alert.place(), "there is nowhere to post alerts", "add `alerts: {url: …}`");
    }
}
