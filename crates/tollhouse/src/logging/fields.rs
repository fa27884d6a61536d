//! The fields of one event, in buffers that are used again for the next.

use std::fmt::{self, Write};
use std::ops::Range;

use tracing::Event;
use tracing::field::{Field, Visit};

#[derive(Default)]
pub(super) struct Fields {
    text: String,
    /// Each name, where its value is, and whether that is a string.
    spans: Vec<(&'static str, Range<usize>, bool)>,
}

impl Fields {
    pub(super) fn read(&mut self, event: &Event) {
        self.text.clear();
        self.spans.clear();
        event.record(self);
    }

    pub(super) fn get(&self, wanted: &str) -> Option<&str> {
        self.spans.iter().find(|(name, ..)| *name == wanted).map(|(_, span, _)| &self.text[span.clone()])
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&'static str, &str, bool)> {
        self.spans.iter().map(|(name, span, is_string)| (*name, &self.text[span.clone()], *is_string))
    }

    fn add(&mut self, field: &Field, is_string: bool, write: impl FnOnce(&mut String) -> fmt::Result) {
        let start = self.text.len();
        if write(&mut self.text).is_ok() {
            self.spans.push((field.name(), start..self.text.len(), is_string));
        }
    }
}

impl Visit for Fields {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.add(field, true, |text| text.write_str(value));
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.add(field, false, |text| write!(text, "{value}"));
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.add(field, false, |text| write!(text, "{value}"));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.add(field, true, |text| write!(text, "{value:?}"));
    }
}
