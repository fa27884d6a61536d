use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Selector;
use super::units::duration;

/// A bucket that holds `calls` tokens and fills evenly over `per`. Each request takes one.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["name", "calls", "per"]))]
pub struct RateLimit {
    /// What records and alerts call it.
    #[schemars(length(min = 1))]
    pub name: String,
    /// A disabled limit counts nothing.
    pub enabled: bool,
    /// How many requests may come at once.
    #[schemars(range(min = 1))]
    pub calls: u32,
    /// How long an empty bucket takes to fill.
    #[serde(with = "duration")]
    #[schemars(schema_with = "duration::schema")]
    pub per: Duration,
    /// Who shares a bucket.
    pub by: Sharing,
    /// The requests that it counts. Without `methods`, only `tools/call`.
    #[serde(rename = "match")]
    pub selector: Selector,
    /// How a refusal looks.
    pub refusal: LimitRefusal,
    /// What becomes of a request while the Redis in `storage.sessions` cannot count it.
    pub on_failure: WithoutStore,
    /// Whether its refusals are posted to `alerts.url`.
    pub alert: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Sharing {
    /// Each user has their own.
    #[default]
    User,
    /// There is one for everyone.
    All,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum LimitRefusal {
    /// Like any other refusal by the gateway's rules.
    #[default]
    Error,
    /// A failed tool call, as ToolHive's vMCP gives.
    ToolError,
    /// HTTP status 429, as ToolHive's proxy gives.
    HttpStatus,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum WithoutStore {
    /// It is refused.
    #[default]
    Deny,
    /// It goes on, uncounted.
    Allow,
    /// Each replica counts for itself.
    Local,
}

impl Default for RateLimit {
    fn default() -> Self {
        Self {
            name: String::new(),
            enabled: true,
            calls: 1,
            per: Duration::from_secs(1),
            by: Sharing::User,
            selector: Selector::default(),
            refusal: LimitRefusal::Error,
            on_failure: WithoutStore::Deny,
            alert: false,
        }
    }
}
