//! Values as YAML text.

use serde_json::Value;

use crate::format::inline::quoted;

/// What YAML 1.1 or 1.2 would not read as text.
const RESERVED: &[&str] = &["false", "n", "no", "null", "off", "on", "true", "y", "yes"];

/// The lines of a collection that starts at `column`, and indents by `step`.
pub(super) fn block(value: &Value, column: usize, step: usize) -> String {
    let margin = " ".repeat(column);
    match value {
        Value::Array(list) => {
            let item = |item| format!("{margin}- {}", block(item, column + 2, step).trim_start_matches(' '));
            list.iter().map(item).collect()
        }
        Value::Object(map) => {
            let member = |(key, value): (&String, &Value)| {
                if value.is_object() || value.is_array() {
                    format!("{margin}{}:\n{}", text(key), block(value, column + step, step))
                } else {
                    format!("{margin}{}: {}\n", text(key), scalar(value))
                }
            };
            map.iter().map(member).collect()
        }
        _ => scalar(value) + "\n",
    }
}

pub(super) fn flow(value: &Value) -> String {
    match value {
        Value::Array(list) => format!("[{}]", list.iter().map(flow).collect::<Vec<_>>().join(", ")),
        Value::Object(map) => {
            let members: Vec<_> = map.iter().map(|(key, value)| flow_member(Some(key), value)).collect();
            format!("{{{}}}", members.join(", "))
        }
        Value::String(string) => flow_text(string),
        _ => value.to_string(),
    }
}

pub(super) fn flow_member(key: Option<&str>, value: &Value) -> String {
    key.map_or_else(|| flow(value), |key| format!("{}: {}", flow_text(key), flow(value)))
}

pub(super) fn scalar(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), text)
}

/// Older parsers refuse a bare colon between brackets.
fn flow_text(string: &str) -> String {
    if string.contains(':') { quoted(string) } else { text(string) }
}

fn text(string: &str) -> String {
    let is_plain = string.starts_with(|c: char| c.is_ascii_alphabetic())
        && string.chars().all(|c| c.is_ascii_alphanumeric() || "-_./:".contains(c))
        && !string.ends_with(':')
        && !RESERVED.contains(&string.to_ascii_lowercase().as_str());
    if is_plain { string.to_owned() } else { quoted(string) }
}
