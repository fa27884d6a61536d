use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::Secret;

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(tag = "type", rename_all = "snake_case", deny_unknown_fields)]
pub enum Auth {
    /// Every caller is the user who runs the gateway.
    #[default]
    Local,
    /// Every caller is `anonymous`.
    Anonymous,
    /// Callers present one of a fixed list of bearer tokens.
    Tokens {
        #[schemars(length(min = 1))]
        tokens: Vec<Token>,
    },
}

/// A bearer token and the caller it stands for.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Token {
    /// What the caller sends after `Bearer`.
    #[schemars(length(min = 1), extend("format" = "token"))]
    pub token: Secret,
    /// The caller's id: `Client::"<subject>"` in Cedar.
    #[schemars(length(min = 1))]
    pub subject: String,
    /// The caller's display name.
    pub name: Option<String>,
    /// The caller's email address.
    pub email: Option<String>,
    /// The groups that the caller belongs to.
    #[serde(default)]
    pub groups: Vec<String>,
    /// Further claims for policies to read.
    #[serde(default)]
    pub claims: Map<String, Value>,
}
