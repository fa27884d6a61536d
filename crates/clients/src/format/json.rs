//! JSON with comments and trailing commas.

use jsonc_parser::ast::Value as Json;
use jsonc_parser::common::Ranged;
use jsonc_parser::cst::{CstInputValue, CstRootNode};
use jsonc_parser::{CollectOptions, ParseOptions};
use serde_json::{Map, Value};

use super::Change;
use crate::Problem;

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

pub(super) fn parse(text: &str, section: &str) -> Result<Value, Problem> {
    let before = |at: usize| text.as_bytes().get(..at).unwrap_or_default();
    let parsed = jsonc_parser::parse_to_ast(text, &CollectOptions::default(), &OPTIONS).map_err(|error| {
        let cause = error.kind().to_string().to_lowercase();
        Problem::syntax(before(error.range().start), format!("invalid JSON ({cause})"))
    })?;
    let Some(root) = parsed.value else { return Ok(Map::new().into()) };
    // Editors tolerate a repeated setting, and only those among the servers concern us.
    data(root, &|key| key == section).map_err(|at| Problem::syntax(before(at), "a key is repeated"))
}

/// The error is the place of a repeated key, at or under one that `matters`.
fn data(json: Json, matters: &dyn Fn(&str) -> bool) -> Result<Value, usize> {
    Ok(match json {
        Json::NullKeyword(_) => Value::Null,
        Json::BooleanLit(boolean) => boolean.value.into(),
        Json::StringLit(string) => string.value.into(),
        Json::NumberLit(number) => number.value.parse().map_or_else(|_| number.value.into(), Value::Number),
        Json::Array(array) => {
            array.elements.into_iter().map(|item| data(item, matters)).collect::<Result<_, _>>()?
        }
        Json::Object(object) => {
            let mut map = Map::new();
            for property in object.properties {
                let (at, key) = (property.name.start(), property.name.into_string());
                let is_strict = matters(&key);
                if map.insert(key, data(property.value, &|_| is_strict)?).is_some() && is_strict {
                    return Err(at);
                }
            }
            map.into()
        }
    })
}

/// No client keeps its servers in a JSON list, so every step is a key.
pub(super) fn edit(text: &str, change: &Change) -> Option<String> {
    let root = CstRootNode::parse(text, &OPTIONS).ok()?;
    let top = root.object_value_or_create()?;
    let parent = change.parent.iter().try_fold(top, |object, step| object.object_value(step.key()?))?;
    let key = change.member.key()?;
    match (parent.get(key), change.value) {
        (Some(property), Some(value)) => property.set_value(input(value)),
        (None, Some(value)) => drop(parent.append(key, input(value))),
        (property, None) => property?.remove(),
    }
    Some(root.to_string())
}

fn input(value: &Value) -> CstInputValue {
    match value {
        Value::Null => CstInputValue::Null,
        Value::Bool(boolean) => CstInputValue::Bool(*boolean),
        Value::Number(number) => CstInputValue::Number(number.to_string()),
        Value::String(string) => CstInputValue::String(string.clone()),
        Value::Array(list) => CstInputValue::Array(list.iter().map(input).collect()),
        Value::Object(map) => {
            CstInputValue::Object(map.iter().map(|(key, value)| (key.clone(), input(value))).collect())
        }
    }
}
