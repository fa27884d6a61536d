//! JSON values as Cedar values. They are built by hand, since Cedar's own JSON input would let a caller
//! forge an entity with `__entity`.

use cedar_policy::{EvalResult, RestrictedExpression as Expression};
use serde_json::Value;
use tollhouse_wire::{Json, Object};

const CLAIM_DEPTH: usize = 10;
/// Cedar's decimals have four digits after the point.
const SCALE: i128 = 10_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Numbers {
    WholeAsLong,
    AllAsDecimal,
}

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

/// Goes by value, so `1e2` and `100.0` are both 100. A number out of Cedar's range becomes text: it is still
/// present, and comparing it is an error, which denies.
fn number(text: &str, numbers: Numbers) -> Expression {
    let Some(scaled) = ten_thousandths(text) else { return Expression::new_string(text.to_owned()) };
    let whole = i64::try_from(scaled / SCALE).ok().filter(|_| scaled % SCALE == 0);
    match (whole, i64::try_from(scaled).is_ok()) {
        (Some(whole), fits_decimal) if numbers == Numbers::WholeAsLong || !fits_decimal => {
            Expression::new_long(whole)
        }
        (_, true) => {
            let sign = if scaled < 0 { "-" } else { "" };
            Expression::new_decimal(format!("{sign}{}.{:04}", scaled.abs() / SCALE, scaled.abs() % SCALE))
        }
        (_, false) => Expression::new_string(text.to_owned()),
    }
}

/// If digits are lost, the last one kept is made odd. The result then never equals a limit of up to three
/// decimals, and stays on the right side of it: 100.00001 is more than 100.
fn ten_thousandths(text: &str) -> Option<i128> {
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let whole = whole.trim_start_matches('-');
    let kept = i64::try_from(whole.len()).ok()?.checked_add(exponent.parse().ok()?)?.checked_add(4)?;
    let (mut scaled, mut is_inexact, mut count) = (0_i128, false, 0);
    for digit in whole.bytes().chain(fraction.bytes()).map(|digit| i128::from(digit - b'0')) {
        if count < kept {
            scaled = scaled.checked_mul(10)?.checked_add(digit)?;
        } else {
            is_inexact |= digit != 0;
        }
        count += 1;
    }
    if scaled != 0 && kept > count {
        scaled = scaled.checked_mul(10_i128.checked_pow((kept - count).try_into().ok()?)?)?;
    }
    let scaled = scaled | i128::from(is_inexact);
    Some(if mantissa.starts_with('-') { -scaled } else { scaled })
}
