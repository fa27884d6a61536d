//! A request's audit record.

use std::fmt::Write;

use jiff::Timestamp;
use tollhouse_store::audit::Row;
use tollhouse_store::storable;
use tollhouse_wire::{Document, Json, Kind as MessageKind, Message, quote};
use uuid::Uuid;

use crate::json_line::JsonLine;
use crate::mask::names_a_credential;
use crate::request::{Kind, Outcome, Request};

/// The outcome of the record that stands for those that there was no room for.
pub const UNRECORDED: &str = "unrecorded";

const LONGEST_DATA: usize = 4096;

/// It has no place in a chain yet, and its content is not sealed. `content_limit` is given if content is captured.
pub(crate) fn of(request: &Request, content_limit: Option<usize>) -> Row {
    let name = request.target_name();
    let user = request.caller.map_or("", |caller| caller.subject);
    let server = if request.is_routed { request.upstream.name } else { "" };
    let mut line = begin(request.id, request.ended_at);
    line.text("endpoint", request.endpoint.unwrap_or_default()).text("user", user);
    line.text("method", &request.shown(request.method))
        .text("server", server)
        .text(request.target.kind, &name);
    if request.target.own_name != request.target.name {
        line.text("own_name", request.target.own_name);
    }
    line.text("outcome", request.outcome.as_str()).text("detail", &request.remark(request.detail));
    if let Some(code) = request.error_code {
        line.number("error_code", code);
    }
    line.number("duration_us", u64::try_from(request.duration.as_micros()).unwrap_or(u64::MAX));
    line.objects("checks", request.checks, |line, check| {
        line.text("check", check.name).text("verdict", check.verdict).text("rule", check.rule);
        line.text("stage", if check.stage == "request" { "" } else { check.stage })
            .text("reason", check.reason);
        line.text("comment", &request.remark(check.comment));
        if let Some(data) =
            Some(check.data).filter(|data| !data.is_empty()).and_then(|data| Document::assembled(data).ok())
        {
            add_masked(line, request, "data", data.json(), LONGEST_DATA);
        }
        if !check.is_enforced {
            line.raw("enforced", "false");
        }
    });
    for (key, is_of_judge) in [("tokens", false), ("judge_tokens", true)] {
        let counts = request.tokens.iter().filter(|tokens| tokens.is_of_judge == is_of_judge);
        let sum = |(input, output): (u64, u64), more: (u64, u64)| {
            (input.saturating_add(more.0), output.saturating_add(more.1))
        };
        if let Some((input, output)) = counts.map(|tokens| (tokens.input, tokens.output)).reduce(sum) {
            line.object(key, |line| _ = line.number("input", input).number("output", output));
        }
    }
    if let Some(trace) = request.trace {
        line.text("trace_id", &trace.id());
    }
    describe_client(request, &mut line);
    Row {
        ended_at: request.ended_at.as_microsecond(),
        user: storable(user),
        server: storable(server),
        tool: if request.target.kind == "tool" { storable(&name) } else { String::new() },
        outcome: request.outcome.as_str().to_owned(),
        body: line.finish(),
        content: content_limit
            .filter(|_| request.caller.is_some())
            .map(|limit| content(request, limit).into_bytes()),
        ..Row::default()
    }
}

pub(crate) fn of_gap(count: u64) -> Row {
    let now = Timestamp::now();
    let mut line = begin(Uuid::now_v7(), now);
    line.text("outcome", UNRECORDED).number("count", count);
    line.text("detail", &format!("{count} messages have no record, because `audit.buffer` was full; the requests among them were refused"));
    Row {
        ended_at: now.as_microsecond(),
        outcome: UNRECORDED.to_owned(),
        body: line.finish(),
        ..Row::default()
    }
}

