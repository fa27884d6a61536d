//! From text to the tree.

mod json;
mod toml;
mod yaml;

use std::sync::Arc;

pub(crate) use self::json::parse as json;
use crate::Report;
use crate::decode::Decoded;
use crate::source::{Source, Span};
use crate::tree::{Node, Value};

/// Deep enough for any real file, and shallow enough for every recursion over the tree.
const DEEPEST: usize = 64;

/// A fault after which nothing more of a file can be read.
pub(crate) struct SyntaxError {
    pub(crate) span: Span,
    pub(crate) message: String,
    pub(crate) help: &'static str,
}

#[derive(Clone, Copy, PartialEq)]
enum Syntax {
    Yaml,
    Json,
    Toml,
}

/// The documents of a file, or `None` if it cannot be read. Only YAML can have more than one.
pub(crate) fn documents(file: &Decoded, report: &mut Report) -> Option<Vec<Node>> {
    let source = &file.source;
    let syntax = Syntax::of(source);
    let parsed = match syntax {
        Syntax::Yaml => yaml::parse(source, report),
        Syntax::Json => json::parse(source, report).map(Vec::from_iter),
        Syntax::Toml => toml::parse(source).map(|root| vec![root]),
    };
    match parsed {
        Ok(documents) => {
            if !file.damage.is_empty() {
                let mut content = Vec::new();
                for root in &documents {
                    collect_content(root, &mut content);
                }
                let damaged = |range: &std::ops::Range<usize>| {
                    let next = file.damage.get(file.damage.partition_point(|at| *at < range.start));
                    next.copied().filter(|at| range.contains(at))
                };
                let first = content.iter().filter_map(damaged).min();
                file.report_damage(&|at| Some(at) == first, report);
            }
            Some(documents)
        }
        Err(SyntaxError { span, message, help }) => {
            let line = source.line_at(span.range.start);
            file.report_damage(&|at| line.contains(&at), report);
            reveal_likely_keys(&source.span(line), syntax);
            report.error(&span, message, help);
            None
        }
    }
}

/// The ranges of all keys and values, which leaves out the comments.
fn collect_content(node: &Node, ranges: &mut Vec<std::ops::Range<usize>>) {
    ranges.extend(node.key.iter().chain([&node.span]).map(|span| span.range.clone()));
    node.items()
        .iter()
        .chain(node.entries().map(|(_, node)| node))
        .for_each(|node| collect_content(node, ranges));
}

/// A line that does not parse has no known keys, so this goes by their look.
fn reveal_likely_keys(line: &Span, syntax: Syntax) {
    let text = line.text();
    let is_word = |c: char| c.is_alphanumeric() || "_-.".contains(c);
    for (at, _) in text.match_indices(if syntax == Syntax::Toml { '=' } else { ':' }) {
        let key = text[..at].trim_end();
        let word = key.trim_end_matches('"');
        let before = word.trim_end_matches(is_word);
        let lead = before.strip_suffix('"').unwrap_or(before).trim_end();
        let is_separator = syntax == Syntax::Toml
            || key.ends_with('"')
            || text[at + 1..].chars().next().is_none_or(char::is_whitespace);
        if is_separator
            && (lead.trim_start_matches([' ', '\t', '-']).is_empty() || lead.ends_with(['{', ',']))
        {
            line.part(before.len()..word.len()).reveal();
        }
    }
}

impl Syntax {
    fn of(source: &Source) -> Self {
        let extension = source.path.extension().map(std::ffi::OsStr::to_ascii_lowercase);
        match extension.as_ref().and_then(|extension| extension.to_str()) {
            Some("yaml" | "yml") => Self::Yaml,
            Some("json" | "jsonc") => Self::Json,
            Some("toml") => Self::Toml,
            _ => Self::by_first_line(&source.text),
        }
    }

    fn by_first_line(text: &str) -> Self {
        let mut lines = text.lines().map(str::trim);
        let line = lines.find(|line| !line.is_empty() && !line.starts_with('#')).unwrap_or_default();
        if line.starts_with(['{', '/']) {
            Self::Json
        } else if line.starts_with('[') || line.split(':').next().is_some_and(|start| start.contains('=')) {
            Self::Toml
        } else {
            Self::Yaml
        }
    }
}

/// A list or mapping that starts at `offset`.
fn container(value: Value, source: &Arc<Source>, offset: usize) -> Node {
    Node::new(value, &source.span(offset..offset))
}

fn keyed(node: Node, key: Span) -> Node {
    // A key without a value may be a whole entry that lacks its colon.
    if matches!(node.value, Value::Null) {
        key.reveal_program()
    } else {
        key.reveal()
    }
    Node { key: Some(key), ..node }
}

fn check_depth(depth: usize, span: &Span) -> Result<(), SyntaxError> {
    if depth <= DEEPEST {
        return Ok(());
    }
    Err(SyntaxError {
        span: span.clone(),
        message: format!("this is nested more than {DEEPEST} levels deep"),
        help: "flatten the value",
    })
}

/// The JSON spelling of a number as YAML or TOML may write it, with the same digits.
/// Leading zeros make it text, as in a postal code.
pub(crate) fn json_number(text: &str) -> Option<String> {
    let text = &*text.replace('_', "");
    for (prefix, radix) in [("0x", 16), ("0o", 8), ("0b", 2)] {
        if let Some(digits) = text.strip_prefix(prefix) {
            return u128::from_str_radix(digits, radix).ok().map(|number| number.to_string());
        }
    }
    let sign = if text.starts_with('-') { "-" } else { "" };
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    let (mantissa, exponent) = unsigned.split_at(unsigned.find(['e', 'E']).unwrap_or(unsigned.len()));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let is_number = text.parse::<f64>().is_ok()
        && whole.chars().chain(fraction.chars()).all(|c| c.is_ascii_digit())
        && (whole.len() == 1 || !whole.starts_with('0'));
    let whole = if whole.is_empty() { "0" } else { whole };
    let point = if fraction.is_empty() { "" } else { "." };
    is_number.then(|| format!("{sign}{whole}{point}{fraction}{exponent}"))
}
