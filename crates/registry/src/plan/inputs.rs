//! Fills in what an entry leaves to its user.

use serde_json::Value;
use tollhouse_config::is_header_name;

use super::package::is_word;
use super::{Unrunnable, Wishes};
use crate::format::{items, text};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Question {
    pub name: String,
    pub description: String,
    pub choices: Vec<String>,
    pub is_secret: bool,
    /// The user has answered it.
    pub is_given: bool,
    /// It is required, and has no value.
    pub is_missing: bool,
    /// The variable or header that it goes into. Whoever sets that need not answer.
    pub goes_into: Option<String>,
}

/// A variable or a header.
#[derive(Clone, PartialEq, Eq)]
pub struct Setting {
    pub name: String,
    pub value: String,
    pub is_secret: bool,
}

impl std::fmt::Debug for Setting {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}={}", self.name, if self.is_secret { "[hidden]" } else { &self.value })
    }
}

#[derive(Clone, Copy)]
pub(super) enum Carrier {
    Variable,
    Header,
}

pub(super) struct Form<'a> {
    pub(super) wishes: &'a Wishes,
    pub(super) questions: Vec<Question>,
    pub(super) notes: Vec<String>,
    /// The bytes that answers may still take. A template may name a long default many times.
    room: usize,
}

/// An input's values: none while it is unanswered, and several only if it is repeated.
#[derive(Default)]
pub(super) struct Filled {
    pub(super) values: Vec<String>,
    pub(super) is_secret: bool,
}

impl<'a> Form<'a> {
    pub(super) fn new(wishes: &'a Wishes) -> Self {
        Self { wishes, questions: Vec::new(), notes: Vec::new(), room: 1 << 20 }
    }

    /// Those of `list` that have a value and that the user does not set.
    pub(super) fn settings(&mut self, list: &Value, carrier: Carrier) -> Result<Vec<Setting>, Unrunnable> {
        let mut settings = Vec::new();
        for input in items(list) {
            settings.extend(self.setting(input, carrier)?);
        }
        Ok(settings)
    }

    pub(super) fn setting(&mut self, input: &Value, carrier: Carrier) -> Result<Option<Setting>, Unrunnable> {
        let name = input["name"].as_str().unwrap_or_default();
        let (is_name, is_supplied) = match carrier {
            Carrier::Variable => (
                is_word(name.trim_start_matches('_'), "_.-"),
                self.wishes.variables.iter().any(|own| own == name),
            ),
            Carrier::Header => {
                (is_header_name(name), self.wishes.headers.iter().any(|own| own.eq_ignore_ascii_case(name)))
            }
        };
        if !is_name {
            self.notes.push(format!(
                "`{name}` is not set, since that is no name for a variable or header of a server's"
            ));
            return Ok(None);
        }
        let first = self.questions.len();
        let Filled { mut values, is_secret } = self.fill(input, name)?;
        for question in &mut self.questions[first..] {
            question.goes_into = Some(name.to_owned());
            question.is_missing &= !is_supplied;
        }
        Ok(values.pop().filter(|_| !is_supplied).map(|value| Setting {
            name: name.to_owned(),
            value,
            is_secret,
        }))
    }

    /// A `value` is fixed, apart from its variables. Otherwise the user answers to `name`, or else its default holds.
    pub(super) fn fill(&mut self, input: &Value, name: &str) -> Result<Filled, Unrunnable> {
        let first = self.questions.len();
        let mut filled = match text(&input["value"]) {
            Some(template) => self.expand(template, &input["variables"], input["isRequired"] == true)?,
            None => self.answer(input, name, false)?,
        };
        if input["isSecret"] == true {
            filled.is_secret = true;
            for question in &mut self.questions[first..] {
                question.is_secret = true;
            }
        }
        if input["isRepeated"] != true
            && !input["value"].as_str().is_some_and(|template| template.contains("|into"))
        {
            filled.values.drain(..filled.values.len().saturating_sub(1));
        }
        if filled.values.iter().any(|value| value.contains('\0')) {
            return Err(Unrunnable::Other(format!("`{name}` holds a NUL character")));
        }
        Ok(filled)
    }

