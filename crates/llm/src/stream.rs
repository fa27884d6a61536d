//! A streamed reply on its way: text goes on at once, and all from the first tool call is held.

use serde_json::json;
use tollhouse_wire::sse::{self, Decoder};
use tollhouse_wire::{Limits, Piece};

use crate::call::ToolCall;
use crate::event::Event;
use crate::shape::{MARKER, Shape, Unreadable, chat};
use crate::usage::Usage;

#[expect(clippy::struct_excessive_bools, reason = "they are independent facts about one stream")]
pub struct Filter {
    shape: Shape,
    limits: Limits,
    calls: Calls,
    decoder: Decoder,
    held: Vec<Event>,
    held_size: usize,
    has_text: bool,
    has_ended: bool,
    has_failed: bool,
    pub usage: Usage,
    /// Whether it was we who asked for the chunk with the usage, and not the client.
    pub hides_usage: bool,
}

/// What a filter does about tool calls. Only one that holds them refuses anything.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Calls {
    Held,
    /// They go on at once, and a copy is kept.
    Watched,
    Ignored,
}

impl Filter {
    pub fn new(shape: Shape, limits: Limits, calls: Calls) -> Self {
        Self {
            shape,
            limits,
            calls,
            decoder: Decoder::new(limits.size),
            held: Vec::new(),
            held_size: 0,
            has_text: false,
            has_ended: false,
            has_failed: false,
            usage: Usage::default(),
            hides_usage: false,
        }
    }

    /// Adds to `out` what may go on at once.
    pub fn push(&mut self, mut chunk: &[u8], out: &mut String) -> Result<(), Unreadable> {
        while !self.has_ended
            && let Some(event) = self.decoder.decode(&mut chunk)
        {
            self.take(event, out)?;
        }
        Ok(())
    }

    /// For when the provider has closed the stream in good order.
    pub fn close(&mut self, out: &mut String) -> Result<(), Unreadable> {
        if let Some(event) = self.decoder.finish() {
            self.take(event, out)?;
        }
        if self.calls == Calls::Held
            && !self.has_ended
            && !self.held.is_empty()
            && !self.shape.is_whole(&self.held)
        {
            return Err(Unreadable::new("the stream ended within its tool calls"));
        }
        self.has_ended = true;
        Ok(())
    }

    /// Whether its last event has come. That is held with the calls.
    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// Whether the provider ended it with an error.
    pub fn has_failed(&self) -> bool {
        self.has_failed
    }

    pub fn calls(&self) -> Result<Vec<ToolCall>, Unreadable> {
        self.shape.streamed_calls(&self.held)
    }

    /// What is held, as it came.
    pub fn release(&self) -> String {
        written(&self.held)
    }

    /// What is held, with `notice` as text in place of the tool calls.
    pub fn release_without_calls(&self, notice: &str) -> Result<String, Unreadable> {
        let gap = if self.has_text { "\n\n" } else { "" };
        Ok(written(&self.shape.stream_without_calls(&self.held, &[gap, notice].concat())?))
    }

    /// What is held, with the marker where Obot's agent expects it.
    pub fn release_marked(&self, notice: &str) -> Result<String, Unreadable> {
        let is_closing = |event: &Event| event.kind() == "content_block_stop" || self.shape.is_last(event);
        let (before, after) =
            self.held.split_at(self.held.iter().position(is_closing).unwrap_or(self.held.len()));
        Ok([written(before), written(&[Event::new(&json!({MARKER: notice}))?]), written(after)].concat())
    }

    fn take(&mut self, sse::Event { name, data }: sse::Event, out: &mut String) -> Result<(), Unreadable> {
        let too_large = || Unreadable::new("more than `limits.message` would have to be held");
        let is_holding = self.calls == Calls::Held;
        let data = match data {
            Piece::Whole(data) if !data.trim_ascii().is_empty() => data,
            Piece::Skipped(_) if is_holding => return Err(too_large()),
            _ => return Ok(()),
        };
        let size = size_of::<Event>() + name.len() + data.len();
        let event = match Event::read(name, &data, self.limits.nesting) {
            Ok(event) => event,
            Err(cause) if is_holding => return Err(cause),
            Err(_) => {
                out.extend(["data: ", &String::from_utf8_lossy(&data).replace('\n', "\ndata: "), "\n\n"]);
                return Ok(());
            }
        };
        let body = event.body();
        self.usage.take_from(&body);
        if self.hides_usage && body.object("usage").is_some() && body.items("choices").next().is_none() {
            return Ok(());
        }
        self.has_failed = event.is_error();
        self.has_ended = self.has_failed || self.shape.is_last(&event);
        let has_call = self.calls != Calls::Ignored && self.shape.has_call(&event);
        if self.has_failed && is_holding {
            if has_call {
                return Err(Unreadable::new("an error came with a tool call"));
            }
            self.held.clear();
        }
        let is_kept = has_call || !self.held.is_empty() || (self.has_ended && is_holding);
        if !(is_kept && is_holding) {
            self.has_text = self.has_text || chat::has_text(&body);
            event.write(out);
        }
        if is_kept {
            self.held_size += size;
            if self.held_size <= self.limits.size {
                self.held.push(event);
            } else if is_holding {
                return Err(too_large());
            }
        }
        Ok(())
    }
}

fn written(events: &[Event]) -> String {
    let mut out = String::new();
    for event in events {
        event.write(&mut out);
    }
    out
}
