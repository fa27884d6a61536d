//! The decoded text of a file, and places in it.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use crate::Position;

pub(crate) struct Source {
    /// The file's name as the user gave it.
    pub(crate) name: String,
    /// Absolute, so that relative paths in the file can start from it.
    pub(crate) path: PathBuf,
    pub(crate) text: String,
    /// The parts known to hold no secret. A diagnostic masks everything else, because a value
    /// under a misspelt key or on a line that does not parse may be a secret too.
    revealed: Mutex<Vec<Range<usize>>>,
}

impl Source {
    pub(crate) fn new(name: &str, path: PathBuf, text: String) -> Arc<Self> {
        Arc::new(Self { name: name.to_owned(), path, text, revealed: Mutex::default() })
    }

    pub(crate) fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    /// Parsers report ranges of their own making, so this one is forced into the text.
    pub(crate) fn span(self: &Arc<Self>, range: Range<usize>) -> Span {
        let start = self.text.floor_char_boundary(range.start);
        let end = self.text.ceil_char_boundary(range.end.clamp(start, self.text.len()));
        Span { source: Arc::clone(self), range: start..end }
    }

    pub(crate) fn whole(self: &Arc<Self>) -> Span {
        self.span(0..self.text.len())
    }

    /// The line around `offset`, without its line break.
    pub(crate) fn line_at(&self, offset: usize) -> Range<usize> {
        let start = self.text[..offset].rfind('\n').map_or(0, |index| index + 1);
        let end = self.text[offset..].find('\n').map_or(self.text.len(), |index| offset + index);
        start..end
    }

    /// The text of `line` with one `*` for each character that may be part of a secret.
    pub(crate) fn masked(&self, line: Range<usize>) -> String {
        let text = &self.text[line.clone()];
        let mut shown = vec![false; text.len()];
        for range in self.revealed.lock().unwrap_or_else(PoisonError::into_inner).iter() {
            let clamp = |offset: usize| offset.clamp(line.start, line.end) - line.start;
            shown[clamp(range.start)..clamp(range.end)].fill(true);
        }
        for range in variable_names(text) {
            shown[range].fill(true);
        }
        let is_layout = |at: usize, c: char| {
            c.is_whitespace() || "{}[],:=\"'\\#".contains(c) || text[at..].starts_with("- ")
        };
        text.char_indices().map(|(at, c)| if shown[at] || is_layout(at, c) { c } else { '*' }).collect()
    }
}

/// Finds each `${NAME` and `${KIND:NAME`, leaving out any default that follows.
fn variable_names(line: &str) -> impl Iterator<Item = Range<usize>> {
    line.match_indices("${").filter_map(|(start, _)| {
        let rest = &line[start + 2..];
        let length = rest.find(|c: char| !c.is_ascii_alphanumeric() && !"_-:./".contains(c))?;
        let name = match rest[..length].split_once(":-") {
            Some((name, _)) => name.len() + ":-".len(),
            None if rest[length..].starts_with(['}', '?']) => length,
            None => return None,
        };
        Some(start..start + 2 + name)
    })
}

#[derive(Clone)]
pub(crate) struct Span {
    pub(crate) source: Arc<Source>,
    pub(crate) range: Range<usize>,
}

impl Span {
    pub(crate) fn text(&self) -> &str {
        &self.source.text[self.range.clone()]
    }

    /// The part at `range`, which counts from the start of this span.
    pub(crate) fn part(&self, range: Range<usize>) -> Self {
        self.source.span(self.range.start + range.start..self.range.start + range.end)
    }

    pub(crate) fn position(&self) -> Position {
        let before = &self.source.text[..self.range.start];
        Position {
            file: self.source.name.clone(),
            line: before.matches('\n').count() + 1,
            column: before.chars().rev().take_while(|c| *c != '\n').count() + 1,
        }
    }

    /// Lets diagnostics quote this text.
    pub(crate) fn reveal(&self) {
        self.source.revealed.lock().unwrap_or_else(PoisonError::into_inner).push(self.range.clone());
    }

    /// Lets diagnostics quote the first word of what may be a whole command line.
    pub(crate) fn reveal_program(&self) {
        self.part(0..self.text().find([' ', '=', '?', '@']).unwrap_or(self.text().len())).reveal();
    }

    /// Lets diagnostics quote this URL, apart from its credentials, query and fragment.
    pub(crate) fn reveal_url(&self) {
        let text = self.text();
        let end = text.find(['?', '#']).unwrap_or(text.len());
        let host = text.rfind('@').unwrap_or(0);
        self.part(0..text[..end].find("//").map_or(0, |at| at + 2)).reveal();
        if host < end {
            // Some hosted servers keep their key in the path.
            let path = text
                .find("//")
                .and_then(|at| Some(at + 2 + text[at + 2..].find('/')?))
                .filter(|path| (host..end).contains(path));
            let is_plain = |path: &usize| {
                text[*path..end].split('/').all(|segment| {
                    segment.bytes().all(|byte| byte.is_ascii_lowercase()) && segment.len() <= 6
                })
            };
            let shown = path.filter(|path| !is_plain(path)).unwrap_or(end);
            self.part(host..text.len().min(shown + 1)).reveal();
        }
    }
}
