//! Parsing and editing each format. An edit may be wrong in a strange layout: its caller checks the result.

mod inline;
mod json;
mod lines;
mod toml;
mod yaml;

use serde_json::Value;

use crate::Problem;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Format {
    Json,
    Toml,
    Yaml,
}

#[derive(Clone, Copy)]
pub(crate) enum Step<'a> {
    Key(&'a str),
    Index(usize),
}

/// A change to one member of the collection at `parent`.
pub(crate) struct Change<'a> {
    pub(crate) parent: &'a [Step<'a>],
    pub(crate) member: Step<'a>,
    /// `None` removes the member.
    pub(crate) value: Option<&'a Value>,
}

impl Format {
    /// A text without a value is an empty map. No key in `section` may be repeated.
    pub(crate) fn parse(self, text: &str, section: &str) -> Result<Value, Problem> {
        match self {
            Self::Json => json::parse(text, section),
            Self::Toml => toml::parse(text),
            Self::Yaml => yaml::parse(text),
        }
    }

    /// Every line of `text` ends in a line feed.
    pub(crate) fn edit(self, text: &str, change: &Change) -> Option<String> {
        match self {
            Self::Json => json::edit(text, change),
            Self::Toml => toml::edit(text, change),
            Self::Yaml => yaml::edit(text, change),
        }
    }
}

impl<'a> Step<'a> {
    fn key(self) -> Option<&'a str> {
        match self {
            Self::Key(key) => Some(key),
            Self::Index(_) => None,
        }
    }
}
