//! Small helpers over Cedar's JSON policy format, in which an expression is an object with one key.

use serde_json::{Value, json};

/// The operator of an expression, and its operands.
pub(super) fn split(expression: &Value) -> Option<(&str, &Value)> {
    let object = expression.as_object().filter(|object| object.len() == 1)?;
    object.iter().next().map(|(operator, operands)| (operator.as_str(), operands))
}

pub(super) fn variable(name: &str) -> Value {
    json!({"Var": name})
}

pub(super) fn is_variable(expression: &Value, name: &str) -> bool {
    matches!(split(expression), Some(("Var", found)) if found == name)
}

pub(super) fn not(operand: Value) -> Value {
    Value::from_iter([("!", Value::from_iter([("arg", operand)]))])
}

pub(super) fn binary(operator: &str, left: Value, right: Value) -> Value {
    Value::from_iter([(operator, Value::from_iter([("left", left), ("right", right)]))])
}

/// For `variable.attribute` and `variable has attribute`, both names.
pub(super) fn attribute_use(expression: &Value) -> Option<(&str, &str)> {
    let (_, operands) = split(expression).filter(|(operator, _)| matches!(*operator, "." | "has"))?;
    let attribute = &operands["attr"];
    Some((operands["left"].get("Var")?.as_str()?, attribute.as_str().or(attribute[0].as_str())?))
}

/// Calls `visit` on `value` and everything in it, outermost first.
pub(super) fn walk<'a>(value: &'a Value, visit: &mut impl FnMut(&'a Value)) {
    visit(value);
    match value {
        Value::Array(items) => items.iter().for_each(|item| walk(item, visit)),
        Value::Object(members) => members.values().for_each(|member| walk(member, visit)),
        _ => {}
    }
}

/// Copies `value`, putting in what `replace` gives for any part of it.
pub(super) fn substitute(value: &Value, replace: &impl Fn(&Value) -> Option<Value>) -> Value {
    replace(value).unwrap_or_else(|| match value {
        Value::Array(items) => items.iter().map(|item| substitute(item, replace)).collect(),
        Value::Object(members) => {
            members.iter().map(|(key, member)| (key.clone(), substitute(member, replace))).collect()
        }
        other => other.clone(),
    })
}

/// The type and id of an entity reference, in either of its spellings.
pub(super) fn entity(value: &Value) -> Option<(&str, &str)> {
    let value = value.get("__entity").unwrap_or(value);
    Some((value.get("type")?.as_str()?, value.get("id")?.as_str()?))
}

/// Whether `expression` uses `context` as a whole, and not just its attributes.
pub(super) fn uses_whole_context(expression: &Value) -> bool {
    let (mut uses, mut attribute_uses) = (0, 0);
    walk(expression, &mut |part| {
        uses += usize::from(is_variable(part, "context"));
        attribute_uses += usize::from(matches!(attribute_use(part), Some(("context", _))));
    });
    uses > attribute_uses
}
