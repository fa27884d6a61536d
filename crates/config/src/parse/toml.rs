use std::ops::Range;
use std::sync::Arc;

use toml::de::{DeTable, DeValue};

use super::{SyntaxError, check_depth, container, keyed};
use crate::source::Source;
use crate::tree::{Kind, Map, Node, Value};

pub(super) fn parse(source: &Arc<Source>) -> Result<Node, SyntaxError> {
    let root = DeTable::parse(&source.text).map_err(|error| {
        let cause = error.message();
        let help = if cause.contains("duplicate") {
            "keep one of the two"
        } else if cause.contains("escape") || cause.contains("unicode") {
            r"put a path with backslashes in single quotes, as in 'C:\Users'"
        } else {
            "check the brackets, and the quotes around each string"
        };
        let span = source.span(error.span().unwrap_or_default());
        SyntaxError { span, message: format!("invalid TOML: {cause}"), help }
    })?;
    node(DeValue::Table(root.into_inner()), 0..0, source, 0)
}

fn node(toml: DeValue, range: Range<usize>, source: &Arc<Source>, depth: usize) -> Result<Node, SyntaxError> {
    let span = source.span(range);
    check_depth(depth, &span)?;
    Ok(match toml {
        DeValue::String(text) => Node::scalar(Kind::Text, text, &span),
        DeValue::Datetime(_) => Node::scalar(Kind::Text, span.text(), &span),
        DeValue::Integer(_) | DeValue::Float(_) => Node::scalar(Kind::Number, span.text(), &span),
        DeValue::Boolean(_) => Node::scalar(Kind::Bool, span.text(), &span),
        DeValue::Array(array) => {
            let items = array.into_iter().map(|item| {
                let range = item.span();
                node(item.into_inner(), range, source, depth + 1)
            });
            container(Value::List(items.collect::<Result<_, _>>()?), source, span.range.start)
        }
        DeValue::Table(table) => {
            // The parser sorts keys by name, but the order of servers matters.
            let mut entries: Vec<_> = table.into_iter().collect();
            entries.sort_by_key(|(key, _)| key.span().start);
            let mut map = Map::new();
            for (key, value) in entries {
                let range = value.span();
                let value =
                    keyed(node(value.into_inner(), range, source, depth + 1)?, source.span(key.span()));
                map.insert(key.into_inner().into_owned(), value);
            }
            container(Value::Map(map), source, span.range.start)
        }
    })
}
