//! Text that another crate interprets, tied to the place where it was written.

use std::fmt;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer};

use crate::source::{Source, Span};
use crate::{Diagnostic, Severity};

/// Text from a file, with where it was written: a whole file, or a scalar inside one.
#[derive(Clone, JsonSchema)]
#[schemars(with = "String", description = "")]
pub struct Snippet {
    text: Arc<str>,
    span: Span,
    expansion: Option<Arc<Expansion>>,
}

/// What a text looked like before its variables were replaced.
pub(crate) struct Expansion {
    pub(crate) written: String,
    pub(crate) replacements: Vec<Replacement>,
}

pub(crate) struct Replacement {
    pub(crate) written: Range<usize>,
    pub(crate) expanded: Range<usize>,
}

impl Snippet {
    /// `text` as the whole of a file called `name`.
    pub fn new(name: &str, text: &str) -> Self {
        let span = Source::new(name, PathBuf::from(name), text.to_owned()).whole();
        span.reveal();
        Self::written_at(text, span, None)
    }

    pub(crate) fn written_at(text: &str, span: Span, expansion: Option<Arc<Expansion>>) -> Self {
        Self { text: text.into(), span, expansion }
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// The file and line of a byte of [`text`](Self::text), such as `team.cedar:12`.
    pub fn place(&self, offset: usize) -> String {
        let position = self.locate(offset..offset).position();
        format!("{}:{}", position.file, position.line)
    }

    /// A diagnostic that points at a byte range of [`text`](Self::text), or at its start.
    #[expect(clippy::needless_pass_by_value, reason = "callers build these strings for the call")]
    pub fn diagnostic(
        &self,
        severity: Severity,
        range: Option<Range<usize>>,
        message: String,
        help: Option<String>,
    ) -> Diagnostic {
        let span = self.locate(range.clone().unwrap_or(0..0));
        // The message is likely to quote the faulty text, and a variable's value may be a secret.
        if range.is_some_and(|range| self.overlaps_variable(&range)) {
            let help = "the value is not shown, since it may be a secret; write it in place to see the cause";
            return Diagnostic::new(severity, "the value of this variable does not fit here", Some(help))
                .at(&span);
        }
        Diagnostic::new(severity, &message, help.as_deref()).at(&span)
    }

    fn overlaps_variable(&self, range: &Range<usize>) -> bool {
        self.expansion.as_ref().is_some_and(|expansion| {
            expansion.replacements.iter().any(|Replacement { written, expanded }| {
                let is_escape = expansion.written[written.clone()].starts_with("$$");
                !is_escape && range.start < expanded.end && expanded.start < range.end
            })
        })
    }

    /// Where a range of the text stands in the file. Text that was generated maps to its whole span.
    pub(crate) fn locate(&self, range: Range<usize>) -> Span {
        let (written, range) = match &self.expansion {
            Some(expansion) => (
                &*expansion.written,
                expansion.written_offset(range.start)..expansion.written_offset(range.end),
            ),
            None => (&*self.text, range),
        };
        let raw = self.span.text();
        if raw == written {
            return self.span.part(range.start.min(raw.len())..range.end.min(raw.len()));
        }
        // Indentation and folding only change white space, so the other characters pair up.
        let visible = |text: &str| text.chars().filter(|c| !c.is_whitespace()).count();
        let characters = visible_characters(raw, written);
        let Some(characters) = characters else { return self.span.clone() };
        let [first, after] =
            [range.start, range.end].map(|at| visible(&written[..written.floor_char_boundary(at)]));
        let end_of = |count: usize| count.checked_sub(1).map_or(0, |last| characters[last].end);
        let start = characters.get(first).map_or_else(|| end_of(first), |character| character.start);
        self.span.part(start..end_of(after).max(start))
    }
}

impl Expansion {
    fn written_offset(&self, offset: usize) -> usize {
        match self.replacements.iter().rfind(|replacement| replacement.expanded.start <= offset) {
            Some(Replacement { written, expanded }) if offset < expanded.end => written.start,
            Some(Replacement { written, expanded }) => written.end.saturating_add(offset - expanded.end),
            None => offset,
        }
    }
}

/// The range in `raw` of each character of `value` that is not white space, if `raw` spells `value`.
fn visible_characters(raw: &str, value: &str) -> Option<Vec<Range<usize>>> {
    ["\"\"\"", "'''", "\"", "'", ""].into_iter().find_map(|quote| {
        let mut rest = raw.strip_prefix(quote)?.strip_suffix(quote)?;
        let mut wanted = value.chars().filter(|c| !c.is_whitespace());
        let (mut at, mut ranges) = (quote.len(), Vec::new());
        while !rest.is_empty() {
            let (character, length) = next_character(rest, quote)?;
            if !character.is_whitespace() {
                (wanted.next()? == character).then(|| ranges.push(at..at + length))?;
            }
            (at, rest) = (at + length, rest.get(length..)?);
        }
        wanted.next().is_none().then_some(ranges)
    })
}

/// The character that `raw` starts with, and the bytes that spell it in YAML, JSON or TOML.
fn next_character(raw: &str, quote: &str) -> Option<(char, usize)> {
    if quote == "'" && raw.starts_with("''") {
        return Some(('\'', 2));
    }
    let mut characters = raw.chars();
    let first = characters.next()?;
    if first != '\\' || !quote.starts_with('"') {
        return Some((first, first.len_utf8()));
    }
    let hex = |range: Range<usize>| u32::from_str_radix(raw.get(range)?, 16).ok();
    let code = |digits: usize| Some((char::from_u32(hex(2..2 + digits)?)?, 2 + digits));
    match characters.next()? {
        'n' | 't' | 'r' | 'f' | 'v' | 'N' | 'L' | 'P' | '_' => Some((' ', 2)),
        'x' => code(2),
        'U' => code(8),
        'u' => code(4).or_else(|| {
            let pair = [hex(2..6)?.try_into().ok()?, hex(8..12)?.try_into().ok()?];
            Some((char::decode_utf16(pair).next()?.ok()?, 12))
        }),
        other => Some((other, 1 + other.len_utf8())),
    }
}

impl PartialEq for Snippet {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

/// Shows the text as it was written, without the values of its variables.
impl fmt::Debug for Snippet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let written = self.expansion.as_ref().map_or(&*self.text, |expansion| &expansion.written);
        f.debug_tuple("Snippet").field(&written).finish()
    }
}

impl<'de> Deserialize<'de> for Snippet {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self::new("text", &String::deserialize(deserializer)?))
    }
}
