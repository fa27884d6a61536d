//! The attributes of spans, under ToolHive's names.

use opentelemetry_proto::tonic::common::v1::KeyValue;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use tollhouse_wire::names::method;
use tollhouse_wire::{Json, Object, header};

use super::spans::key_value;
use crate::mask::{REDACTED, sounds_secret};
use crate::metrics::action;
use crate::request::{Http, Request};

/// Each name, and the one that it had before.
const LEGACY_NAMES: [(&str, &str); 15] = [
    ("http.request.method", "http.method"),
    ("url.full", "http.url"),
    ("url.scheme", "http.scheme"),
    ("url.path", "http.target"),
    ("url.query", "http.query"),
    ("server.address", "http.host"),
    ("user_agent.original", "http.user_agent"),
    ("http.response.status_code", "http.status_code"),
    ("http.response.body.size", "http.response_content_length"),
    ("mcp.method.name", "mcp.method"),
    ("rpc.system.name", "rpc.system"),
    ("jsonrpc.request.id", "mcp.request.id"),
    ("gen_ai.tool.name", "mcp.tool.name"),
    ("gen_ai.tool.call.arguments", "mcp.tool.arguments"),
    ("gen_ai.prompt.name", "mcp.prompt.name"),
];
const LONGEST_ARGUMENT: usize = 100;
const LONGEST_ARGUMENTS: usize = 200;

#[derive(Default)]
pub(super) struct Attributes(pub(super) Vec<KeyValue>);

impl Attributes {
    /// Nothing is added for an empty `value`.
    pub(super) fn text(&mut self, key: &str, value: &str) -> &mut Self {
        if value.is_empty() { self } else { self.value(key, Value::StringValue(value.to_owned())) }
    }

    fn number(&mut self, key: &str, value: impl TryInto<i64>) -> &mut Self {
        self.value(key, Value::IntValue(value.try_into().unwrap_or(i64::MAX)))
    }

    pub(super) fn value(&mut self, key: &str, value: Value) -> &mut Self {
        self.0.push(key_value(key, value));
        self
    }
}

pub(super) fn of_request(request: &Request, with_legacy: bool) -> Attributes {
    let mut all = Attributes::default();
    if let Some(http) = request.http {
        add_http(request, http, &mut all);
    }
    if request.opens_legacy_stream() {
        all.text("sse.event_type", "connection_established");
    }
    if !request.method.is_empty() || request.opens_legacy_stream() {
        add_network(request, &mut all);
    }
    if !request.method.is_empty() {
        add_message(request, &mut all);
    }
    if let Some(limits) =
        request.checks.iter().rfind(|check| !check.buckets.is_empty() || check.lacked_store())
    {
        let (decision, by) = match limits.verdict {
            "pass" | "fail_open" => ("allowed", "none"),
            _ => ("rejected", limits.buckets.first().copied().unwrap_or("none")),
        };
        all.text("rate_limit.decision", decision).text("rate_limit.rejected_by", by);
        all.value("rate_limit.fail_open", Value::BoolValue(limits.verdict == "fail_open"));
    }
    all.text("tollhouse.outcome", request.outcome.as_str())
        .text("tollhouse.decision", &request.id.to_string());
    if with_legacy {
        add_legacy(request, &mut all);
    }
    all
}

/// For spans and metrics alike.
pub(crate) fn backend_attributes(facts: [&str; 9]) -> Vec<(&'static str, &str)> {
    let [server, origin, transport, revision, method, kind, name, argument, is_authenticated] = facts;
    let (action, method_name) = action(method);
    let mut all = vec![
        ("target.workload_id", server),
        ("target.workload_name", server),
        ("target.base_url", origin),
        ("target.transport_type", transport),
        ("action", action),
        ("mcp.method.name", method_name),
        ("mcp.protocol.revision", revision),
        ("auth.authenticated", is_authenticated),
    ];
    let reference = if kind == "prompt" { "ref/prompt" } else { "ref/resource" };
    all.extend(match method {
        method::CALL_TOOL => [("tool_name", name), ("gen_ai.tool.name", name)],
        method::READ_RESOURCE => [("resource_uri", name), ("mcp.resource.uri", name)],
        method::GET_PROMPT => [("prompt_name", name), ("gen_ai.prompt.name", name)],
        method::COMPLETE => [("completion.ref_type", reference), ("completion.argument_name", argument)],
        _ => return all,
    });
    all
}

