//! Finds the id of a message that was refused, so that the right call can be told.

use crate::json::Document;

/// Longer than any key we look for, and than any sensible id.
const TOKEN_LIMIT: usize = 256;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Salvaged {
    /// JSON text. Absent if there was no id, or more than one.
    pub id: Option<String>,
    pub has_method: bool,
    /// Whether it has `jsonrpc` or `result`, which a line of a JSON log has not.
    pub is_message: bool,
}

impl Salvaged {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        let mut salvager = Salvager::default();
        salvager.feed(bytes);
        salvager.finish()
    }
}

/// Reads in constant memory, since the id may follow a result of any size.
#[derive(Debug, Default)]
pub(crate) struct Salvager {
    place: Place,
    depth: usize,
    token: Vec<u8>,
    key: Vec<u8>,
    ids_seen: usize,
    found: Salvaged,
}

#[derive(Debug, Default, Clone, Copy, PartialEq)]
enum Place {
    #[default]
    Start,
    Structure,
    String,
    Escape,
    Done,
}

impl Salvager {
    pub(crate) fn feed(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            match (self.place, byte) {
                (Place::Done, _) => return,
                (Place::Start | Place::Structure, b' ' | b'\t' | b'\r' | b'\n') => {}
                (Place::Start, b'{') => (self.place, self.depth) = (Place::Structure, 1),
                (Place::Start, _) => self.place = Place::Done,
                (Place::String, b'\\') => self.keep(byte, Place::Escape),
                (Place::String, b'"') => self.keep(byte, Place::Structure),
                (Place::String | Place::Escape, _) | (Place::Structure, b'"') => {
                    self.keep(byte, Place::String)
                }
                (Place::Structure, b'{' | b'[') => self.depth += 1,
                (Place::Structure, b'}' | b']') if self.depth > 1 => self.depth -= 1,
                (Place::Structure, b':') if self.depth == 1 => self.key = std::mem::take(&mut self.token),
                (Place::Structure, b',') if self.depth == 1 => self.end_member(),
                (Place::Structure, b'}' | b']') => {
                    self.end_member();
                    self.place = Place::Done;
                }
                (Place::Structure, _) => self.keep(byte, Place::Structure),
            }
        }
    }

    pub(crate) fn finish(self) -> Salvaged {
        self.found
    }

    fn keep(&mut self, byte: u8, next: Place) {
        if self.depth == 1 && self.token.len() < TOKEN_LIMIT {
            self.token.push(byte);
        }
        self.place = next;
    }

    fn end_member(&mut self) {
        let read = |token: &[u8]| {
            let text = str::from_utf8(token).ok().filter(|_| token.len() < TOKEN_LIMIT)?;
            Document::parse(text, 0).ok()
        };
        match read(&self.key).as_ref().and_then(|key| key.json().as_str()).as_deref() {
            Some("id") => {
                self.ids_seen += 1;
                self.found.id = read(&self.token)
                    .filter(|id| self.ids_seen == 1 && (id.json().is_string() || id.json().is_number()))
                    .map(|id| id.text().to_owned());
            }
            Some("method") => self.found.has_method = true,
            Some("jsonrpc" | "result") => self.found.is_message = true,
            _ => {}
        }
        self.token.clear();
        self.key.clear();
    }
}
