use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::RunConfig;

#[derive(Clone, Serialize, Deserialize)]
pub struct Workload {
    pub config: RunConfig,
    /// Where the relative paths of `config` start.
    pub folder: PathBuf,
    pub status: Status,
    /// Why it has that status.
    pub context: String,
    pub created_at: String,
    pub started_at: Option<String>,
    /// The socket of the engine that last ran it.
    pub engine: Option<PathBuf>,
    /// The system secrets that go when it does.
    pub own_secrets: Vec<String>,
    /// That of its proxy, while there is one.
    #[serde(skip)]
    pub pid: Option<i32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Starting,
    Running,
    Unhealthy,
    Unauthenticated,
    Stopping,
    Stopped,
    Error,
}

impl Workload {
    pub fn new(config: RunConfig, folder: PathBuf, own_secrets: Vec<String>) -> Self {
        Self {
            config,
            folder,
            status: Status::Stopped,
            context: String::new(),
            created_at: now(),
            started_at: None,
            engine: None,
            own_secrets,
            pid: None,
        }
    }

    pub fn set_status(&mut self, status: Status, context: &str) {
        if status == Status::Starting {
            self.started_at = Some(now());
        }
        (self.status, self.context) = (status, context.to_owned());
    }

    /// Whether its proxy takes requests.
    pub fn is_serving(&self) -> bool {
        matches!(self.status, Status::Running | Status::Unhealthy | Status::Unauthenticated)
    }
}

impl Status {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Starting => "starting",
            Self::Running => "running",
            Self::Unhealthy => "unhealthy",
            Self::Unauthenticated => "unauthenticated",
            Self::Stopping => "stopping",
            Self::Stopped => "stopped",
            Self::Error => "error",
        }
    }
}

fn now() -> String {
    format!("{:.0}", jiff::Timestamp::now())
}
