//! Reads server-sent events in bounded memory, with any of the three line endings.

use std::time::Duration;

use crate::lines::{Collector, Piece};

/// Longer than any field name, event name or event id that matters.
const NAME_LIMIT: usize = 512;

pub const KEEP_ALIVE: &[u8] = b": keep-alive\n\n";

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Event {
    /// Empty if the server gave none.
    pub name: String,
    pub data: Piece,
}

impl Event {
    pub fn is_message(&self) -> bool {
        self.name.is_empty() || self.name == "message"
    }
}

#[derive(Debug)]
pub struct Decoder {
    place: Place,
    after_carriage_return: bool,
    field: Vec<u8>,
    name: Vec<u8>,
    data: Collector,
    has_data: bool,
    id: Vec<u8>,
    last_id: Vec<u8>,
    retry: Vec<u8>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Place {
    Start,
    Field,
    AfterColon(Field),
    Value(Field),
    /// Some servers label a plain JSON body as an event stream.
    BareJson,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Field {
    Data,
    Event,
    Id,
    Retry,
    Ignored,
}

impl Decoder {
    pub fn new(limit: usize) -> Self {
        Self {
            place: Place::Start,
            after_carriage_return: false,
            field: Vec::new(),
            name: Vec::new(),
            data: Collector::new(limit),
            has_data: false,
            id: Vec::new(),
            last_id: Vec::new(),
            retry: Vec::new(),
        }
    }

    /// Consumes `input` up to the end of the next event that has data.
    pub fn decode(&mut self, input: &mut &[u8]) -> Option<Event> {
        while let Some((&byte, rest)) = input.split_first() {
            if std::mem::take(&mut self.after_carriage_return) && byte == b'\n' {
                *input = rest;
                continue;
            }
            match (self.place, byte) {
                // Blank space, and the bytes of a byte-order mark.
                (Place::Start, b' ' | b'\t' | b'\r' | b'\n' | 0xEF | 0xBB | 0xBF) => *input = rest,
                (Place::Start, b'{') => self.place = Place::BareJson,
                (Place::Start, _) => self.place = Place::Field,
                (Place::BareJson, _) => self.data.push(std::mem::take(input)),
                (_, b'\r' | b'\n') => {
                    *input = rest;
                    self.after_carriage_return = byte == b'\r';
                    if let Some(event) = self.end_line() {
                        return Some(event);
                    }
                }
                (Place::Field, b':') => {
                    *input = rest;
                    self.place = Place::AfterColon(self.begin_value());
                }
                (Place::Field, _) => {
                    *input = rest;
                    push_bounded(&mut self.field, &[byte]);
                }
                (Place::AfterColon(field), _) => {
                    *input = input.strip_prefix(b" ").unwrap_or(input);
                    self.place = Place::Value(field);
                }
                (Place::Value(field), _) => {
                    let value;
                    (value, *input) =
                        input.split_at(memchr::memchr2(b'\r', b'\n', input).unwrap_or(input.len()));
                    match field {
                        Field::Data => self.data.push(value),
                        Field::Event => push_bounded(&mut self.name, value),
                        Field::Id => push_bounded(&mut self.id, value),
                        Field::Retry => push_bounded(&mut self.retry, value),
                        Field::Ignored => {}
                    }
                }
            }
        }
        None
    }

    /// The last event, if the stream ended without its blank line.
    pub fn finish(&mut self) -> Option<Event> {
        self.has_data = false;
        let name = String::from_utf8_lossy(&std::mem::take(&mut self.name)).into_owned();
        Some(Event { name, data: self.data.take()? })
    }

    /// The id of the last whole event, from which a broken stream can be resumed.
    pub fn last_id(&self) -> Option<&[u8]> {
        Some(self.last_id.as_slice()).filter(|id| !id.is_empty())
    }

    /// How long the server asked to be left alone before that.
    pub fn retry(&self) -> Option<Duration> {
        str::from_utf8(&self.retry).ok()?.parse().ok().map(Duration::from_millis)
    }

    fn begin_value(&mut self) -> Field {
        match self.field.as_slice() {
            b"data" => {
                if std::mem::replace(&mut self.has_data, true) {
                    self.data.push(b"\n");
                }
                Field::Data
            }
            b"event" => {
                self.name.clear();
                Field::Event
            }
            b"id" => {
                self.id.clear();
                Field::Id
            }
            b"retry" => {
                self.retry.clear();
                Field::Retry
            }
            _ => Field::Ignored,
        }
    }

    fn end_line(&mut self) -> Option<Event> {
        let is_blank = self.place == Place::Field && self.field.is_empty();
        self.place = Place::Field;
        self.field.clear();
        if !is_blank {
            return None;
        }
        self.last_id.clone_from(&self.id);
        self.finish()
    }
}

fn push_bounded(name: &mut Vec<u8>, bytes: &[u8]) {
    name.extend(bytes.iter().take(NAME_LIMIT - name.len()));
}
