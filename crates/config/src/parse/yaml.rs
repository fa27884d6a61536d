//! YAML 1.2 with anchors and `<<` merge keys.

use std::collections::HashMap;
use std::sync::Arc;

use saphyr_parser::{Event, Marker, Parser, ScalarStyle, StrInput, Tag};

use super::{SyntaxError, check_depth, container, json_number, keyed};
use crate::Report;
use crate::source::{Source, Span};
use crate::tree::{Kind, Map, Node, Value, insert_once};

/// How many bytes of tree anchors and aliases may copy, since a few lines can ask for gigabytes.
const COPY_BUDGET: usize = 32 << 20;

pub(super) fn parse(source: &Arc<Source>, report: &mut Report) -> Result<Vec<Node>, SyntaxError> {
    let mut reader = Reader {
        parser: Parser::new_from_str(&source.text),
        offsets: Offsets::of(&source.text),
        source,
        report,
        anchors: HashMap::new(),
        copied: 0,
    };
    let mut documents = Vec::new();
    loop {
        match reader.next()? {
            (Event::StreamEnd, _) => return Ok(documents),
            (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd, _) => {}
            (event, span) => {
                let root = reader.node(event, &span, 0)?;
                documents.extend((!matches!(root.value, Value::Null)).then_some(root));
            }
        }
    }
}

struct Reader<'a> {
    parser: Parser<'a, StrInput<'a>>,
    offsets: Offsets,
    source: &'a Arc<Source>,
    report: &'a mut Report,
    anchors: HashMap<usize, Node>,
    copied: usize,
}

impl<'a> Reader<'a> {
    fn next(&mut self) -> Result<(Event<'a>, Span), SyntaxError> {
        match self.parser.next() {
            Some(Ok((event, span))) => {
                Ok((event, self.source.span(self.offsets.byte(span.start)..self.offsets.byte(span.end))))
            }
            Some(Err(error)) => {
                let at = self.offsets.byte(*error.marker());
                let span = self.source.span(at..at);
                let help = help_for(error.info(), &self.source.text[self.source.line_at(span.range.start)]);
                Err(SyntaxError { span, message: format!("invalid YAML: {}", error.info()), help })
            }
            None => Ok((Event::StreamEnd, self.source.span(0..0))),
        }
    }

    fn node(&mut self, event: Event<'a>, span: &Span, depth: usize) -> Result<Node, SyntaxError> {
        check_depth(depth, span)?;
        let start = span.range.start;
        let (node, anchor, tag) = match event {
            Event::Scalar(text, style, anchor, tag) => {
                (scalar(&text, style, tag.as_deref(), span), anchor, tag)
            }
            Event::SequenceStart(anchor, tag) => {
                (container(self.list(depth)?, self.source, start), anchor, tag)
            }
            Event::MappingStart(anchor, tag) => {
                (container(self.map(depth)?, self.source, start), anchor, tag)
            }
            Event::Alias(anchor) => {
                let node = self.anchors.get(&anchor).cloned();
                let node = node.ok_or_else(|| {
                    fault(span, "this alias is inside its own anchor", "write the value out")
                })?;
                self.charge(&node, depth, span)?;
                return Ok(node);
            }
            _ => return Err(fault(span, "invalid YAML: expected a value", "check the indentation")),
        };
        if tag.is_some_and(|tag| !tag.is_yaml_core_schema()) {
            self.report.error(
                &node.span,
                "YAML tags are not supported",
                "quote a value that starts with `!`",
            );
        }
        if anchor != 0 {
            self.charge(&node, depth, span)?;
            self.anchors.insert(anchor, node.clone());
        }
        Ok(node)
    }

    /// Counts a copy of `node` against the limits.
    fn charge(&mut self, node: &Node, depth: usize, span: &Span) -> Result<(), SyntaxError> {
        check_depth(depth, span)?;
        self.copied += size_of::<Node>() + node.written().len() + node.key_name().len();
        if self.copied > COPY_BUDGET {
            return Err(fault(
                span,
                "the aliases in this file expand to too much data",
                "use fewer nested aliases",
            ));
        }
        let mut children = node.items().iter().chain(node.entries().map(|(_, child)| child));
        children.try_for_each(|child| self.charge(child, depth + 1, span))
    }

    fn list(&mut self, depth: usize) -> Result<Value, SyntaxError> {
        let mut items = Vec::new();
        loop {
            match self.next()? {
                (Event::SequenceEnd, _) => return Ok(Value::List(items)),
                (event, span) => items.push(self.node(event, &span, depth + 1)?),
            }
        }
    }

