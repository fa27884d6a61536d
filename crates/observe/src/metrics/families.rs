//! Every metric's name and labels. Those that start with `toolhive` or `mcp` are ToolHive's.

use std::sync::atomic::Ordering;
use std::time::Duration;

use tollhouse_wire::names::method;

use super::ServerState;
use super::model::{Family, Histogram, Shape};
use crate::audit::journal::State;

/// The kinds of thing that are counted.
pub(super) const REQUEST: &str = "r";
pub(super) const SIGN_IN: &str = "s";
pub(super) const LEG: &str = "l";
pub(super) const CHECK: &str = "c";
pub(super) const BUCKET: &str = "b";
pub(super) const UNCOUNTED: &str = "u";
pub(super) const MODEL: &str = "m";
pub(super) const TOKENS: &str = "t";
pub(super) const LISTING: &str = "list_capabilities";

const HEALTH_STATES: [&str; 5] = ["unknown", "healthy", "degraded", "unhealthy", "unauthenticated"];

/// ToolHive's word for what a server is asked, and the method as its backend attributes have it.
pub(crate) fn action(method: &str) -> (&str, &str) {
    match method {
        method::CALL_TOOL => ("call_tool", method),
        method::READ_RESOURCE => ("read_resource", method),
        method::GET_PROMPT => ("get_prompt", method),
        method::COMPLETE => ("complete", "complete"),
        other => (other, other),
    }
}

pub(super) fn derive<'a>(
    series: impl Iterator<Item = (Vec<&'a str>, &'a Histogram)>,
    gauges: &[([String; 3], i64)],
    servers: &[ServerState],
    [spans_dropped, export_failures]: [u64; 2],
) -> Vec<Family> {
    let mut of_requests = [
        Family::new("toolhive_mcp_requests", Shape::Counter, "Requests from clients"),
        Family::new("toolhive_mcp_request_duration", Shape::Histogram, "How long requests took"),
        Family::new(
            "mcp.server.operation.duration",
            Shape::Histogram,
            "How long MCP messages took to handle",
        ),
        Family::new("toolhive_mcp_tool_calls", Shape::Counter, "Tool calls"),
    ];
    let mut of_legs = [
        Family::new("toolhive_vmcp_backend_requests", Shape::Counter, "Requests to servers"),
        Family::new("toolhive_vmcp_backend_errors", Shape::Counter, "Requests to servers that got no result"),
        Family::new("toolhive_vmcp_backend_requests_duration", Shape::Histogram, "How long servers took"),
        Family::new("mcp.client.operation.duration", Shape::Histogram, "How long servers took, by method"),
    ];
    let mut outcomes = Family::new(
        "tollhouse_requests",
        Shape::Counter,
        "Requests by outcome, which an HTTP status does not tell",
    );
    let mut of_checks = [
        Family::new("tollhouse_check_verdicts", Shape::Counter, "Verdicts of the checks"),
        Family::new("tollhouse_check_duration", Shape::Histogram, "How long the checks took"),
        Family::new(
            "toolhive_rate_limit_decisions",
            Shape::Counter,
            "Buckets that were charged, or found empty",
        ),
        Family::new("toolhive_rate_limit_check_latency", Shape::Histogram, "How long the rate limits took"),
        Family::new(
            "toolhive_rate_limit_redis_errors",
            Shape::Counter,
            "Requests that the session store could not count",
        ),
        Family::new("toolhive_rate_limit_fail_open", Shape::Counter, "Those of them that went on"),
    ];
    let mut of_models = [
        Family::new("tollhouse_llm_requests", Shape::Counter, "Requests to the LLM proxy"),
        Family::new("tollhouse_llm_request_duration", Shape::Histogram, "How long they took, to their end"),
        Family::new("tollhouse_llm_tokens", Shape::Counter, "Tokens of callers, and of the judge"),
    ];
    for (labels, counted) in series {
        match labels[..] {
            [
                kind @ (REQUEST | SIGN_IN),
                http_method,
                version,
                status,
                method,
                name,
                server,
                transport,
                outcome,
            ] => {
                outcomes.add(&[("server", server), ("outcome", outcome)], counted);
                if kind == REQUEST {
                    add_request(
                        &mut of_requests,
                        [http_method, version, status, method, name, server, transport],
                        counted,
                    );
                }
            }
            [LEG, server, origin, transport, revision, error, method, kind, name, argument, caller] => {
                add_leg(
                    &mut of_legs,
                    [server, origin, transport, revision, error, method, kind, name, argument, caller],
                    counted,
                );
            }
            [MODEL | TOKENS, ..] => add_model(&mut of_models, &labels, counted),
            _ => add_check(&mut of_checks, &labels, counted),
        }
    }
    let mut connections = Family::new(
        "toolhive_mcp_active_connections",
        Shape::UpDownCounter,
        "Requests in flight, and open streams",
    );
    for ([server, transport, connection_type], count) in gauges {
        let labels =
            [("server", server.as_str()), ("transport", transport), ("connection_type", connection_type)];
        connections.add_count(&present(&labels), (*count).try_into().unwrap_or_default());
    }
    let mut dropped =
        Family::new("tollhouse_spans_dropped", Shape::Counter, "Spans that the collector did not get");
    dropped.add_count(&[], spans_dropped);
    let mut failures =
        Family::new("tollhouse_export_failures", Shape::Counter, "Exports to the collector that failed");
    failures.add_count(&[], export_failures);
    let others = [connections, outcomes, dropped, failures];
    of_requests
        .into_iter()
        .chain(of_legs)
        .chain(of_servers(servers))
        .chain(of_checks)
        .chain(of_models)
        .chain(others)
        .collect()
}

