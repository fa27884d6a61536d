//! ToolHive's audit events, one JSON object for each request.

use std::net::IpAddr;

use jiff::Timestamp;
use serde_json::json;
use tollhouse_config::Events;
use tollhouse_wire::Message;
use uuid::Uuid;

use crate::json_line::JsonLine;
use crate::request::{Http, Kind, Outcome, Request};

/// Nothing, if its type is not wanted.
pub(crate) fn of(request: &Request, settings: &Events) -> Option<String> {
    let kind = event_type(request);
    let names = |types: &[String]| types.iter().any(|name| name == kind);
    if request.kind == Kind::Aside
        || names(&settings.exclude_types)
        || !(settings.types.is_empty() || names(&settings.types))
    {
        return None;
    }
    let is_application_error = settings.application_errors && request.error_code.is_some();
    let outcome = match request.status {
        401 | 403 => "denied",
        // With `denial_status: 200`, which ToolHive does not have.
        _ if request.outcome == Outcome::Denied => "denied",
        400..500 => "failure",
        500.. => "error",
        _ if is_application_error => "application_error",
        _ => "success",
    };
    let mut line = begin(request.id, request.ended_at, kind, outcome, settings);
    line.object("source", |line| source(request, line));
    line.object("subjects", |line| subjects(request, line));
    if let Some(actors) = request.caller.and_then(|caller| caller.delegation) {
        line.raw("delegation", &actors.to_string());
    }
    line.object("target", |line| target(request, line));
    line.object("metadata", |line| _ = line.object("extra", |line| extra(request, settings, outcome, line)));
    let body = |message: Option<&Message>, is_wanted: bool| {
        let message =
            message.filter(|message| is_wanted && message.text().len() <= settings.max_data_size)?;
        Some(request.masking().json(message.envelope().json(), |_| false, usize::MAX))
    };
    let bodies = [
        ("request", body(request.message, settings.requests)),
        ("response", body(request.response, settings.responses)),
    ];
    if bodies.iter().any(|(_, body)| body.is_some()) {
        line.object("data", |line| {
            bodies
                .iter()
                .filter_map(|(key, body)| Some((key, body.as_ref()?)))
                .for_each(|(key, body)| _ = line.raw(key, body))
        });
    }
    Some(line.finish())
}

pub(super) fn of_gap(count: u64, settings: &Events) -> String {
    let mut line = begin(Uuid::now_v7(), Timestamp::now(), "audit_gap", "error", settings);
    line.raw("metadata", &json!({"extra": {"unrecorded_requests": count}}).to_string());
    line.finish()
}

fn begin(id: Uuid, time: Timestamp, kind: &str, outcome: &str, settings: &Events) -> JsonLine {
    let (mut line, time) = (JsonLine::with_capacity(768), format!("{time:.6}"));
    line.text("time", &time)
        .text("level", "AUDIT")
        .text("msg", "audit_event")
        .text("audit_id", &id.to_string());
    line.text("type", kind)
        .text("logged_at", &time)
        .text("outcome", outcome)
        .text("component", &settings.component);
    line
}

fn event_type(request: &Request) -> &'static str {
    match request.method {
        _ if request.kind == Kind::Stream => "sse_connection",
        _ if request.kind == Kind::Model => "http_request",
        "" => "http_request",
        "initialize" => "mcp_initialize",
        "ping" => "mcp_ping",
        "tools/call" => "mcp_tool_call",
        "tools/list" => "mcp_tools_list",
        "resources/read" => "mcp_resource_read",
        "resources/list" => "mcp_resources_list",
        "prompts/get" => "mcp_prompt_get",
        "prompts/list" => "mcp_prompts_list",
        "notifications/message" => "mcp_notification",
        "notifications/roots/list_changed" => "mcp_roots_list_changed",
        "logging/setLevel" => "mcp_logging",
        "completion/complete" => "mcp_completion",
        _ => "mcp_request",
    }
}

fn source(request: &Request, line: &mut JsonLine) {
    let Some(http) = request.http else {
        line.text("type", "local").text("value", "stdio");
        return;
    };
    line.text("type", "network").text("value", &claimed_address(http).to_string());
    line.object("extra", |line| {
        line.text("user_agent", &request.shown(http.user_agent()))
            .text("request_id", &request.shown(http.header("x-request-id")));
    });
}

/// Anyone can send these headers. The audit record has the address that the connection came from.
fn claimed_address(http: &Http) -> IpAddr {
    let first_of = |name| http.header(name).split(',').next()?.trim().parse().ok();
    first_of("x-forwarded-for").or_else(|| first_of("x-real-ip")).unwrap_or(http.peer.ip().to_canonical())
}

fn subjects(request: &Request, line: &mut JsonLine) {
    let claim = |name: &str| request.caller?.claims.get(name)?.as_str().filter(|value| !value.is_empty());
    line.text("user_id", request.caller.map_or("", |caller| caller.subject));
    line.text(
        "user",
        ["name", "preferred_username", "email"].into_iter().find_map(claim).unwrap_or("anonymous"),
    );
    for name in ["client_name", "client_version"] {
        line.text(name, claim(name).unwrap_or_default());
    }
}

fn target(request: &Request, line: &mut JsonLine) {
    let http_method = request.http.map_or("", |http| http.method.as_str());
    line.text("endpoint", &request.shown(request.http.map_or("stdio", |http| http.uri.path())));
    line.text("method", &request.shown(if request.method.is_empty() { http_method } else { request.method }));
    line.text("name", &request.target_name());
    let kind = match event_type(request) {
        "sse_connection" => "sse_endpoint",
        "mcp_tool_call" => "tool",
        "mcp_resource_read" => "resource",
        "mcp_prompt_get" => "prompt",
        _ => "endpoint",
    };
    line.text("type", kind);
}

fn extra(request: &Request, settings: &Events, outcome: &str, line: &mut JsonLine) {
    if request.kind == Kind::Stream {
        line.text("transport", "sse")
            .text("user_agent", &request.shown(request.http.map_or("", Http::user_agent)));
        return;
    }
    line.number("duration_ms", request.duration.as_millis());
    line.text("transport", if request.transport == "streamable-http" { "http" } else { request.transport });
    if settings.responses {
        line.number("response_size_bytes", request.response_size);
    }
    if request.is_routed {
        line.text("backend_name", request.upstream.name);
    }
    if let Some(error) = request.response.and_then(Message::error).filter(|_| outcome == "application_error")
    {
        let message = request.remark(&error.message);
        line.number("jsonrpc_error_code", error.code)
            .text("jsonrpc_error_message", &message[..message.floor_char_boundary(256)]);
    }
}
