//! JSON numbers in Cedar, which has integers and decimals and for which `1 == decimal("1.0")` is false.
//!
//! ToolHive documents numbers as integers but passes decimals, so policies exist for each. Here a whole
//! number is an integer, except at the places where a policy uses it as a decimal.

use cedar_policy::RestrictedExpression as Expression;
use serde_json::{Value, json};

use super::syntax::{attribute_use, split, substitute, variable, walk};

/// Ends the name of a context attribute whose numbers are all decimals.
pub(super) const AS_DECIMAL: &str = " as decimal";
const DECIMAL_METHODS: [&str; 4] = ["lessThan", "lessThanOrEqual", "greaterThan", "greaterThanOrEqual"];
const EQUALITY_TESTS: [&str; 5] = ["==", "!=", "contains", "containsAll", "containsAny"];
/// Cedar's decimals have four digits after the point.
const SCALE: i128 = 10_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Numbers {
    WholeAsLong,
    AllAsDecimal,
}

/// Has `condition` read the decimal form of each argument and claim that it uses as a decimal.
pub(super) fn mark_decimal_reads(condition: &Value) -> Value {
    substitute(condition, &|part| {
        let (operator, operands) = split(part)?;
        let has_decimal_operand =
            || operands.as_object().into_iter().flatten().any(|(_, operand)| is_decimal(operand));
        let operands: Value = match operands {
            Value::Array(operands) if DECIMAL_METHODS.contains(&operator) => {
                operands.iter().map(as_decimal).collect()
            }
            Value::Object(named) if EQUALITY_TESTS.contains(&operator) && has_decimal_operand() => {
                named.iter().map(|(name, operand)| (name.clone(), as_decimal(operand))).collect()
            }
            _ => return None,
        };
        Some(json!({operator: operands}))
    })
}

fn is_decimal(operand: &Value) -> bool {
    let mut has_decimal = false;
    walk(operand, &mut |part| has_decimal |= matches!(split(part), Some(("decimal", _))));
    has_decimal && matches!(split(operand), Some(("decimal" | "Set" | "Record", _)))
}

fn as_decimal(operand: &Value) -> Value {
    match (split(operand), attribute_use(operand)) {
        // The context has every claim too.
        (Some((".", _)), Some((of, name)))
            if of == "context" || (of == "principal" && name.starts_with("claim_")) =>
        {
            json!({".": {"left": variable("context"), "attr": format!("{name}{AS_DECIMAL}")}})
        }
        (Some((".", inner)), _) => json!({".": {"left": as_decimal(&inner["left"]), "attr": inner["attr"]}}),
        _ => mark_decimal_reads(operand),
    }
}

/// Goes by value, so `1e2` and `100.0` are both 100. A number out of Cedar's range becomes text: it is still
/// present, and comparing it is an error, which denies.
pub(super) fn number(text: &str, numbers: Numbers) -> Expression {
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
