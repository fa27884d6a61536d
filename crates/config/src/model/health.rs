use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::units::duration;

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Health {
    /// How often each server is probed, by reading its lists.
    #[serde(with = "duration")]
    #[schemars(schema_with = "duration::schema")]
    pub interval: Duration,
    /// How long a probe may take.
    #[serde(with = "duration")]
    #[schemars(schema_with = "duration::schema")]
    pub timeout: Duration,
    /// After this many failed probes in a row, a server is left out of lists.
    #[schemars(range(min = 1))]
    pub unhealthy_threshold: u32,
    /// What a list does while a server is down.
    pub partial_failure: PartialFailure,
    /// Fails calls at once, and pauses the probes, for a server that keeps failing.
    pub circuit_breaker: CircuitBreaker,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum PartialFailure {
    /// It shows the other servers.
    BestEffort,
    /// It fails.
    Fail,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct CircuitBreaker {
    /// Whether there is one.
    pub enabled: bool,
    /// It opens after this many failed probes in a row.
    #[schemars(range(min = 1))]
    pub failure_threshold: u32,
    /// How long it stays open before one probe is tried.
    #[serde(with = "duration")]
    #[schemars(schema_with = "duration::schema")]
    pub timeout: Duration,
}

impl Default for Health {
    fn default() -> Self {
        Self {
            interval: Duration::from_secs(30),
            timeout: Duration::from_secs(10),
            unhealthy_threshold: 3,
            partial_failure: PartialFailure::BestEffort,
            circuit_breaker: CircuitBreaker::default(),
        }
    }
}

impl Default for CircuitBreaker {
    fn default() -> Self {
        Self { enabled: false, failure_threshold: 5, timeout: Duration::from_mins(1) }
    }
}
