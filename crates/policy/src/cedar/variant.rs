//! Variants of a policy, for two questions that Cedar cannot be asked directly.
//!
//! Every test in a policy pulls one way: its truth helps the policy match, or (under `!`, `!=` or `unless`)
//! hinders it. Knowing which is enough for both.
//!
//! - *Could any arguments pass?* Tests on arguments are replaced by the constant that pulls the wanted way.
//! - *Would it be denied under another of its names?* Tests on the name that pull towards denial are made
//!   against the other name. Tests that grant keep the exposed name, since two servers may share an own name.

use serde_json::{Value, json};

use super::syntax::{
    attribute_use, binary, is_variable, not, split, substitute, uses_whole_context, variable, walk,
};

/// The context attribute that holds the resource under its other name. No argument or claim can have it.
pub(super) const OTHER_RESOURCE: &str = "other resource";
pub(super) const ARGUMENT_PREFIX: &str = "arg_";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Assumption {
    /// The arguments are known.
    None,
    /// The arguments are whatever makes the policy match.
    ArgumentsMatch,
    /// The arguments are whatever keeps it from matching.
    ArgumentsDiffer,
}

/// The scope's resource constraint and the `when` and `unless` clauses, as one expression.
pub(super) fn condition_of(policy: &Value) -> Value {
    let scope = &policy["resource"];
    let literal = |holder: &Value| json!({"Value": {"__entity": holder["entity"]}});
    let in_scope = match scope["op"].as_str() {
        Some(operator @ ("==" | "in")) => binary(operator, variable("resource"), literal(scope)),
        Some("is") => {
            let is = json!({"is": {"left": variable("resource"), "entity_type": scope["entity_type"]}});
            match scope.get("in") {
                Some(within) => binary("&&", is, binary("in", variable("resource"), literal(within))),
                None => is,
            }
        }
        _ => json!({"Value": true}),
    };
    let clauses = policy["conditions"].as_array().into_iter().flatten();
    let condition = clauses.fold(in_scope, |condition, clause| {
        let body = clause["body"].clone();
        binary("&&", condition, if clause["kind"] == "unless" { not(body) } else { body })
    });
    // The model has each argument in both places. Reading only the context lets the entities be cached.
    substitute(&condition, &|part| {
        attribute_use(part).filter(|(of, name)| *of == "resource" && name.starts_with(ARGUMENT_PREFIX))?;
        Some(with_subject(part, &variable("context")))
    })
}

pub(super) fn assuming(condition: &Value, assumption: Assumption) -> Value {
    let wanted = match assumption {
        Assumption::None => return condition.clone(),
        Assumption::ArgumentsMatch => true,
        Assumption::ArgumentsDiffer => false,
    };
    map_tests(condition, true, &|test, helps| {
        if reads_arguments(test) { json!({"Value": helps == wanted}) } else { test.clone() }
    })
}

pub(super) fn under_other_name(condition: &Value, is_forbid: bool) -> Value {
    let other = json!({".": {"left": variable("context"), "attr": OTHER_RESOURCE}});
    map_tests(condition, true, &|test, helps| {
        let denies = helps == is_forbid;
        substitute(test, &|part| match attribute_use(part) {
            Some(("resource", "name" | "uri")) if !denies => Some(part.clone()),
            // Attributes that the operator gave to the other name must hold too, whichever way they pull.
            Some(("resource", _)) => Some(with_subject(part, &other)),
            _ => (denies && is_variable(part, "resource")).then(|| other.clone()),
        })
    })
}

pub(super) fn reads_arguments(expression: &Value) -> bool {
    let mut reads = uses_whole_context(expression);
    walk(expression, &mut |part| {
        reads |= attribute_use(part)
            .is_some_and(|(of, name)| of == "context" && name.starts_with(ARGUMENT_PREFIX));
    });
    reads
}

/// `attribute_use`, applied to `subject` instead.
fn with_subject(attribute_use: &Value, subject: &Value) -> Value {
    substitute(attribute_use, &|part| is_variable(part, "resource").then(|| subject.clone()))
}

/// Rebuilds `expression` with each test replaced. `helps` says whether its truth helps the policy match.
fn map_tests(expression: &Value, helps: bool, replace: &impl Fn(&Value, bool) -> Value) -> Value {
    let Some((operator, operands)) = split(expression) else { return expression.clone() };
    let operand = |name: &str, helps| map_tests(&operands[name], helps, replace);
    let constant = |name: &str| operands[name].get("Value").and_then(Value::as_bool);
    match (operator, constant("left"), constant("right")) {
        ("&&" | "||", ..) => binary(operator, operand("left", helps), operand("right", helps)),
        ("!", ..) => not(operand("arg", !helps)),
        ("!=", ..) => not(map_tests(&json!({"==": operands}), !helps, replace)),
        ("==", None, Some(right)) => binary("==", operand("left", helps == right), operands["right"].clone()),
        ("==", Some(left), None) => binary("==", operands["left"].clone(), operand("right", helps == left)),
        ("if-then-else", ..) => {
            let then = binary("&&", operand("if", helps), operand("then", helps));
            binary("||", then, binary("&&", not(operand("if", !helps)), operand("else", helps)))
        }
        _ => replace(expression, helps),
    }
}