fn add_model([requests, durations, tokens]: &mut [Family; 3], labels: &[&str], counted: &Histogram) {
    match *labels {
        [MODEL, provider, method, outcome] => {
            let labels = [("provider", provider), ("method", method), ("outcome", outcome)];
            requests.add(&labels, counted);
            durations.add(&labels[..2], counted);
        }
        [TOKENS, provider, model, spender, kind] => {
            tokens.add(
                &[("provider", provider), ("model", model), ("spender", spender), ("type", kind)],
                counted,
            );
        }
        _ => {}
    }
}

fn add_check(families: &mut [Family; 6], labels: &[&str], counted: &Histogram) {
    let [verdicts, durations, decisions, latencies, store_errors, failed_open] = families;
    match *labels {
        [UNCOUNTED, server, verdict, reason] => {
            let labels = [("namespace", ""), ("server", server), ("error_type", reason)];
            store_errors.add(&labels, counted);
            if verdict == "fail_open" {
                failed_open.add(&labels[..2], counted);
            }
        }
        [CHECK, check, rule, verdict, reason, mode] => {
            let labels =
                [("check", check), ("rule", rule), ("verdict", verdict), ("reason", reason), ("mode", mode)];
            verdicts.add(&present(&labels), counted);
            durations.add(&present(&labels[..2]), counted);
        }
        [BUCKET, server, verdict, bucket, is_first] => {
            let (scope, operation) = bucket.rsplit_once('_').unwrap_or_default();
            let decision = if verdict == "pass" { "allowed" } else { "rejected" };
            let labels = [
                ("namespace", ""),
                ("server", server),
                ("decision", decision),
                ("scope", scope),
                ("operation_type", operation),
            ];
            decisions.add(&labels, counted);
            if !is_first.is_empty() {
                latencies.add(&labels[..2], counted);
            }
        }
        _ => {}
    }
}

fn add_request(families: &mut [Family; 4], labels: [&str; 7], counted: &Histogram) {
    let [requests, durations, operations, tool_calls] = families;
    let [http_method, version, code, method, name, server, transport] = labels;
    let status = if code >= "400" { "error" } else { "success" };
    let mut labels = vec![
        ("method", http_method),
        ("status_code", code),
        ("status", status),
        ("mcp_method", if method.is_empty() { "unknown" } else { method }),
        ("server", server),
        ("transport", transport),
    ];
    if method == "sse_connection" {
        return requests.add(&labels, counted);
    }
    labels.insert(4, ("mcp_resource_id", name));
    requests.add(&labels, counted);
    durations.add(&labels, counted);
    let only_for = |wanted, value| if method == wanted { value } else { "" };
    let is_piped = transport == "stdio";
    let labels = [
        ("mcp.method.name", method),
        ("jsonrpc.protocol.version", "2.0"),
        ("network.transport", if is_piped { "pipe" } else { "tcp" }),
        ("network.protocol.name", if is_piped { "" } else { "http" }),
        ("network.protocol.version", version),
        ("error.type", if code >= "500" { code } else { "" }),
        ("gen_ai.operation.name", only_for(method::CALL_TOOL, "execute_tool")),
        ("gen_ai.tool.name", only_for(method::CALL_TOOL, name)),
        ("gen_ai.prompt.name", only_for(method::GET_PROMPT, name)),
    ];
    if !method.is_empty() {
        operations.add(&present(&labels), counted);
    }
    if method == method::CALL_TOOL {
        tool_calls.add(&[("server", server), ("tool", name), ("status", status)], counted);
    }
}

