//! What the checks leave for the record.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::JoinHandle;
use tollhouse_llm::Spent;
use tollhouse_wire::Message;

use crate::check::Stage;

#[derive(Debug, Default)]
pub struct Findings {
    pub list: Vec<Finding>,
    /// Those of hooks that are only observed, and so are not waited for.
    pub pending: Vec<JoinHandle<Finding>>,
    pub versions: Option<Box<Versions>>,
    /// The judge's tokens.
    pub spent: Vec<Spent>,
}

/// None of them holds what a guard took out, or an argument that the operator fixed.
#[derive(Debug, Default)]
pub struct Versions {
    /// As the checks left it, if they changed it.
    pub request: Option<Message>,
    /// As they were before a hook changed or withheld them.
    pub original_request: Option<Message>,
    pub original_answer: Option<Message>,
}

/// What one check said of one message.
#[derive(Debug, Clone)]
pub struct Finding {
    pub check: &'static str,
    pub stage: Stage,
    pub outcome: Outcome,
    /// False in observe mode.
    pub is_enforced: bool,
    pub note: Note,
    pub started: Instant,
    pub duration: Duration,
}

/// For the operator. The caller does not see it.
#[derive(Debug, Clone, Default)]
pub struct Note {
    /// The rule within the check that decided.
    pub rule: Option<Arc<str>>,
    pub comment: Option<String>,
    /// One of a few words, for why a hook or a judge gave no verdict or a limit could not count.
    pub reason: &'static str,
    /// The text of a JSON object that a hook wants on the record.
    pub data: Option<String>,
    /// The kinds of the buckets that were charged, or the kind of the one that was empty.
    pub buckets: Vec<&'static str>,
    /// Whether the operator wants to be told of it.
    pub alerts: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Passed,
    Warned,
    Rewrote,
    Refused,
    Failed,
    FailedOpen,
}

impl Findings {
    pub(crate) fn versions(&mut self) -> &mut Versions {
        self.versions.get_or_insert_default()
    }
}

impl Outcome {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Passed => "pass",
            Self::Warned => "warn",
            Self::Rewrote => "rewrite",
            Self::Refused => "refuse",
            Self::Failed => "fail",
            Self::FailedOpen => "fail_open",
        }
    }
}
