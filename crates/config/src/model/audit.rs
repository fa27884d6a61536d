use std::path::PathBuf;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::units::{duration, size};

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Audit {
    /// Whether each request gets a record in the database.
    pub enabled: bool,
    /// How much a record holds.
    pub capture: Capture,
    /// Whether an answer waits for its record.
    pub durability: Durability,
    /// How long records are kept. Unset: 90 days, or as long as the gateway that wrote them was set to.
    #[serde(deserialize_with = "duration::deserialize_some")]
    #[schemars(schema_with = "duration::schema", extend("default" = null))]
    pub retention: Option<Duration>,
    /// The most that is captured of each of the arguments, the result and the claims.
    #[serde(with = "size")]
    #[schemars(schema_with = "size::schema", extend("minimum" = 64, "maximum" = 1 << 24))]
    pub content_limit: usize,
    /// How much may wait to be written before requests are refused.
    #[serde(with = "size")]
    #[schemars(schema_with = "size::schema", extend("minimum" = 1 << 10, "maximum" = 1 << 30))]
    pub buffer: usize,
    /// Also writes a line for each request in ToolHive's event format, for log shippers.
    pub events: Option<Events>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Capture {
    /// Who called what, and how it was decided.
    Metadata,
    /// Also the arguments, the result and the caller's claims, sealed.
    Content,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Durability {
    /// Records are committed within a tenth of a second.
    Batched,
    /// No answer leaves before its record is committed.
    Strict,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Events {
    /// The file to append to. Unset: stdout.
    #[schemars(extend("format" = "new-file"))]
    pub file: Option<PathBuf>,
    /// The `component` of each event.
    pub component: String,
    /// Only these types of event are written. Unset or empty: all.
    pub types: Vec<String>,
    /// These types are not written.
    pub exclude_types: Vec<String>,
    /// Whether an event holds its request.
    pub requests: bool,
    /// Whether an event holds its response.
    pub responses: bool,
    /// A larger request or response is left out.
    #[serde(with = "size")]
    #[schemars(schema_with = "size::schema", extend("minimum" = 1, "maximum" = 1 << 30))]
    pub max_data_size: usize,
    /// Whether a JSON-RPC error with a successful HTTP status has the outcome `application_error`.
    pub application_errors: bool,
    /// How many actors of a token's `act` claim are listed.
    #[schemars(range(min = 1))]
    pub max_delegation_depth: usize,
}

impl Events {
    pub(crate) const TYPES: &[&str] = &[
        "http_request",
        "mcp_completion",
        "mcp_initialize",
        "mcp_logging",
        "mcp_notification",
        "mcp_ping",
        "mcp_prompt_get",
        "mcp_prompts_list",
        "mcp_request",
        "mcp_resource_read",
        "mcp_resources_list",
        "mcp_roots_list_changed",
        "mcp_tool_call",
        "mcp_tools_list",
        "sse_connection",
        // There are no workflows here, but existing files may name their events.
        "vmcp_workflow_completed",
        "vmcp_workflow_failed",
        "vmcp_workflow_started",
        "vmcp_workflow_step_completed",
        "vmcp_workflow_step_failed",
        "vmcp_workflow_step_skipped",
        "vmcp_workflow_step_started",
        "vmcp_workflow_timed_out",
    ];
}

impl Audit {
    pub const DEFAULT_RETENTION: Duration = Duration::from_hours(90 * 24);
}

impl Default for Audit {
    fn default() -> Self {
        Self {
            enabled: true,
            capture: Capture::Metadata,
            durability: Durability::Batched,
            retention: None,
            content_limit: 64 << 10,
            buffer: 64 << 20,
            events: None,
        }
    }
}

impl Default for Events {
    fn default() -> Self {
        Self {
            file: None,
            component: "toolhive-api".to_owned(),
            types: Vec::new(),
            exclude_types: Vec::new(),
            requests: false,
            responses: false,
            max_data_size: 1024,
            application_errors: true,
            max_delegation_depth: 10,
        }
    }
}
