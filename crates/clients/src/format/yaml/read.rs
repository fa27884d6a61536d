//! A YAML document's data, and where each part of it is written.

use std::collections::HashMap;
use std::ops::Range;

use saphyr_parser::{Event, Marker, Parser, ScalarStyle, StrInput};
use serde_json::{Map, Value};

use crate::Problem;
use crate::format::lines;

const DEEPEST: usize = 100;
/// How many bytes anchors and aliases may copy, since a few lines can ask for gigabytes.
const COPY_BUDGET: usize = 32 << 20;

/// What an alias or a merge brings in has no layout, and so cannot be edited.
pub(super) struct Layout {
    pub(super) kind: Kind,
    /// Where the member starts: at its key, its dash, or else its value.
    pub(super) start: usize,
    /// The key, and where it ends.
    pub(super) key: Option<(String, usize)>,
    pub(super) value: Range<usize>,
    pub(super) members: Vec<Layout>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Scalar,
    Block,
    Flow,
}

/// `None` if the text holds no value.
pub(super) fn read(text: &str) -> Result<Option<(Value, Layout)>, Problem> {
    let mut reader = Reader {
        text,
        parser: Parser::new_from_str(text),
        offsets: Offsets::of(text),
        end: 0,
        anchors: HashMap::new(),
        copied: 0,
    };
    let mut root = None;
    loop {
        match reader.next()? {
            (Event::StreamEnd, _) => return Ok(root.filter(|(data, _): &(Value, _)| !data.is_null())),
            (Event::DocumentStart(_), span) if root.is_some() => {
                return Err(reader.fault(span.start, "a second document starts here"));
            }
            (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd, _) => {}
            (event, span) => root = Some(reader.node(event, span, 0)?),
        }
    }
}

struct Reader<'a> {
    text: &'a str,
    parser: Parser<'a, StrInput<'a>>,
    offsets: Offsets<'a>,
    /// Where the last scalar, bracket or dash ends. The parser ends a block only at what follows it.
    end: usize,
    anchors: HashMap<usize, Value>,
    copied: usize,
}

impl<'a> Reader<'a> {
    fn next(&mut self) -> Result<(Event<'a>, Range<usize>), Problem> {
        match self.parser.next() {
            Some(Ok((event, span))) => {
                Ok((event, self.offsets.byte(span.start)..self.offsets.byte(span.end)))
            }
            Some(Err(error)) => {
                // One message goes on to quote the file.
                let cause = error.info().split(": `").next().unwrap_or_default();
                Err(Problem::Syntax { line: error.marker().line(), cause: format!("invalid YAML ({cause})") })
            }
            None => Ok((Event::StreamEnd, 0..0)),
        }
    }

    fn node(&mut self, event: Event, span: Range<usize>, depth: usize) -> Result<(Value, Layout), Problem> {
        let (mut start, mut kind, mut members) = (span.start, Kind::Scalar, Vec::new());
        if depth > DEEPEST {
            return Err(self.fault(start, "it is nested too deeply"));
        }
        let written = self.text.get(span).unwrap_or_default();
        let (data, anchor) = match event {
            // The span of a value that was left out is that of whatever comes next.
            Event::Scalar(text, ScalarStyle::Plain, anchor, _) if text.is_empty() => {
                start = self.end;
                (Value::Null, anchor)
            }
            Event::Scalar(text, style, anchor, tag) => {
                self.end = start + scalar_length(written, style);
                let is_text = style != ScalarStyle::Plain || tag.is_some_and(|tag| tag.suffix == "str");
                (if is_text { text.into() } else { plain(&text) }, anchor)
            }
            Event::Alias(anchor) => {
                self.end = start + written.len();
                let data = self.anchors.get(&anchor).cloned();
                let data = data.ok_or_else(|| self.fault(start, "an alias is inside its own anchor"))?;
                self.charge(&data, start, depth)?;
                (data, 0)
            }
            Event::SequenceStart(anchor, _) => {
                kind = if written.starts_with('[') { Kind::Flow } else { Kind::Block };
                (self.list(kind, &mut members, depth)?, anchor)
            }
            Event::MappingStart(anchor, _) => {
                kind = if written.starts_with('{') { Kind::Flow } else { Kind::Block };
                (self.map(kind, &mut members, depth)?, anchor)
            }
            _ => return Err(self.fault(start, "invalid YAML (expected a value)")),
        };
        if anchor != 0 {
            self.charge(&data, start, depth)?;
            self.anchors.insert(anchor, data.clone());
        }
        Ok((data, Layout { kind, start, key: None, value: start..self.end, members }))
    }

    /// The next member's first event, or `None` at the end of a collection.
    fn next_member(&mut self, kind: Kind) -> Result<Option<(Event<'a>, Range<usize>)>, Problem> {
        let (event, span) = self.next()?;
        if !matches!(event, Event::SequenceEnd | Event::MappingEnd) {
            return Ok(Some((event, span)));
        }
        if kind == Kind::Flow {
            self.end = self.find_next(&[']', '}']).map_or(span.end, |bracket| bracket + 1);
        }
        Ok(None)
    }

