//! Small value types, and markers that give a list item or map value its schema `format`.

use std::borrow::Cow;
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;
use wildmatch::WildMatch;

/// Text that must not be printed.
#[derive(Clone, PartialEq, Eq, Deserialize, JsonSchema)]
#[schemars(description = "", extend("writeOnly" = true))]
pub struct Secret(String);

impl Secret {
    pub fn new(value: impl Into<String>) -> Self {
        Self(value.into())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// A pattern in which `*` stands for any text and `?` for one character.
#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(from = "String")]
#[schemars(with = "String")]
pub struct Glob(WildMatch);

impl Glob {
    pub fn new(pattern: &str) -> Self {
        Self(WildMatch::new(pattern))
    }

    pub fn matches(&self, name: &str) -> bool {
        self.0.matches(name)
    }

    /// Whether it is this very name, and no pattern.
    pub fn spells(&self, name: &str) -> bool {
        self.0.pattern_chars().iter().copied().eq(name.chars())
    }
}

impl From<String> for Glob {
    fn from(pattern: String) -> Self {
        Self::new(&pattern)
    }
}

impl fmt::Display for Glob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.pattern())
    }
}

impl fmt::Debug for Glob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Glob").field(&self.0.pattern()).finish()
    }
}

macro_rules! schema_markers {
    ($($name:ident => $schema:tt,)*) => {$(
        pub(super) enum $name {}

        impl JsonSchema for $name {
            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }
    )*};
}

schema_markers! {
    File => {"type": "string", "format": "file"},
    HeaderName => {"type": "string", "format": "header"},
    Requirement => {"type": "string", "format": "requirement"},
    UrlPath => {"type": "string", "format": "url-path"},
    Scope => {"type": "string", "format": "scope"},
    Host => {"type": "string", "format": "host"},
    Origin => {"type": "string", "format": "origin"},
    SessionStoreText => {"type": "string", "format": "session-store", "writeOnly": true},
    StorageKey => {"type": "string", "format": "key", "writeOnly": true},
    // Any value. The model gets its JSON text, so that numbers keep every digit.
    JsonText => {"format": "json"},
}
