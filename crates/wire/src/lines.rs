//! Newline-delimited messages, as the stdio transport sends them.

use bytes::Bytes;

use crate::message::{Limits, Malformed, Message};
use crate::salvage::Salvager;
use crate::scan::Fault;

/// The text of one message, cut from a stream.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Piece {
    Whole(Bytes),
    /// It was over the limit and has been skipped. The stream goes on after it.
    Skipped(Malformed),
}

impl Piece {
    pub fn parse(self, limits: Limits) -> Result<Message, Malformed> {
        match self {
            Self::Whole(bytes) => Message::parse(bytes, limits),
            Self::Skipped(malformed) => Err(malformed),
        }
    }
}

/// Collects one message, and past the limit keeps only its id.
#[derive(Debug)]
pub struct Collector {
    limit: usize,
    bytes: Vec<u8>,
    overflow: Option<Salvager>,
}

impl Collector {
    pub fn new(limit: usize) -> Self {
        Self { limit, bytes: Vec::new(), overflow: None }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        if self.overflow.is_none() && self.bytes.len() + bytes.len() <= self.limit {
            self.bytes.extend_from_slice(bytes);
            return;
        }
        let salvager = self.overflow.get_or_insert_default();
        salvager.feed(&std::mem::take(&mut self.bytes));
        salvager.feed(bytes);
    }

    /// Nothing, if what was collected is blank.
    pub fn take(&mut self) -> Option<Piece> {
        if let Some(salvager) = self.overflow.take() {
            let malformed = Malformed { fault: Fault::TooLarge(self.limit), salvaged: salvager.finish() };
            return Some(Piece::Skipped(malformed));
        }
        let bytes = std::mem::take(&mut self.bytes);
        (!bytes.trim_ascii().is_empty()).then(|| Piece::Whole(bytes.into()))
    }
}

#[derive(Debug)]
pub struct LineDecoder(Collector);

impl LineDecoder {
    pub fn new(limit: usize) -> Self {
        Self(Collector::new(limit))
    }

    /// Consumes `input` up to the end of the next line that is not blank.
    pub fn decode(&mut self, input: &mut &[u8]) -> Option<Piece> {
        while let Some(end) = memchr::memchr(b'\n', input) {
            self.0.push(&input[..end]);
            *input = &input[end + 1..];
            if let Some(piece) = self.0.take() {
                return Some(piece);
            }
        }
        self.0.push(std::mem::take(input));
        None
    }

    /// The last line, if the stream ended without a newline.
    pub fn finish(&mut self) -> Option<Piece> {
        self.0.take()
    }
}