    fn list(&mut self, kind: Kind, members: &mut Vec<Layout>, depth: usize) -> Result<Value, Problem> {
        let mut items = Vec::new();
        while let Some((event, span)) = self.next_member(kind)? {
            let dash = if kind == Kind::Block { self.find_next(&['-']) } else { None };
            self.end = dash.map_or(self.end, |dash| dash + 1);
            let (item, layout) = self.node(event, span, depth + 1)?;
            items.push(item);
            members.push(Layout { start: dash.unwrap_or(layout.start), ..layout });
        }
        Ok(items.into())
    }

    fn map(&mut self, kind: Kind, members: &mut Vec<Layout>, depth: usize) -> Result<Value, Problem> {
        let (mut map, mut bases) = (Map::new(), Vec::new());
        while let Some((event, span)) = self.next_member(kind)? {
            let is_merge = matches!(&event, Event::Scalar(text, ScalarStyle::Plain, ..) if text == "<<");
            let (key, Layout { start, value: Range { end, .. }, .. }) = self.node(event, span, depth + 1)?;
            let key = key.as_str().map_or_else(|| key.to_string(), str::to_owned);
            let (event, span) = self.next()?;
            let (value, layout) = self.node(event, span, depth + 1)?;
            match value {
                Value::Array(list) if is_merge => bases.extend(list),
                _ if is_merge => bases.push(value),
                _ if map.contains_key(&key) => return Err(self.fault(start, "a key is repeated")),
                _ => drop(map.insert(key.clone(), value)),
            }
            members.push(Layout { start, key: Some((key, end)), ..layout });
        }
        for (key, value) in bases.iter().filter_map(Value::as_object).flatten() {
            map.entry(key).or_insert_with(|| value.clone());
        }
        Ok(map.into())
    }

    /// The next of `marks`, whose places the parser does not give, outside comments, anchors and tags.
    fn find_next(&self, marks: &[char]) -> Option<usize> {
        let mut at = self.end;
        loop {
            let rest = self.text.get(at..)?;
            at += match rest.chars().next()? {
                c if marks.contains(&c) => return Some(at),
                '#' => lines::after(self.text, at).len(),
                '&' | '!' => rest.find([' ', '\t', '\n', ',', ']', '}'])?,
                c => c.len_utf8(),
            };
        }
    }

    /// Counts a copy of `data` against the limits.
    fn charge(&mut self, data: &Value, at: usize, depth: usize) -> Result<(), Problem> {
        self.copied += size_of::<Value>() + data.as_str().map_or(0, str::len);
        if self.copied > COPY_BUDGET || depth > DEEPEST {
            return Err(self.fault(at, "its aliases expand to too much data"));
        }
        for (key, member) in data.as_object().into_iter().flatten() {
            self.copied += key.len();
            self.charge(member, at, depth + 1)?;
        }
        data.as_array().into_iter().flatten().try_for_each(|item| self.charge(item, at, depth + 1))
    }

    fn fault(&self, at: usize, cause: &str) -> Problem {
        Problem::syntax(self.text.as_bytes().get(..at).unwrap_or_default(), cause)
    }
}

fn plain(text: &str) -> Value {
    match text {
        "~" | "null" | "Null" | "NULL" => Value::Null,
        "true" | "True" | "TRUE" => true.into(),
        "false" | "False" | "FALSE" => false.into(),
        // A version such as `1.10` must keep its digits.
        _ => match text.parse::<serde_json::Number>() {
            Ok(number) if number.to_string() == text => number.into(),
            _ => text.into(),
        },
    }
}

/// The parser's span of a scalar can run on over blank lines, or over a comment after a quote.
fn scalar_length(written: &str, style: ScalarStyle) -> usize {
    let quote = match style {
        ScalarStyle::SingleQuoted => b'\'',
        ScalarStyle::DoubleQuoted => b'"',
        _ => return written.trim_ascii_end().len(),
    };
    let mut at = 1;
    while let Some(rest) = written.as_bytes().get(at..) {
        match (quote, rest) {
            (b'"', [b'\\', ..]) | (b'\'', [b'\'', b'\'', ..]) => at += 2,
            (_, [byte, ..]) if *byte == quote => return at + 1,
            _ => at += 1,
        }
    }
    written.len()
}

/// Turns the parser's lines and columns, which count characters, into byte offsets.
struct Offsets<'a> {
    text: &'a str,
    line_starts: Vec<usize>,
    /// The last line, column and offset, from which a long line is walked on.
    last: (usize, usize, usize),
}

impl<'a> Offsets<'a> {
    fn of(text: &'a str) -> Self {
        let breaks = text.match_indices(['\n', '\r']).map(|(at, _)| at + 1);
        Self { text, line_starts: [0].into_iter().chain(breaks).collect(), last: (0, 0, 0) }
    }

    fn byte(&mut self, marker: Marker) -> usize {
        let (line, column) = (marker.line().saturating_sub(1), marker.col());
        let at = match self.last {
            (last_line, from, at) if last_line == line && column < from => {
                self.text[..at].char_indices().nth_back(from - column - 1).map_or(0, |(at, _)| at)
            }
            (last_line, from, at) if last_line == line => self.advance(at, column - from),
            _ => self.advance(self.line_starts.get(line).copied().unwrap_or(self.text.len()), column),
        };
        self.last = (line, column, at);
        at
    }

    fn advance(&self, from: usize, characters: usize) -> usize {
        self.text[from..].char_indices().nth(characters).map_or(self.text.len(), |(at, _)| from + at)
    }
}
