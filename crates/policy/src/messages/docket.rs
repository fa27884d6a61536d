//! Puts one text to all the policies that apply, at once.

use std::sync::Arc;
use std::time::Instant;

use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use serde_json::{Value, json};
use tollhouse_auth::Caller;
use tollhouse_config::Judged;
use tollhouse_llm::{Ruling, ToolCall, Verdict};
use uuid::Uuid;

use super::violations::Violation;
use super::{Court, MessagePolicy};
use crate::check::Stage;
use crate::finding::{Finding, Findings, Note, Outcome};

/// The policies that applied to a request when it came.
pub struct Docket {
    pub(super) court: Arc<Court>,
    pub(super) policies: Vec<Arc<MessagePolicy>>,
    pub(super) caller: Arc<Caller>,
    pub(super) decision: Uuid,
    pub(super) gateway: Option<String>,
}

pub struct Objection {
    /// A line for each policy, for the user.
    pub explanation: String,
    pub is_too_long: bool,
}

struct Case<'a> {
    direction: Judged,
    stage: Stage,
    history: &'a [String],
    target: &'a str,
    /// As a violation keeps it.
    content: Value,
}

impl Docket {
    pub fn judges(&self, direction: Judged) -> bool {
        self.about(direction).next().is_some()
    }

    /// Whether any of those is more than observed.
    pub fn enforces(&self, direction: Judged) -> bool {
        self.about(direction).any(|policy| policy.is_enforced)
    }

    pub async fn judge_text(
        &self,
        history: &[String],
        text: &str,
        findings: &mut Findings,
    ) -> Option<Objection> {
        let (direction, content) = (Judged::UserMessage, json!({"message": text}));
        let case = Case { direction, stage: Stage::Request, history, target: text, content };
        self.judge(self.about(direction).collect(), case, findings).await
    }

    /// The calls of a model's reply stand or fall together.
    pub async fn judge_calls(
        &self,
        history: &[String],
        calls: &[ToolCall],
        findings: &mut Findings,
    ) -> Option<Objection> {
        let is_due =
            |policy: &MessagePolicy| calls.iter().any(|call| policy.selector.covers_tool_called(&call.name));
        self.judge_calls_by(is_due, Stage::Answer, history, calls, findings).await
    }

    pub(super) async fn judge_calls_by(
        &self,
        is_due: impl Fn(&MessagePolicy) -> bool,
        stage: Stage,
        history: &[String],
        calls: &[ToolCall],
        findings: &mut Findings,
    ) -> Option<Objection> {
        let (direction, target) =
            (Judged::ToolCalls, calls.iter().map(ToolCall::to_string).collect::<Vec<_>>().join("\n"));
        let content =
            calls.iter().map(|call| json!({"Name": call.name, "Arguments": call.arguments})).collect();
        let policies = self.about(direction).filter(|policy| is_due(policy)).collect();
        self.judge(policies, Case { direction, stage, history, target: &target, content }, findings).await
    }

    fn about(&self, direction: Judged) -> impl Iterator<Item = &MessagePolicy> {
        self.policies.iter().map(|policy| &**policy).filter(move |policy| {
            policy.direction.includes(direction)
                && !(direction == Judged::UserMessage && policy.selector.names_items())
        })
    }

    async fn judge(
        &self,
        policies: Vec<&MessagePolicy>,
        case: Case<'_>,
        findings: &mut Findings,
    ) -> Option<Objection> {
        let (judge, started) = (&self.court.judge, Instant::now());
        let exhibit = &judge.exhibit(&self.caller.user, case.history, case.target);
        // Or each policy would store megabytes that no judge has read.
        let content = if exhibit.is_too_long() { &Value::Null } else { &case.content };
        let mut rulings = FuturesOrdered::new();
        for policy in policies {
            rulings.push_back(async move {
                let ruling = if let Some(definition) = &policy.definition {
                    judge.rule(definition, exhibit).await
                } else {
                    let verdict =
                        Verdict::Failed("unreadable", "the stored policy cannot be read".to_owned());
                    Ruling { verdict, by: "", spent: Vec::new() }
                };
                let (duration, said) = (started.elapsed(), explanation(policy, &ruling.verdict));
                // At once, since the caller may leave before the other verdicts are in.
                if let Some(explanation) = &said {
                    self.court
                        .archive
                        .keep(&Violation {
                            docket: self,
                            policy,
                            direction: case.direction,
                            explanation,
                            content,
                        })
                        .await;
                }
                (policy, ruling, duration, said)
            });
        }
        let mut lines = Vec::new();
        while let Some((policy, Ruling { verdict, by, spent }, duration, said)) = rulings.next().await {
            findings.spent.extend(spent);
            let ((outcome, note), is_enforced, stage) =
                (noted(policy, &verdict, by), policy.is_enforced, case.stage);
            findings.list.push(Finding {
                check: "message_policy",
                stage,
                outcome,
                is_enforced,
                note,
                started,
                duration,
            });
            lines.extend(said.filter(|_| is_enforced));
        }
        lines.dedup();
        (!lines.is_empty())
            .then(|| Objection { explanation: lines.join("\n"), is_too_long: exhibit.is_too_long() })
    }
}

/// The explanation stays out of the audit log and of alerts, since it may quote the message.
fn noted(policy: &MessagePolicy, verdict: &Verdict, by: &str) -> (Outcome, Note) {
    let (outcome, reason, comment) = match verdict {
        Verdict::Compliant => (Outcome::Passed, "", format!("by the {by}")),
        Verdict::Violation(_) => (Outcome::Refused, "", format!("a violation, by the {by}")),
        Verdict::TooLong => {
            (Outcome::Failed, "too_long", "it is longer than `llm.judge.max_input`".to_owned())
        }
        Verdict::Failed(reason, cause) => (Outcome::Failed, *reason, cause.clone()),
    };
    let alerts = policy.alerts && outcome != Outcome::Passed;
    (
        outcome,
        Note { rule: Some(policy.name.clone()), comment: Some(comment), reason, alerts, ..Note::default() },
    )
}

/// But for the one about length, our own sentences are Obot's.
fn explanation(policy: &MessagePolicy, verdict: &Verdict) -> Option<String> {
    let name = &policy.name;
    Some(match verdict {
        Verdict::Compliant => return None,
        Verdict::Violation(explanation) if !explanation.is_empty() => explanation.clone(),
        Verdict::TooLong => {
            "This is too long to be checked against the message policies. Send less at a time.".to_owned()
        }
        _ if policy.definition.is_none() => format!(
            "An error occurred while validating the message against the policy \"{name}\". The message has been blocked as a precaution."
        ),
        _ => format!("Your message was blocked by the \"{name}\" message policy."),
    })
}