fn add_leg(families: &mut [Family; 4], labels: [&str; 10], counted: &Histogram) {
    let [requests, errors, durations, operations] = families;
    let [server, origin, transport, revision, error, method, kind, name, argument, caller] = labels;
    let labels = crate::trace::backend_attributes([
        server, origin, transport, revision, method, kind, name, argument, caller,
    ]);
    requests.add(&labels, counted);
    durations.add(&labels, counted);
    if !error.is_empty() {
        errors.add(&labels, counted);
    }
    let network = if transport == "stdio" { "pipe" } else { "tcp" };
    operations.add(
        &present(&[
            ("mcp.method.name", action(method).1),
            ("network.transport", network),
            ("error.type", error),
        ]),
        counted,
    );
}

fn of_servers(servers: &[ServerState]) -> [Family; 5] {
    let mut discovered = Family::new("toolhive_vmcp_backends_discovered", Shape::Gauge, "Servers in use");
    let mut reclassified = Family::new(
        "toolhive_vmcp_backend_revision_reclassifications",
        Shape::Counter,
        "How often a server turned out to speak another revision",
    );
    let mut up = Family::new("tollhouse_server_up", Shape::Gauge, "Whether a server is in the lists");
    let mut health =
        Family::new("tollhouse_server_health", Shape::Gauge, "1 for the state that a server is in");
    let mut breaker = Family::new(
        "tollhouse_server_breaker_open",
        Shape::Gauge,
        "Whether a server's circuit breaker refuses calls",
    );
    discovered.add_count(&[], servers.len() as u64);
    reclassified.add_count(&[], servers.iter().map(|server| server.reclassifications).sum());
    for server in servers {
        let name = ("server", server.name.as_str());
        up.add_count(&[name], server.is_up.into());
        breaker.add_count(&[name], server.is_breaker_open.into());
        for state in HEALTH_STATES {
            health.add_count(&[name, ("state", state)], (state == server.health).into());
        }
    }
    [discovered, reclassified, up, health, breaker]
}

pub(crate) fn journal_families<'a>(journals: impl Iterator<Item = (&'a State, Duration)>) -> [Family; 5] {
    let mut lag =
        Family::new("tollhouse_audit_lag", Shape::Time, "How long the oldest unwritten record has waited");
    let mut queued =
        Family::new("tollhouse_audit_buffered_bytes", Shape::Gauge, "How much of `audit.buffer` is in use");
    let mut failing =
        Family::new("tollhouse_audit_failing", Shape::Gauge, "Whether the last attempt to write failed");
    let mut written = Family::new("tollhouse_audit_records", Shape::Counter, "Records written");
    let mut left_out = Family::new(
        "tollhouse_audit_unrecorded",
        Shape::Counter,
        "Requests that were only counted, because the buffer was full",
    );
    for (state, waited) in journals {
        let labels = [("sink", state.name)];
        lag.at(&labels).sum = waited.as_secs_f64();
        queued.add_count(&labels, state.bytes.load(Ordering::Relaxed) as u64);
        failing.add_count(&labels, state.is_failing.load(Ordering::Relaxed).into());
        written.add_count(&labels, state.written());
        left_out.add_count(&labels, state.left_out());
    }
    [lag, queued, failing, written, left_out]
}

fn present<'a>(labels: &[(&'static str, &'a str)]) -> Vec<(&'static str, &'a str)> {
    labels.iter().copied().filter(|(_, value)| !value.is_empty()).collect()
}