    /// In one pass, so that a value is never read as a template.
    pub(super) fn expand(
        &mut self,
        template: &str,
        variables: &Value,
        is_required: bool,
    ) -> Result<Filled, Unrunnable> {
        let (mut whole, mut rest) = (Filled { values: vec![String::new()], is_secret: false }, template);
        while let Some(start) = rest.find('{') {
            let (before, from) = rest.split_at(start);
            let (name, length) = placeholder(from, variables).unwrap_or(("", 1));
            let part = if name.is_empty() {
                Filled { values: vec!["{".to_owned()], is_secret: false }
            } else {
                self.answer(&variables[name], name, is_required)?
            };
            whole.append(before, &part);
            rest = &from[length..];
        }
        whole.values.iter_mut().for_each(|value| value.push_str(rest));
        Ok(whole)
    }

    fn answer(&mut self, input: &Value, name: &str, is_needed: bool) -> Result<Filled, Unrunnable> {
        let is_meant = |given: &str| {
            [name, text(&input["valueHint"]).unwrap_or(name)]
                .iter()
                .any(|name| name.trim_start_matches('-') == given.trim_start_matches('-'))
        };
        let is_secret =
            input["isSecret"] == true || self.wishes.secrets.iter().any(|secret| is_meant(secret));
        let size = input.to_string().len() + 256;
        self.room = self
            .room
            .checked_sub(size)
            .ok_or_else(|| Unrunnable::Other("its inputs are too many or too long".to_owned()))?;
        if let Some(fixed) = text(&input["value"]) {
            return Ok(Filled { values: vec![fixed.to_owned()], is_secret });
        }
        let given = self.wishes.inputs.iter().filter(|(given, value)| is_meant(given) && !value.is_empty());
        let mut values: Vec<String> = given.map(|(_, value)| value.clone()).collect();
        let choices: Vec<String> =
            items(&input["choices"]).iter().filter_map(text).map(str::to_owned).collect();
        for value in &values {
            let wanted = match input["format"].as_str() {
                _ if !choices.is_empty() && !choices.contains(value) => {
                    format!("one of: {}", choices.join(", "))
                }
                Some("number") if value.parse::<f64>().is_err() => "a number".to_owned(),
                Some("boolean") if value.parse::<bool>().is_err() => "`true` or `false`".to_owned(),
                _ => continue,
            };
            return Err(Unrunnable::Other(format!("`{name}` must be {wanted}")));
        }
        let is_given = !values.is_empty();
        if !is_given {
            values.extend(text(&input["default"]).map(str::to_owned));
        }
        let is_required = is_needed || input["isRequired"] == true;
        self.questions.push(Question {
            name: name.trim_start_matches('-').to_owned(),
            description: text(&input["description"])
                .or(text(&input["placeholder"]))
                .unwrap_or_default()
                .to_owned(),
            choices,
            is_secret,
            is_given,
            is_missing: is_required && values.is_empty(),
            goes_into: None,
        });
        Ok(Filled { values, is_secret })
    }
}

impl Filled {
    /// The first values go together, then the second ones, and so on. The last of the fewer is used again.
    fn append(&mut self, text: &str, other: &Self) {
        let count = if self.values.is_empty() || other.values.is_empty() {
            0
        } else {
            self.values.len().max(other.values.len())
        };
        self.values.resize(
            count,
            self.values.last().filter(|_| count > self.values.len()).cloned().unwrap_or_default(),
        );
        for (index, value) in self.values.iter_mut().enumerate() {
            value.extend([text, &other.values[index.min(other.values.len() - 1)]]);
        }
        self.is_secret |= other.is_secret;
    }
}

/// The variable that `text` begins with, and its length there. Docker's catalog adds filters and second braces, and
/// does not always declare those variables.
fn placeholder<'a>(text: &'a str, variables: &Value) -> Option<(&'a str, usize)> {
    let braces = if text.starts_with("{{") { 2 } else { 1 };
    let inside = text[braces..].get(..text[braces..].find(['{', '}'])?)?;
    let name = inside.split('|').next()?;
    let is_dockers = inside.contains("|volume") || (braces == 2 && name.contains('.') && !name.contains(' '));
    let is_known = variables.get(name).is_some() || is_dockers;
    (is_known && text[braces + inside.len()..].starts_with(&"}}"[..braces]))
        .then_some((name, inside.len() + 2 * braces))
}
