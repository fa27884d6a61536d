//! Places in a text, and cutting and pasting there.

use std::ops::Range;

pub(super) fn splice(text: &str, range: Range<usize>, new: &str) -> Option<String> {
    Some([text.get(..range.start)?, new, text.get(range.end..)?].concat())
}

pub(super) fn insert(text: &str, at: usize, new: &str) -> Option<String> {
    splice(text, at..at, new)
}

/// What stands before `at` on its line.
pub(super) fn before(text: &str, at: usize) -> &str {
    text.get(..at).and_then(|head| head.rsplit('\n').next()).unwrap_or_default()
}

/// The rest of the line from `at`, with its line feed.
pub(super) fn after(text: &str, at: usize) -> &str {
    text.get(at..).and_then(|tail| tail.split_inclusive('\n').next()).unwrap_or_default()
}

/// Where the next line starts.
pub(super) fn next(text: &str, at: usize) -> usize {
    at + after(text, at).len()
}

/// The whole lines that `range` touches.
pub(super) fn around(text: &str, range: &Range<usize>) -> Range<usize> {
    range.start - before(text, range.start).len()..next(text, range.end)
}

pub(super) fn indentation(line: &str) -> &str {
    &line[..line.len() - line.trim_start_matches([' ', '\t']).len()]
}
