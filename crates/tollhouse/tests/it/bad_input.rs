//! What clients get wrong is refused at once, and the gateway carries on.

use serde_json::{Value, json};

use crate::support::*;

fn call_with(params: &str) -> String {
    format!(r#"{{"jsonrpc":"2.0","method":"tools/call","params":{params},"id":7}}"#)
}

/// Each with its HTTP status, its JSON-RPC code and the id that it is refused under.
fn bad_messages() -> Vec<(String, u16, i64, Value)> {
    let nested = format!(r#"{{"name":"t","arguments":{{"a":{}{}}}}}"#, "[".repeat(20), "]".repeat(20));
    let large = format!(r#"{{"name":"t","arguments":{{"a":"{}"}}}}"#, "x".repeat(300_000));
    vec![
        (r#"{"jsonrpc":"2.0","id":7,"#.to_owned(), 400, -32700, Value::Null),
        (format!("[{}]", call_with(r#"{"name":"t"}"#)), 400, -32600, Value::Null),
        (call_with(r#"{"name":"t","n\u0061me":"u"}"#), 400, -32600, json!(7)),
        (call_with(r#"{"name":"t","arguments":{"a":[{"b":1,"b":2}]}}"#), 400, -32600, json!(7)),
        (call_with(r#"{"name":"t","NAME":"u"}"#), 400, -32600, json!(7)),
        (call_with(&nested), 400, -32600, json!(7)),
        (call_with(&large), 413, -32600, json!(7)),
        (call_with(r#"{"name":"missing"}"#), 200, -32602, json!(7)),
        (call_with(r#"{"name":["t"]}"#), 200, -32602, json!(7)),
        (call_with(r#"{"name":"t","arguments":"{}"}"#), 200, -32602, json!(7)),
        (
            r#"{"jsonrpc":"2.0","id":7,"method":"Tools/Call","params":{"name":"t"}}"#.to_owned(),
            200,
            -32601,
            json!(7),
        ),
    ]
}

fn strict_project(peer: &Peer) -> Project {
    let entry = peer.entry_with(json!({"tools": {"deny": ["u"]}}));
    Project::new(json!({"servers": {"a": entry}, "limits": {"message": "64KiB", "nesting": 16}}))
}

#[test]
fn over_http() {
    let peer = Script::new("a", &["t", "u"]).http();
    let gateway = strict_project(&peer).serve();
    let client = gateway.client(Era::Session);
    for (text, status, code, id) in bad_messages() {
        let reply = client.post(&text);
        assert_eq!((reply.error(), &reply.json["id"]), ((status, code), &id), "{text:.200}");
    }
    assert_eq!(client.post("").error(), (400, -32700));
    assert_eq!(client.call("t", json!({})).said(), "a:t");
    assert_eq!(peer.got("tools/call").len(), 1);
}

#[test]
fn over_stdio() {
    let peer = Script::new("a", &["t", "u"]).http();
    let initialize =
        r#"{"jsonrpc":"2.0","id":"first","method":"initialize","params":{"protocolVersion":"2025-06-18"}}"#;
    let good = r#"{"jsonrpc":"2.0","id":"last","method":"tools/call","params":{"name":"t"}}"#;
    let (texts, mut expected): (Vec<_>, Vec<_>) =
        bad_messages().into_iter().map(|(text, _, code, id)| (text, format!("{id} {code}"))).unzip();
    let input = format!("{initialize}\r\n\n{}\n{good}", texts.join("\n"));
    let output = Output::of(&mut strict_project(&peer).command(&["serve", "--stdio"]), &input).success();

    let answers = output.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let mut answers: Vec<_> =
        answers.map(|answer| format!("{} {}", answer["id"], answer["error"]["code"])).collect();
    expected.extend([r#""first" null"#.to_owned(), r#""last" null"#.to_owned()]);
    answers.sort();
    expected.sort();
    assert_eq!(answers, expected);
    assert_eq!(peer.got("tools/call").len(), 1);
}

#[test]
fn a_body_that_is_announced_as_too_large_is_refused_without_waiting_for_it() {
    use std::io::{BufRead, BufReader, Write};
    let gateway = Gateway::start("servers: {}");
    let mut socket = std::net::TcpStream::connect(gateway.base.trim_start_matches("http://")).unwrap();
    let head = "POST /mcp HTTP/1.1\r\nhost: localhost\r\ncontent-type: application/json\r\ncontent-length: 9999999999\r\n\r\n{";
    socket.write_all(head.as_bytes()).unwrap();
    assert_has(BufReader::new(socket).lines().next().unwrap().unwrap(), "413");
}
