//! One event of a reply's stream.

use serde_json::{Value, json};
use tollhouse_wire::{Document, Edit, Object};

use crate::shape::Unreadable;

/// It ends a stream of chat completions.
const DONE: &str = "[DONE]";

#[derive(Debug, Clone)]
pub(crate) struct Event {
    name: String,
    /// An object. Nothing stands for [`DONE`].
    data: Option<Document>,
}

/// The SDKs of both makers read it as an error.
pub fn error_body(kind: &str, message: &str, decision: &str) -> String {
    json!({"type": "error", "error": {"type": kind, "message": message, "decision": decision}}).to_string()
}

pub fn error_event(message: &str, decision: &str) -> String {
    format!("event: error\ndata: {}\n\n", error_body("api_error", message, decision))
}

impl Event {
    pub(crate) fn read(name: String, data: &[u8], nesting: usize) -> Result<Self, Unreadable> {
        let text = str::from_utf8(data).map_err(|_| Unreadable::new("an event is not UTF-8"))?;
        if text.trim() == DONE {
            return Ok(Self { name, data: None });
        }
        match Document::parse(text, nesting) {
            Ok(data) if data.json().is_object() => Ok(Self { name, data: Some(data) }),
            _ => Err(Unreadable::new("an event is not one unambiguous JSON object")),
        }
    }

    /// It is named after its `type`, if it has one.
    pub(crate) fn new(data: &Value) -> Result<Self, Unreadable> {
        let name = data["type"].as_str().unwrap_or_default().to_owned();
        Ok(Self { name, data: Some(Document::assembled(&data.to_string())?) })
    }

    pub(crate) fn with(&self, edit: &Edit) -> Result<Self, Unreadable> {
        Ok(Self { name: self.name.clone(), data: Some(edit.to_document()?) })
    }

    pub(crate) fn body(&self) -> Object<'_> {
        self.data.as_ref().and_then(|data| data.json().as_object()).unwrap_or_else(Object::empty)
    }

    pub(crate) fn kind(&self) -> String {
        self.body().string("type").map_or_else(|| self.name.clone(), String::from)
    }

    pub(crate) fn is_done(&self) -> bool {
        self.data.is_none()
    }

    pub(crate) fn is_error(&self) -> bool {
        self.kind() == "error"
            || self
                .body()
                .get("error")
                .is_some_and(|error| !matches!(error.text(), "null" | "false" | "\"\"" | "{}"))
    }

    /// In one spelling, so that a client cannot read it otherwise than we have.
    pub(crate) fn write(&self, out: &mut String) {
        if !self.name.is_empty() {
            out.extend(["event: ", &self.name, "\n"]);
        }
        out.extend(["data: ", &self.data.as_ref().map_or(DONE, Document::text).replace('\n', " "), "\n\n"]);
    }
}
