//! A client's entry, turned into the common `mcpServers` one. What has no common spelling stays as it is.

use serde_json::{Map, Value, json};

use crate::Client;
use crate::entry::Listing;

type Server = Map<String, Value>;

/// The clients whose entries differ by more than `RENAMED`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dialect {
    Common,
    Codex,
    Continue,
    Goose,
    OpenCode,
    Vibe,
    Zed,
}

const RENAMED: &[(&str, &str)] = &[
    ("cmd", "command"),
    ("disabled_tools", "disabledTools"),
    ("enabled_tools", "enabledTools"),
    ("environment", "env"),
    ("envs", "env"),
    ("httpUrl", "url"),
    ("http_headers", "headers"),
    ("serverUrl", "url"),
    ("transport", "type"),
    ("transportType", "type"),
    ("uri", "url"),
];

/// Members that hold a number, each with its unit and the member that holds it as a duration.
const TIMEOUTS: &[(&str, &str, &str)] = &[
    ("startup_timeout_ms", "ms", "start_timeout"),
    ("startup_timeout_sec", "s", "start_timeout"),
    ("tool_timeout_sec", "s", "timeout"),
];

const MAY_HOLD_VARIABLES: &[&str] = &["command", "args", "env", "cwd", "url", "headers"];

/// `None` for a part of the client that is listed among its servers.
pub(crate) fn normalise(client: &Client, written: &Value) -> Option<Value> {
    let Some(mut server) = written.as_object().cloned() else { return Some(written.clone()) };
    if client.dialect == Dialect::Goose && (written["type"] == "builtin" || written["type"] == "platform") {
        return None;
    }
    if client.listing != Listing::Map {
        server.shift_remove("name");
    }
    rename(&mut server);
    match client.dialect {
        Dialect::Continue => lift_request_headers(&mut server),
        Dialect::OpenCode | Dialect::Vibe => split_command(&mut server),
        Dialect::Zed => lift_command(&mut server),
        _ => {}
    }
    for (_, value) in server.iter_mut().filter(|(key, _)| MAY_HOLD_VARIABLES.contains(&key.as_str())) {
        client.variables.rewrite(value);
    }
    match client.dialect {
        Dialect::Codex => codex_variables(&mut server),
        Dialect::Goose => pass_variables(&mut server, "env_keys", ""),
        Dialect::Vibe => vibe_key(&mut server),
        _ => {}
    }
    Some(server.into())
}

fn rename(server: &mut Server) {
    for (theirs, common) in RENAMED {
        if !server.contains_key(*common)
            && let Some(value) = server.shift_remove(*theirs)
        {
            server.insert((*common).to_owned(), value);
        }
    }
    for (theirs, unit, common) in TIMEOUTS {
        if let Some(number) = take(server, theirs, Value::as_f64) {
            server.insert((*common).to_owned(), format!("{number}{unit}").into());
        }
    }
    if let Some(kind) = server.get_mut("type") {
        match kind.as_str() {
            Some("local") => *kind = "stdio".into(),
            Some("remote" | "streamable-http" | "streamable_http" | "streamableHttp") => {
                *kind = "http".into()
            }
            _ => {}
        }
    }
    if take(server, "enabled", Value::as_bool) == Some(false) {
        server.insert("disabled".to_owned(), true.into());
    }
}

fn split_command(server: &mut Server) {
    let Some(mut words) = take(server, "command", |list| list.as_array().filter(|l| !l.is_empty()).cloned())
    else {
        return;
    };
    server.insert("command".to_owned(), words.remove(0));
    words.extend(take(server, "args", |list| list.as_array().cloned()).unwrap_or_default());
    server.insert("args".to_owned(), words.into());
}

/// Older versions of Zed write `command: {path, args, env}`.
fn lift_command(server: &mut Server) {
    take(server, "source", |source| (source == "custom").then_some(()));
    for (key, value) in take(server, "command", object).unwrap_or_default() {
        server.insert(if key == "path" { "command".to_owned() } else { key }, value);
    }
}

fn lift_request_headers(server: &mut Server) {
    let Some(Value::Object(options)) = server.get_mut("requestOptions") else { return };
    let headers = take(options, "headers", object);
    if options.is_empty() {
        server.shift_remove("requestOptions");
    }
    for (header, value) in headers.unwrap_or_default() {
        add_to(server, "headers", &header, value);
    }
}

/// Codex names variables in members of their own. Only the bearer token's must be set.
fn codex_variables(server: &mut Server) {
    pass_variables(server, "env_vars", ":-");
    if let Some(name) = take(server, "bearer_token_env_var", text) {
        add_to(server, "headers", "Authorization", format!("Bearer ${{{name}}}").into());
    }
    let names =
        |map: &Value| map.as_object()?.iter().map(|(key, name)| Some((key.clone(), text(name)?))).collect();
    for (header, name) in take::<Vec<_>>(server, "env_http_headers", names).unwrap_or_default() {
        let fixed = server.get("headers").and_then(|headers| headers[&header].as_str());
        let fallback = fixed.filter(|fixed| !fixed.contains('}')).unwrap_or_default();
        let value = format!("${{{name}:-{fallback}}}");
        if let Value::Object(headers) = server.entry("headers").or_insert(json!({})) {
            headers.insert(header, value.into());
        }
    }
}

fn vibe_key(server: &mut Server) {
    let Some(name) = take(server, "api_key_env", text).filter(|name| !name.is_empty()) else { return };
    let header = take(server, "api_key_header", text).unwrap_or_else(|| "Authorization".to_owned());
    let format = take(server, "api_key_format", text).unwrap_or_else(|| "Bearer {token}".to_owned());
    add_to(server, "headers", &header, format.replace("{token}", &format!("${{{name}}}")).into());
}

/// Turns the list of variables under `key` into members of `env`.
fn pass_variables(server: &mut Server, key: &str, fallback: &str) {
    let names = take::<Vec<_>>(server, key, |list| list.as_array()?.iter().map(text).collect());
    for name in names.unwrap_or_default() {
        add_to(server, "env", &name, format!("${{{name}{fallback}}}").into());
    }
}

/// Adds to the map under `member`, unless it has the key.
fn add_to(server: &mut Server, member: &str, key: &str, value: Value) {
    let map = server.entry(member).or_insert(Value::Null);
    if map.is_null() || map.is_object() && map.get(key).is_none() {
        map[key] = value;
    }
}

/// Removes a member only if `read` understands it, so that nothing is lost unseen.
fn take<T>(server: &mut Server, key: &str, read: impl FnOnce(&Value) -> Option<T>) -> Option<T> {
    let value = read(server.get(key)?)?;
    server.shift_remove(key);
    Some(value)
}

fn text(value: &Value) -> Option<String> {
    value.as_str().map(str::to_owned)
}

fn object(value: &Value) -> Option<Server> {
    value.as_object().cloned()
}