    fn map(&mut self, depth: usize) -> Result<Value, SyntaxError> {
        let (mut map, mut bases) = (Map::new(), Vec::new());
        loop {
            let (event, span) = self.next()?;
            if event == Event::MappingEnd {
                break;
            }
            let key = self.node(event, &span, depth + 1)?;
            if key.text().is_none() && key.span.text().is_empty() {
                return Err(fault(
                    &span,
                    "invalid YAML: a key must be text",
                    "quote a value that starts with `{` or `[`",
                ));
            }
            let (event, span) = self.next()?;
            let value = self.node(event, &span, depth + 1)?;
            if swallowed_its_value(&key.span, &value) {
                let help = "write `name: value`, with a space after the colon";
                return Err(fault(&key.span, "invalid YAML: this key has no value", help));
            }
            let value = keyed(value, key.span.clone());
            match key.span.text() {
                "<<" if value.is_list() => bases.extend_from_slice(value.items()),
                "<<" => bases.push(value),
                raw => insert_once(&mut map, key.text().unwrap_or(raw).to_owned(), value, self.report),
            }
        }
        for base in bases {
            let Value::Map(entries) = base.value else {
                return Err(fault(
                    base.place(),
                    "`<<` can only merge mappings",
                    "name a mapping, as in `<<: *defaults`",
                ));
            };
            for (key, node) in entries {
                map.entry(key).or_insert(node);
            }
        }
        Ok(Value::Map(map))
    }
}

/// `{token:abc}` and `{KEY=abc}` are each one key, which messages would quote, secret and all.
fn swallowed_its_value(key: &Span, value: &Node) -> bool {
    matches!(value.value, Value::Null)
        && key.text().contains([':', '='])
        && !key.source.text[key.range.end..].trim_start().starts_with(':')
}

fn scalar(text: &str, style: ScalarStyle, tag: Option<&Tag>, span: &Span) -> Node {
    if matches!(style, ScalarStyle::SingleQuoted | ScalarStyle::DoubleQuoted) {
        return Node::scalar(Kind::Text, text, &span.part(0..quoted_length(span.text())));
    }
    if style != ScalarStyle::Plain {
        // The text of a block starts on the line after its `|` or `>`.
        let header = span.text().find('\n').map_or(0, |end| end + 1);
        return Node::scalar(Kind::Text, text, &span.part(header..span.text().len()));
    }
    let kind = match text {
        _ if tag.is_some_and(|tag| tag.suffix == "str") => Kind::Text,
        // The span of a value that was left out covers whatever comes next.
        "" => return Node::new(Value::Null, &span.part(0..0)),
        "~" | "null" | "Null" | "NULL" => return Node::new(Value::Null, span),
        "true" | "True" | "TRUE" | "false" | "False" | "FALSE" => Kind::Bool,
        _ if !text.contains('_') && json_number(text).is_some() => Kind::Number,
        _ => Kind::Text,
    };
    Node::scalar(kind, text, span)
}

/// The parser's span of a quoted scalar can run on over a comment.
fn quoted_length(raw: &str) -> usize {
    let bytes = raw.as_bytes();
    let mut at = 1;
    while at < bytes.len() {
        match (bytes[0], &bytes[at..]) {
            (b'"', [b'\\', ..]) | (b'\'', [b'\'', b'\'', ..]) => at += 2,
            (quote, [byte, ..]) if quote == *byte => return at + 1,
            _ => at += 1,
        }
    }
    raw.len()
}

fn fault(span: &Span, message: &str, help: &'static str) -> SyntaxError {
    SyntaxError { span: span.clone(), message: message.to_owned(), help }
}

fn help_for(cause: &str, line: &str) -> &'static str {
    if line.trim_start_matches(' ').starts_with('\t') || cause.contains("tab") {
        "indent with spaces, not tabs"
    } else if cause.contains("escape") || cause.contains("hexadecimal") {
        r"put a path with backslashes in single quotes, as in 'C:\Users'"
    } else if line.contains("${") {
        "inside `[…]` or `{…}`, quote a value that holds a variable: \"${NAME}\""
    } else {
        "check the indentation and brackets, and quote a value that holds `: ` or starts with `*`, `@` or `{`"
    }
}

/// Turns the parser's lines and columns, which count characters, into byte offsets.
struct Offsets {
    /// For each line, how many characters come before it.
    lines: Vec<usize>,
    /// For each character of several bytes: its index, and the extra bytes up to and including it.
    wide: Vec<(usize, usize)>,
}

impl Offsets {
    fn of(text: &str) -> Self {
        let (mut lines, mut wide) = (vec![0], Vec::new());
        for (index, (at, c)) in text.char_indices().enumerate() {
            if c == '\n' {
                lines.push(index + 1);
            } else if !c.is_ascii() {
                wide.push((index, at + c.len_utf8() - index - 1));
            }
        }
        Self { lines, wide }
    }

    fn byte(&self, marker: Marker) -> usize {
        let Some(line) = self.lines.get(marker.line().saturating_sub(1)) else { return usize::MAX };
        let index = line + marker.col();
        let before = self.wide.partition_point(|(wide, _)| *wide < index);
        index + self.wide[..before].last().map_or(0, |(_, extra)| *extra)
    }
}
