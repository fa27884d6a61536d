//! JSON values as Cedar values. They are built by hand, since Cedar's own JSON input would let a caller
//! forge an entity with `__entity`.

use cedar_policy::{EvalResult, RestrictedExpression as Expression};
use serde_json::Value;
use tollhouse_wire::{Json, Object};

use super::numbers::{Numbers, number};

const CLAIM_DEPTH: usize = 10;

/// The value of `arg_NAME`. An array, an object or null gives only `arg_NAME_present`.
pub(super) fn argument(arguments: &Object, name: &str, numbers: Numbers) -> Option<Expression> {
    let structured = name.strip_suffix("_present").and_then(|name| arguments.get(name));
    // Checked first, or a caller could hide an array behind an argument called `x_present`.
    if structured.is_some_and(|value| !value.is_string() && scalar(value, numbers).is_none()) {
        return Some(Expression::new_bool(true));
    }
    scalar(arguments.get(name)?, numbers)
}

pub(super) fn claim(value: &Value, numbers: Numbers) -> Option<Expression> {
    nested_claim(value, numbers, CLAIM_DEPTH)
}

/// A value that Cedar gave out, in the form that it takes back.
pub(super) fn restate(value: &EvalResult) -> Option<Expression> {
    value.to_string().parse().ok()
}

fn nested_claim(value: &Value, numbers: Numbers, depth: usize) -> Option<Expression> {
    let inner = |value| nested_claim(value, numbers, depth - 1);
    match value {
        Value::Bool(flag) => Some(Expression::new_bool(*flag)),
        Value::String(text) => Some(Expression::new_string(text.clone())),
        Value::Number(digits) => Some(number(&digits.to_string(), numbers)),
        Value::Array(items) if depth > 0 => Some(Expression::new_set(items.iter().filter_map(inner))),
        Value::Object(members) if depth > 0 => Expression::new_record(
            members.iter().filter_map(|(key, value)| Some((key.clone(), inner(value)?))),
        )
        .ok(),
        _ => None,
    }
}

fn scalar(value: Json, numbers: Numbers) -> Option<Expression> {
    if value.is_number() {
        return Some(number(value.text(), numbers));
    }
    value
        .as_bool()
        .map(Expression::new_bool)
        .or_else(|| Some(Expression::new_string(value.as_str()?.into_owned())))
}
