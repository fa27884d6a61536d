//! A streamed reply on its way: text goes on at once, and all from the first tool call is held.

use serde_json::json;
use tollhouse_wire::sse::{self, Decoder};
use tollhouse_wire::{Limits, Piece};

use crate::call::ToolCall;
use crate::event::Event;
use crate::shape::{MARKER, Shape, Unreadable};
use crate::usage::Usage;

pub struct Filter {
    shape: Shape,
    limits: Limits,
    decoder: Decoder,
    held: Vec<Event>,
    held_size: usize,
    has_ended: bool,
    pub usage: Usage,
    /// False if no policy is about its tool calls.
    pub holds_calls: bool,
    /// Whether it was we who asked for the chunk with the usage, and not the client.
    pub hides_usage: bool,
}

/// Follows a stream that goes on as it is.
pub struct Meter {
    shape: Shape,
    decoder: Decoder,
    nesting: usize,
    pub usage: Usage,
    pub has_ended: bool,
    pub has_failed: bool,
}

impl Filter {
    pub fn new(shape: Shape, limits: Limits) -> Self {
        Self {
            shape,
            limits,
            decoder: Decoder::new(limits.size),
            held: Vec::new(),
            held_size: 0,
            has_ended: false,
            usage: Usage::default(),
            holds_calls: true,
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
        if !self.has_ended && !self.held.is_empty() && !self.shape.is_whole(&self.held) {
            return Err(Unreadable::new("the stream ended within its tool calls"));
        }
        self.has_ended = true;
        Ok(())
    }

    /// Whether its last event has come. That is always held.
    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// Whether the provider ended it with an error.
    pub fn has_failed(&self) -> bool {
        self.held.last().is_some_and(Event::is_error)
    }

    pub fn calls(&self) -> Result<Vec<ToolCall>, Unreadable> {
        if self.holds_calls { self.shape.streamed_calls(&self.held) } else { Ok(Vec::new()) }
    }

    /// What is held, as it came.
    pub fn release(&self) -> String {
        written(&self.held)
    }

    /// What is held, with `notice` as text in place of the tool calls.
    pub fn release_without_calls(&self, notice: &str) -> Result<String, Unreadable> {
        Ok(written(&self.shape.stream_without_calls(&self.held, notice)?))
    }

    /// What is held, with Obot's marker before a client takes any call for complete.
    pub fn release_marked(&self, notice: &str) -> Result<String, Unreadable> {
        let is_closing = |event: &Event| event.kind() == "content_block_stop" || self.shape.is_last(event);
        let (before, after) =
            self.held.split_at(self.held.iter().position(is_closing).unwrap_or(self.held.len()));
        Ok([written(before), written(&[Event::new(&json!({MARKER: notice}))?]), written(after)].concat())
    }

    fn take(&mut self, sse::Event { name, data }: sse::Event, out: &mut String) -> Result<(), Unreadable> {
        let too_large = || Unreadable::new("more than `limits.message` would have to be held");
        let Piece::Whole(data) = data else { return Err(too_large()) };
        if data.trim_ascii().is_empty() {
            return Ok(());
        }
        let size = size_of::<Event>() + name.len() + data.len();
        let event = Event::read(name, &data, self.limits.nesting)?;
        let body = event.body();
        self.usage.take_from(&body);
        if self.hides_usage && body.object("usage").is_some() && body.items("choices").next().is_none() {
            return Ok(());
        }
        let has_call = self.holds_calls && self.shape.has_call(&event);
        if event.is_error() {
            if has_call {
                return Err(Unreadable::new("an error came with a tool call"));
            }
            self.held.clear();
        }
        self.has_ended = event.is_error() || self.shape.is_last(&event);
        if self.has_ended || has_call || !self.held.is_empty() {
            self.held_size += size;
            if self.held_size > self.limits.size {
                return Err(too_large());
            }
            self.held.push(event);
        } else {
            event.write(out);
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

impl Meter {
    pub fn new(shape: Shape, Limits { size, nesting }: Limits) -> Self {
        Self {
            shape,
            decoder: Decoder::new(size),
            nesting,
            usage: Usage::default(),
            has_ended: false,
            has_failed: false,
        }
    }

    pub fn push(&mut self, mut chunk: &[u8]) {
        while let Some(sse::Event { name, data }) = self.decoder.decode(&mut chunk) {
            if let Piece::Whole(data) = data
                && let Ok(event) = Event::read(name, &data, self.nesting)
            {
                self.usage.take_from(&event.body());
                self.has_ended |= self.shape.is_last(&event);
                self.has_failed |= event.is_error();
            }
        }
    }
}
