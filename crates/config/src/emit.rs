//! Writes a tree as JSON or YAML.

use std::fmt::Write;

use crate::expand::escape;
use crate::parse::json_number;
use crate::tree::{Kind, Node, Scalar, Value, Variables};

/// Compact JSON with exact digits. Faulty values are left out.
pub(crate) fn json(node: &Node) -> String {
    let quote = |text: &str| serde_json::Value::from(text).to_string();
    match &node.value {
        Value::Null | Value::Faulty => "null".to_owned(),
        Value::Scalar(scalar) => bare(scalar).unwrap_or_else(|| quote(&scalar.text)),
        Value::List(items) => {
            let items: Vec<_> = items.iter().filter(|item| !item.is_faulty()).map(json).collect();
            format!("[{}]", items.join(","))
        }
        Value::Map(map) => {
            let sound = map.iter().filter(|(_, node)| !node.is_faulty());
            let entries: Vec<_> = sound.map(|(key, node)| format!("{}:{}", quote(key), json(node))).collect();
            format!("{{{}}}", entries.join(","))
        }
    }
}

/// A tollhouse.yaml that reads back as the mapping `root`.
pub(crate) fn yaml(root: &Node) -> String {
    let mut out = String::new();
    write_entries(&mut out, root, "", "");
    out
}

/// The first entry gets its own indent, so that it can share a line with a list's dash.
fn write_entries(out: &mut String, node: &Node, first_indent: &str, indent: &str) {
    for (index, (key, value)) in node.entries().enumerate() {
        out.extend([if index == 0 { first_indent } else { indent }, &string(key), ":"]);
        write_value(out, value, &format!("{indent}  "));
    }
}

/// Writes what follows a `key:` or a `-`, up to and including the last line break.
fn write_value(out: &mut String, node: &Node, indent: &str) {
    if let Some(line) = one_line(node) {
        out.extend([" ", &line, "\n"]);
        return;
    }
    match &node.value {
        Value::Scalar(scalar) => {
            let text = template(scalar);
            out.push_str(if text.ends_with('\n') { " |\n" } else { " |-\n" });
            for line in text.lines() {
                out.extend([if line.is_empty() { "" } else { indent }, line, "\n"]);
            }
        }
        Value::List(items) => {
            out.push('\n');
            for item in items {
                out.extend([indent, "-"]);
                let deeper = format!("{indent}  ");
                if item.entries().next().is_some() {
                    write_entries(out, item, " ", &deeper);
                } else {
                    write_value(out, item, &deeper);
                }
            }
        }
        _ => {
            out.push('\n');
            write_entries(out, node, indent, indent);
        }
    }
}

fn one_line(node: &Node) -> Option<String> {
    const WIDEST_LIST: usize = 80;
    match &node.value {
        Value::Null | Value::Faulty => Some("null".to_owned()),
        Value::Scalar(scalar) => {
            bare(scalar).or_else(|| (!fits_block(&scalar.text)).then(|| string(&template(scalar))))
        }
        Value::List(items) => {
            let items = items.iter().map(one_line).collect::<Option<Vec<_>>>()?.join(", ");
            (items.len() <= WIDEST_LIST).then(|| format!("[{items}]"))
        }
        Value::Map(map) => map.is_empty().then(|| "{}".to_owned()),
    }
}

/// A number or boolean, in the spelling that JSON and YAML share.
fn bare(scalar: &Scalar) -> Option<String> {
    match scalar.kind {
        Kind::Text => None,
        Kind::Number => json_number(&scalar.text),
        Kind::Bool => Some(scalar.text.to_ascii_lowercase()),
    }
}

fn template(scalar: &Scalar) -> String {
    match scalar.variables {
        Variables::Pending | Variables::Kept => scalar.text.clone(),
        Variables::Literal | Variables::Expanded(_) => escape(&scalar.text),
    }
}

/// Whether a `|` block without indicators holds `text` exactly.
fn fits_block(text: &str) -> bool {
    text.contains('\n')
        && !text.starts_with(char::is_whitespace)
        && !text.ends_with("\n\n")
        && !text.contains(|c| c != '\n' && needs_escape(c))
        && text.lines().all(|line| !line.ends_with(' '))
}

fn needs_escape(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}')
}

fn string(text: &str) -> String {
    // Older YAML readers take these for booleans too.
    const WORDS: &[&str] = &["null", "true", "false", "yes", "no", "on", "off", "y", "n"];
    let is_plain = text.starts_with(|c: char| c.is_ascii_alphabetic() || "/_".contains(c))
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "/_-.".contains(c))
        && !WORDS.contains(&&*text.to_ascii_lowercase());
    if is_plain {
        return text.to_owned();
    }
    if text.contains(['"', '\\']) && !text.contains(needs_escape) {
        return format!("'{}'", text.replace('\'', "''"));
    }
    let mut quoted = String::from('"');
    for c in text.chars() {
        match c {
            '"' | '\\' => quoted.extend(['\\', c]),
            '\n' => quoted.push_str("\\n"),
            c if needs_escape(c) => _ = write!(quoted, "\\u{:04x}", u32::from(c)),
            c => quoted.push(c),
        }
    }
    quoted + "\""
}
