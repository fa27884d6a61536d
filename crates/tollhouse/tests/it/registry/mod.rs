//! Catalogs: reading them, running their entries, and serving them.

mod claims;
mod files;
mod running;
mod samples;
mod serving;
mod syncing;

use serde_json::{Value, json};

use crate::support::*;

const ADMIN: &str = "the-admin-token";
const OFFICIAL: &str = "io.modelcontextprotocol.registry/official";
const PROVIDED: &str = "io.modelcontextprotocol.registry/publisher-provided";

fn server(name: &str, version: &str) -> Value {
    json!({"name": name, "description": "A server", "version": version, "remotes": [{"type": "sse", "url": "https://mcp.example.com/sse"}]})
}

fn npm_server(name: &str, package: Value, extension: Value) -> Value {
    let mut whole = json!({"registryType": "npm", "identifier": "a", "transport": {"type": "stdio"}});
    whole.as_object_mut().unwrap().extend(package.as_object().unwrap().clone());
    json!({"name": name, "description": "A server", "version": "1.0.0", "packages": [whole], "_meta": {PROVIDED: {"com.example": {"a": extension}}}})
}

fn catalog(servers: &[Value]) -> String {
    json!({"version": "1.0.0", "meta": {"last_updated": "2026-01-01T00:00:00Z"}, "data": {"servers": servers}}).to_string()
}

fn inline(name: &str, servers: &[Value]) -> Value {
    json!({"name": name, "file": {"data": catalog(servers)}})
}

fn serving(registry: Value) -> Value {
    json!({"registry": registry, "admin": {"token": ADMIN}})
}

/// `line` is a method and a path.
fn ask(gateway: &Gateway, token: &str, line: &str, body: Value) -> Reply {
    let (method, path) = line.split_once(' ').unwrap();
    let client = Client::new(&format!("{}{path}", gateway.base), Era::Session);
    if token.is_empty() { client } else { client.token(token) }.send(method, &body.to_string()).finish()
}

fn get(gateway: &Gateway, token: &str, path: &str) -> Reply {
    ask(gateway, token, &format!("GET {path}"), Value::Null)
}

/// Each item as `NAME VERSION`.
#[track_caller]
fn listed(reply: &Reply) -> Vec<String> {
    assert_eq!(reply.status, 200, "{}", reply.text);
    let text = |item: &Value, key: &str| item["server"][key].as_str().unwrap().to_owned();
    reply.json["servers"]
        .as_array()
        .unwrap()
        .iter()
        .map(|item| format!("{} {}", text(item, "name"), text(item, "version")))
        .collect()
}

#[track_caller]
fn await_phase(gateway: &Gateway, source: &str, phase: &str) -> Value {
    let mut status = Value::Null;
    eventually(&format!("`{source}` is {phase}"), || {
        status = get(gateway, ADMIN, &format!("/v1/sources/{source}")).json["syncStatus"].take();
        status["phase"] == phase
    });
    status
}
