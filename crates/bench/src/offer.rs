//! What the backends offer, and so what every reply is checked against.

use serde_json::{Value, json};

pub(crate) const SERVERS: [&str; 2] = ["a", "b"];

/// Returns its `text` argument.
pub(crate) const ECHO: &str = "echo";
/// Returns its `text` argument, then [`large_text`].
pub(crate) const LARGE: &str = "large";

/// One server's tools, or several servers' under the names that the gateway gives them.
pub(crate) fn tools(count: usize, prefixes: &[String]) -> Vec<Value> {
    prefixes.iter().flat_map(|prefix| (0..count).map(move |index| tool(prefix, index))).collect()
}

pub(crate) fn prefixes() -> [String; 2] {
    SERVERS.map(|server| format!("{server}_"))
}

/// One mebibyte of lines. The quotes and line ends give a JSON scanner escapes to handle, as real text does.
pub(crate) fn large_text() -> String {
    const SIZE: usize = 1 << 20;
    let lines = (0..).map(|row| {
        format!("{row:06} The order from \"Acme\" left the warehouse on time and was signed for.\n")
    });
    lines.flat_map(String::into_bytes).take(SIZE).map(char::from).collect()
}

fn tool(prefix: &str, index: usize) -> Value {
    match [ECHO, LARGE].get(index) {
        Some(name) => json!({
            "name": format!("{prefix}{name}"),
            "description": "Returns the text.",
            "inputSchema": {"type": "object", "properties": {"text": {"type": "string"}}, "required": ["text"]},
        }),
        None => json!({
            "name": format!("{prefix}search_records_{index:04}"),
            "description": format!(
                "Searches collection {index} for records that match a query, and returns one page of them, \
                 newest first. Pass the cursor of the previous page to read on."
            ),
            "inputSchema": {
                "type": "object",
                "properties": {
                    "query": {"type": "string", "description": "Words that every record must contain."},
                    "state": {"type": "string", "enum": ["open", "closed", "all"], "default": "open"},
                    "limit": {"type": "integer", "minimum": 1, "maximum": 100, "description": "Records in a page."},
                    "cursor": {"type": "string", "description": "Where the previous page ended."},
                },
                "required": ["query"],
            },
            "annotations": {"readOnlyHint": true},
        }),
    }
}
