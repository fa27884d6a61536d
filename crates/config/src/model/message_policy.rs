use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Mode, Selector};

/// A rule in plain language, which the models of `llm.judge` apply.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["name", "definition"]))]
pub struct MessagePolicy {
    /// What records, violations and alerts call it.
    #[schemars(length(min = 1))]
    pub name: String,
    /// A disabled policy judges nothing.
    pub enabled: bool,
    /// The rule.
    #[schemars(length(min = 1))]
    pub definition: String,
    /// What it judges.
    pub direction: Judged,
    /// Whose messages and which tools it is about. Unset: all.
    #[serde(rename = "match")]
    pub selector: Selector,
    /// Whether a violation is blocked, or only recorded.
    pub mode: Mode,
    /// Whether its violations are posted to `alerts.url`.
    pub alert: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Judged {
    /// What a user says to a model.
    UserMessage,
    /// The tool calls of a model, and those of an MCP client.
    ToolCalls,
    /// Either.
    #[default]
    Both,
}

impl Judged {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::UserMessage => "user-message",
            Self::ToolCalls => "tool-calls",
            Self::Both => "both",
        }
    }

    pub fn includes(self, other: Self) -> bool {
        self == other || self == Self::Both
    }
}

impl Default for MessagePolicy {
    fn default() -> Self {
        Self {
            name: String::new(),
            enabled: true,
            definition: String::new(),
            direction: Judged::Both,
            selector: Selector::default(),
            mode: Mode::Enforce,
            alert: false,
        }
    }
}
