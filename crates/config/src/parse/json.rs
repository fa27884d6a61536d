//! JSON with comments and trailing commas.

use std::sync::Arc;

use jsonc_parser::ast::Value as Json;
use jsonc_parser::common::Ranged;
use jsonc_parser::{CollectOptions, ParseOptions};

use super::{SyntaxError, check_depth, container, keyed};
use crate::Report;
use crate::source::Source;
use crate::tree::{Kind, Map, Node, Value, insert_once};

const OPTIONS: ParseOptions = ParseOptions {
    allow_comments: true,
    allow_trailing_commas: true,
    allow_loose_object_property_names: false,
    allow_missing_commas: false,
    allow_single_quoted_strings: false,
    allow_hexadecimal_numbers: false,
    allow_unary_plus_numbers: false,
    allow_bare_decimal_point_numbers: false,
    allow_non_finite_numbers: false,
    allow_extended_string_escapes: false,
};

/// `None` if the text holds no value at all.
pub(crate) fn parse(source: &Arc<Source>, report: &mut Report) -> Result<Option<Node>, SyntaxError> {
    let parsed =
        jsonc_parser::parse_to_ast(&source.text, &CollectOptions::default(), &OPTIONS).map_err(|error| {
            let cause = error.kind().to_string().to_lowercase();
            let help = if cause.contains("escape") {
                r"double each backslash, as in C:\\Users, or write `/`"
            } else {
                "check the commas, the brackets and the straight double quotes around each key and string"
            };
            let span = source.span(error.range().start..error.range().end);
            SyntaxError { span, message: format!("invalid JSON: {cause}"), help }
        })?;
    parsed.value.map(|value| node(value, source, 0, report)).transpose()
}

fn node(json: Json, source: &Arc<Source>, depth: usize, report: &mut Report) -> Result<Node, SyntaxError> {
    let span = source.span(json.start()..json.end());
    check_depth(depth, &span)?;
    Ok(match json {
        Json::NullKeyword(_) => Node::new(Value::Null, &span),
        Json::StringLit(string) => Node::scalar(Kind::Text, string.value, &span),
        Json::NumberLit(_) => Node::scalar(Kind::Number, span.text(), &span),
        Json::BooleanLit(_) => Node::scalar(Kind::Bool, span.text(), &span),
        Json::Array(array) => {
            let items = array.elements.into_iter().map(|item| node(item, source, depth + 1, report));
            container(Value::List(items.collect::<Result<_, _>>()?), source, span.range.start)
        }
        Json::Object(object) => {
            let mut map = Map::new();
            for property in object.properties {
                let key = source.span(property.name.start()..property.name.end());
                let value = keyed(node(property.value, source, depth + 1, report)?, key);
                insert_once(&mut map, property.name.into_string(), value, report);
            }
            container(Value::Map(map), source, span.range.start)
        }
    })
}
