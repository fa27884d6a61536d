//! The record of one request. It is written when dropped, so a request that is abandoned has one too.

use std::sync::Arc;
use std::time::Instant;

use tollhouse_auth::Caller;
use tollhouse_policy::{Feature, Finding, Outcome, Subject};
use tollhouse_upstream::Answered;
use tollhouse_wire::Json;
use uuid::Uuid;

use crate::answer::Answer;
use crate::asker::Visitor;
use crate::endpoint::Endpoint;

/// The `tracing` target of the one event that each request gets.
pub const CALL_LOG_TARGET: &str = "call";

const LONGEST_NAME: usize = 200;

pub(crate) struct Record {
    /// A refusal carries it as `data.decision`.
    pub(crate) id: Uuid,
    pub(crate) method: String,
    pub(crate) subject: Option<Arc<Subject>>,
    pub(crate) findings: Vec<Finding>,
    endpoint: Arc<Endpoint>,
    caller: Arc<Caller>,
    started: Instant,
    outcome: &'static str,
    detail: Option<String>,
}

impl Record {
    pub(crate) fn new(visitor: &Visitor, method: &str) -> Self {
        Self {
            id: Uuid::now_v7(),
            method: shortened(method).to_owned(),
            subject: None,
            findings: Vec::new(),
            endpoint: visitor.endpoint.clone(),
            caller: visitor.caller.clone(),
            started: Instant::now(),
            outcome: "cancelled",
            detail: None,
        }
    }

    /// A server's own error text is left out, since it may quote the arguments.
    pub(crate) fn conclude(&mut self, answer: &Answer) {
        (self.outcome, self.detail) = match answer {
            Answer::Relayed(Answered { message, .. }) => match message.error() {
                Some(error) => ("error", Some(format!("the server answered with error {}", error.code))),
                None if message.result().get("isError").and_then(Json::as_bool) == Some(true) => {
                    ("tool_error", None)
                }
                None if message
                    .result()
                    .string("resultType")
                    .is_some_and(|kind| kind == "input_required") =>
                {
                    ("asking", None)
                }
                None => ("ok", None),
            },
            Answer::Listed { .. } | Answer::Own(_) => ("ok", None),
            Answer::InputRequired { .. } => ("asking", None),
            Answer::Refused(_) => ("denied", None),
            Answer::Failed { failure, .. } => ("failed", Some(failure.to_string())),
            Answer::Error(error) => ("error", Some(error.message.clone())),
        };
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        let is_objection = |finding: &&Finding| matches!(finding.outcome, Outcome::Refused | Outcome::Failed);
        let objection = self.findings.iter().rfind(is_objection);
        let deciding = objection.or(self.findings.last());
        let subject = self.subject.as_deref().filter(|subject| subject.feature != Feature::Unknown);
        tracing::info!(
            target: CALL_LOG_TARGET,
            endpoint = self.endpoint.name,
            user = self.caller.subject,
            method = self.method,
            name = subject.map(|subject| shortened(loggable_name(subject))),
            server = subject.map(|subject| subject.server.as_str()).filter(|server| !server.is_empty()),
            outcome = self.outcome,
            duration_us = u64::try_from(self.started.elapsed().as_micros()).unwrap_or(u64::MAX),
            check = deciding.map(|finding| finding.check),
            rule = deciding.and_then(|finding| finding.rule.as_deref()),
            would_deny = objection.filter(|finding| !finding.is_enforced).map(|_| true),
            detail = self.detail.as_deref().or(objection.and_then(|finding| finding.comment.as_deref())),
            decision = &*self.id.hyphenated().encode_lower(&mut Uuid::encode_buffer()),
        );
    }
}

/// A URI's query may hold a key.
fn loggable_name(subject: &Subject) -> &str {
    match subject.name.split_once('?') {
        Some((address, _)) if subject.feature == Feature::Resource => address,
        _ => &subject.name,
    }
}

fn shortened(text: &str) -> &str {
    &text[..text.floor_char_boundary(LONGEST_NAME)]
}
