use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::units::{duration, size};

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// The largest message in either direction, such as `16MiB`.
    #[serde(with = "size")]
    #[schemars(schema_with = "size::schema", extend("minimum" = 1 << 10, "maximum" = 1 << 30))]
    pub message: usize,
    /// How deeply the JSON of a message may nest.
    #[schemars(range(min = 8, max = 512))]
    pub nesting: usize,
    /// How many client sessions may be open at once.
    #[schemars(range(min = 1))]
    pub sessions: usize,
    /// How long an unused session stays open.
    #[serde(with = "duration")]
    #[schemars(schema_with = "duration::schema")]
    pub session_idle: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self { message: 16 << 20, nesting: 128, sessions: 100_000, session_idle: Duration::from_mins(30) }
    }
}
