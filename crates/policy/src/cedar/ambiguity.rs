//! Refuses arguments that a rule would read in one way and a server in another.
//!
//! Some servers ignore the case of a name, and many turn `"7"` into 7 or `1` into true, while for Cedar those
//! are simply unequal.

use serde_json::Value;
use tollhouse_wire::{Json, Object, looks_alike};

use super::numbers::AS_DECIMAL;
use super::rule::Rule;
use super::syntax::{attribute_use, split};
use super::variant::ARGUMENT_PREFIX;
use crate::subject::Subject;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum JsonType {
    Boolean,
    Number,
    String,
    Structure,
}

/// The arguments that could change a decision.
pub(super) struct DecidingArguments(Vec<Deciding>);

struct Deciding {
    name: String,
    /// The types that the tool's schema gives it.
    declared: Vec<JsonType>,
    /// The types that rules compare it with, which stand in where the schema gives none.
    compared: Vec<JsonType>,
}

impl DecidingArguments {
    pub(super) fn new<'a>(rules: impl Iterator<Item = &'a Rule>, subject: &Subject) -> Self {
        let rules: Vec<&Rule> = rules.collect();
        let properties =
            subject.definition.as_ref().and_then(|tool| tool.json().get("inputSchema")?.get("properties"));
        let deciding = rules.iter().flat_map(|rule| rule.argument_names()).map(|name| {
            let compared = rules.iter().flat_map(|rule| &rule.argument_types).filter(|(of, _)| of == name);
            Deciding {
                name: name.to_owned(),
                declared: properties
                    .and_then(|properties| types_declared(properties.get(name)?))
                    .unwrap_or_default(),
                compared: compared.map(|(_, kind)| *kind).collect(),
            }
        });
        Self(deciding.collect())
    }

    /// The sentence to refuse the call with, if it must be.
    pub(super) fn ambiguity(&self, arguments: &Object) -> Option<String> {
        arguments.iter().find_map(|(key, value)| {
            let Some(deciding) = self.0.iter().find(|deciding| deciding.name == key) else {
                let name = &self.0.iter().find(|deciding| looks_alike(&key, &deciding.name))?.name;
                return Some(format!("The argument {key:.80?} could be mistaken for {name:?}. Spell it exactly, and send it once."));
            };
            let given = JsonType::of(value)?;
            let expected = match deciding.declared.as_slice() {
                [] if given != JsonType::Structure => &deciding.compared,
                declared => declared,
            };
            let wanted = expected.first().filter(|_| !expected.contains(&given))?.in_words();
            Some(format!("The policy could not be evaluated: the argument {key:?} must be {wanted}. Send it as one."))
        })
    }
}

impl JsonType {
    /// Nothing, for null.
    fn of(value: Json) -> Option<Self> {
        match value.text().bytes().next()? {
            b'n' => None,
            b't' | b'f' => Some(Self::Boolean),
            b'"' => Some(Self::String),
            b'{' | b'[' => Some(Self::Structure),
            _ => Some(Self::Number),
        }
    }

    fn in_words(self) -> &'static str {
        match self {
            Self::Boolean => "true or false",
            Self::Number => "a number",
            Self::String => "a string",
            Self::Structure => "a list or an object",
        }
    }
}

/// For a test of an argument against literals, the argument's name with the type of each.
pub(super) fn types_compared(test: &Value) -> Vec<(String, JsonType)> {
    let Some(("==" | "!=" | "contains", operands)) = split(test) else { return Vec::new() };
    let mut found = Vec::new();
    for (one, other) in [(&operands["left"], &operands["right"]), (&operands["right"], &operands["left"])] {
        let Some(("context", name)) = attribute_use(one).filter(|_| one.get(".").is_some()) else { continue };
        let Some(name) = name.trim_end_matches(AS_DECIMAL).strip_prefix(ARGUMENT_PREFIX) else { continue };
        let literals = other["Set"].as_array().map_or(std::slice::from_ref(other), Vec::as_slice);
        found.extend(literals.iter().filter_map(|literal| {
            let kind = match split(literal)? {
                ("Value", Value::Bool(_)) => JsonType::Boolean,
                ("Value", Value::String(_)) => JsonType::String,
                ("Value", Value::Number(_)) | ("decimal" | "neg", _) => JsonType::Number,
                _ => return None,
            };
            Some((name.to_owned(), kind))
        }));
    }
    found
}

/// Nothing, if the schema leaves the type open.
fn types_declared(schema: Json) -> Option<Vec<JsonType>> {
    let schema = schema.as_object()?;
    let names: Vec<_> =
        schema.string("type").into_iter().chain(schema.items("type").filter_map(Json::as_str)).collect();
    if names.is_empty() {
        let choices: Option<Vec<_>> =
            schema.items("anyOf").chain(schema.items("oneOf")).map(types_declared).collect();
        return choices.filter(|choices| !choices.is_empty()).map(|choices| choices.concat());
    }
    let kinds = names.iter().filter_map(|name| match &**name {
        "boolean" => Some(JsonType::Boolean),
        "integer" | "number" => Some(JsonType::Number),
        "string" => Some(JsonType::String),
        "array" | "object" => Some(JsonType::Structure),
        _ => None,
    });
    Some(kinds.collect())
}
