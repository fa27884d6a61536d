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
    /// How many sessions that were opened on other replicas a replica keeps at hand.
    #[schemars(range(min = 1))]
    pub session_cache: usize,
    /// How long an unused session stays open.
    #[serde(with = "duration")]
    #[schemars(schema_with = "duration::schema")]
    pub session_idle: Duration,
    /// How many calls and tasks of session-era servers may wait for a stateless client to come back.
    #[schemars(range(min = 1))]
    pub parked_calls: usize,
    /// How long a client has to answer a server's question.
    #[serde(with = "duration")]
    #[schemars(schema_with = "duration::schema")]
    pub question_timeout: Duration,
    /// How long calls in flight may take to finish after SIGTERM.
    #[serde(with = "duration")]
    #[schemars(schema_with = "duration::schema")]
    pub drain_timeout: Duration,
    /// How long after SIGTERM a replica still takes connections, so that its balancer can notice `/readyz`.
    #[serde(with = "duration")]
    #[schemars(schema_with = "duration::schema")]
    pub drain_notice: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            message: 16 << 20,
            nesting: 128,
            sessions: 100_000,
            session_cache: 100_000,
            session_idle: Duration::from_mins(30),
            parked_calls: 1000,
            question_timeout: Duration::from_mins(10),
            drain_timeout: Duration::from_secs(25),
            drain_notice: Duration::from_secs(2),
        }
    }
}