pub(crate) fn of_refusal(server: &str, host: &str, detail: &str) -> Row {
    let (now, outcome) = (Timestamp::now(), Outcome::Denied.as_str());
    let mut line = begin(Uuid::now_v7(), now);
    line.text("method", "network/connect")
        .text("server", server)
        .text("host", host)
        .text("outcome", outcome)
        .text("detail", detail);
    line.objects("checks", &["egress"], |line, check| {
        _ = line.text("check", check).text("verdict", "refuse")
    });
    Row {
        ended_at: now.as_microsecond(),
        server: storable(server),
        outcome: outcome.to_owned(),
        body: line.finish(),
        ..Row::default()
    }
}

/// What the body of the record with this id starts with.
pub(super) fn start_of(id: Uuid) -> String {
    format!(r#"{{"id":"{id}""#)
}

fn begin(id: Uuid, time: Timestamp) -> JsonLine {
    let mut line = JsonLine::with_capacity(512);
    let mut quoted = String::with_capacity(32);
    let _ = write!(quoted, "\"{time:.6}\"");
    line.text("id", id.hyphenated().encode_lower(&mut Uuid::encode_buffer())).raw("time", &quoted);
    line
}

fn describe_client(request: &Request, line: &mut JsonLine) {
    if request.kind == Kind::Aside {
        line.raw("aside", "true");
    }
    if let Some(client) = request.client {
        line.text("client", &request.shown(&client.name))
            .text("client_version", &request.shown(&client.version));
    }
    line.text("revision", request.revision).text("transport", request.transport);
    let Some(http) = request.http else { return };
    line.text("address", &http.address().to_string()).text("user_agent", &request.shown(http.user_agent()));
    line.number("status", request.status);
    if request.method.is_empty() {
        line.text("http", &request.shown(&format!("{} {}", http.method, http.uri.path())));
    }
}

fn content(request: &Request, limit: usize) -> String {
    let params = request.message.map(Message::params);
    let [original_request, original_answer] = request.originals;
    let claims = request
        .caller
        .and_then(|caller| Document::assembled(&serde_json::to_string(caller.claims).ok()?).ok());
    let given = |key| Some((key, params.as_ref()?.get(key)?));
    // A client's answer to a question is a message of its own in the session era.
    let reply =
        request.message.and_then(|message| Some(("inputResponses", message.envelope().get("result")?)));
    let parts = [
        given("arguments"),
        given("inputResponses").or(reply),
        outcome(request.response, ["result", "error"]),
        original_request.and_then(|original| Some(("original_params", original.envelope().get("params")?))),
        outcome(original_answer, ["original_result", "original_error"]),
        claims.as_ref().map(|claims| ("claims", claims.json())),
    ];
    let (mut line, mut cut) = (JsonLine::with_capacity(256), Vec::new());
    for (key, value) in parts.into_iter().flatten().filter(|(_, value)| !Json::is_null(*value)) {
        if !add_masked(&mut line, request, key, value, limit) {
            cut.push((key, value.text().len()));
        }
    }
    if !cut.is_empty() {
        line.object("truncated", |line| cut.iter().for_each(|(key, size)| _ = line.number(key, *size)));
    }
    line.finish()
}

/// The response's result or error, with the one of `keys` that it goes under.
fn outcome<'a>(response: Option<&'a Message>, keys: [&'static str; 2]) -> Option<(&'static str, Json<'a>)> {
    let (part, key) =
        if response?.kind() == MessageKind::Error { ("error", keys[1]) } else { ("result", keys[0]) };
    Some((key, response?.envelope().get(part)?))
}

/// False if it is longer than `limit`. Then its start is written, as text.
fn add_masked(line: &mut JsonLine, request: &Request, key: &str, value: Json, limit: usize) -> bool {
    let text = request.masking().json(value, names_a_credential, limit);
    if text.len() <= limit {
        line.raw(key, &text);
    } else {
        line.raw(key, &quote(text[..text.floor_char_boundary(limit)].trim_end()));
    }
    text.len() <= limit
}
