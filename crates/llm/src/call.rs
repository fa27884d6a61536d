//! A tool call, as the judge is shown it.

use std::fmt;

use tollhouse_wire::{Document, Json, quote};

const NESTING: usize = 128;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ToolCall {
    pub name: String,
    /// Usually the text of a JSON object.
    pub arguments: String,
}

/// What an agent gets in place of its tool calls. The words are Obot's, which its agent relies on.
pub fn notice(explanation: &str) -> String {
    format!(
        "This tool call was blocked due to a policy violation. Please inform the user that you cannot complete their \
         requested action. Explanation: {explanation}"
    )
}

impl ToolCall {
    /// `arguments` are either a string that holds them, or themselves.
    pub(crate) fn of(name: &str, arguments: Option<Json>) -> Self {
        let text = |given: Json| given.as_str().map_or_else(|| given.text().to_owned(), String::from);
        Self {
            name: name.to_owned(),
            arguments: arguments.filter(|given| !given.is_null()).map(text).unwrap_or_default(),
        }
    }
}

impl fmt::Display for ToolCall {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "[called tool {} with args: ", quote(&self.name))?;
        match Document::parse(&self.arguments, NESTING) {
            Ok(arguments) => write_plainly(arguments.json(), out)?,
            Err(_) if self.arguments.is_empty() => out.write_str("{}")?,
            Err(_) => out.write_str(&quote(&self.arguments))?,
        }
        out.write_str("]")
    }
}

/// On one line, and without the escapes that would hide a word from a model.
fn write_plainly(json: Json, out: &mut fmt::Formatter) -> fmt::Result {
    let comma = |index| if index == 0 { "" } else { "," };
    if let Some(object) = json.as_object() {
        out.write_str("{")?;
        for (index, (key, value)) in object.iter().enumerate() {
            write!(out, "{}{}:", comma(index), quote(&key))?;
            write_plainly(value, out)?;
        }
        out.write_str("}")
    } else if let Some(items) = json.as_array() {
        out.write_str("[")?;
        for (index, item) in items.enumerate() {
            out.write_str(comma(index))?;
            write_plainly(item, out)?;
        }
        out.write_str("]")
    } else if let Some(text) = json.as_str() {
        out.write_str(&quote(&text))
    } else {
        out.write_str(json.text())
    }
}