fn add_http(request: &Request, http: &Http, all: &mut Attributes) {
    let (scheme, host, path) = (
        if http.is_tls { "https" } else { "http" },
        request.shown(http.host()),
        request.shown(http.uri.path()),
    );
    // We read no other parameter, and clients put keys in them.
    let parameter = |pair: &str| match pair.split_once('=') {
        Some(("sessionId", _)) => pair.to_owned(),
        Some((name, _)) => format!("{name}=REDACTED"),
        None => "REDACTED".to_owned(),
    };
    let query = http
        .uri
        .query()
        .iter()
        .flat_map(|query| query.split('&'))
        .map(parameter)
        .collect::<Vec<_>>()
        .join("&");
    let query = request.shown(&query);
    all.text("http.request.method", &request.shown(http.method.as_str()));
    all.text(
        "url.full",
        &format!("{scheme}://{host}{path}{}{query}", if query.is_empty() { "" } else { "?" }),
    );
    all.text("url.scheme", scheme)
        .text("url.path", &path)
        .text("url.query", &query)
        .text("server.address", &host);
    all.value("user_agent.original", Value::StringValue(request.shown(http.user_agent()).into_owned()));
    if http.body_size > 0 {
        all.number("http.request.body.size", http.body_size);
    }
    all.number("http.response.status_code", request.status)
        .number("http.response.body.size", request.response_size);
    if request.status >= 500 {
        all.text("error.type", &request.status.to_string());
    }
    all.text("client.address", &http.peer.ip().to_canonical().to_string())
        .number("client.port", http.peer.port());
    all.text("mcp.session.id", &request.shown(http.header(header::SESSION_ID)));
    all.text("mcp.protocol.version", &request.shown(http.header(header::PROTOCOL_VERSION)));
}

fn add_network(request: &Request, all: &mut Attributes) {
    let server = request.upstream;
    all.text("mcp.server.name", server.name).text("network.transport", server.network());
    all.text("network.protocol.name", if server.transport == "stdio" { "" } else { "http" });
    all.text("network.protocol.version", request.http.map_or("", Http::version));
    all.text("mcp.backend.protocol.version", if server.transport == "sse" { "1.1" } else { "" });
}

fn add_message(request: &Request, all: &mut Attributes) {
    all.text("mcp.method.name", &request.shown(request.method));
    all.text("rpc.system.name", "jsonrpc").text("jsonrpc.protocol.version", "2.0");
    if let Some(id) = request.message.map(tollhouse_wire::Message::id).filter(|id| !id.is_null()) {
        all.text("jsonrpc.request.id", &request.shown(&id.as_str().unwrap_or(id.text().into())));
    }
    all.text("mcp.client.name", &request.shown(request.client.map_or("", |client| &client.name)));
    let name = request.target_name();
    match request.method {
        method::CALL_TOOL => {
            let arguments = request.message.and_then(|message| message.params().object("arguments"));
            all.text("gen_ai.tool.name", &name).text("gen_ai.operation.name", "execute_tool");
            all.text(
                "gen_ai.tool.call.arguments",
                &arguments.map(|given| sanitized(request, &given)).unwrap_or_default(),
            )
        }
        method::GET_PROMPT => all.text("gen_ai.prompt.name", &name),
        method::READ_RESOURCE | method::SUBSCRIBE | method::UNSUBSCRIBE | method::RESOURCE_UPDATED => {
            all.text("mcp.resource.uri", &name)
        }
        _ => all,
    };
}

fn add_legacy(request: &Request, all: &mut Attributes) {
    let renamed = |given: &KeyValue| {
        let (_, old) = LEGACY_NAMES.iter().find(|(name, _)| *name == given.key)?;
        Some(KeyValue { key: (*old).to_owned(), ..given.clone() })
    };
    let copies: Vec<KeyValue> = all.0.iter().filter_map(renamed).collect();
    all.0.extend(copies);
    if let Some(http) = request.http {
        all.value("http.duration_ms", Value::DoubleValue(request.duration.as_secs_f64() * 1000.0));
        all.text(
            "http.request_content_length",
            &if http.body_size > 0 { http.body_size.to_string() } else { String::new() },
        );
    }
    if !request.method.is_empty() || request.opens_legacy_stream() {
        all.text("mcp.transport", request.upstream.transport);
    }
    if !request.method.is_empty() {
        all.text("rpc.service", "mcp").text("mcp.resource.id", &request.target_name());
    }
}

fn sanitized(request: &Request, arguments: &Object) -> String {
    let masking = request.masking();
    let shown = |value: Json| match value.as_str() {
        Some(text) if text.len() > LONGEST_ARGUMENT => format!(
            "{}...",
            cut(&masking.text(&text, LONGEST_ARGUMENT), LONGEST_ARGUMENT).trim_end_matches("...")
        ),
        Some(text) => cut(&masking.text(&text, LONGEST_ARGUMENT), LONGEST_ARGUMENT),
        None => cut(&masking.json(value, sounds_secret, LONGEST_ARGUMENT), LONGEST_ARGUMENT),
    };
    // More than this could not fit.
    let pairs = arguments.iter().take(LONGEST_ARGUMENTS / 2).map(|(key, value)| {
        format!(
            "{}={}",
            request.shown(&key),
            if sounds_secret(&key) { REDACTED.to_owned() } else { shown(value) }
        )
    });
    cut(&pairs.collect::<Vec<_>>().join(", "), LONGEST_ARGUMENTS)
}

fn cut(text: &str, limit: usize) -> String {
    if text.len() <= limit {
        text.to_owned()
    } else {
        format!("{}...", &text[..text.floor_char_boundary(limit)])
    }
}
