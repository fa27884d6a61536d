//! Runs an endpoint's checks in order. Observe mode and the record of verdicts are written here, once.

use std::sync::Arc;

use tollhouse_auth::Caller;
use tollhouse_config::{Endpoint, Mode, Report};

use crate::cedar::Cedar;
use crate::check::{Call, Check, Verdict};
use crate::fixed_arguments::FixedArguments;
use crate::subject::Subject;

pub struct Rules {
    /// Checks that rewrite come first, so that what is authorized is what is sent.
    steps: Vec<Step>,
    cedar: Option<Arc<Cedar>>,
}

struct Step {
    check: Arc<dyn Check>,
    mode: Mode,
    denial_status: u16,
}

/// A call that passed every check. Only [`Rules::admit`] makes one, and only one can be sent to a server.
#[derive(Debug)]
pub struct Admitted(Call);

#[derive(Debug)]
pub struct Refusal {
    /// A sentence that a model can act on. It gives away nothing about the rule.
    pub message: String,
    pub http_status: u16,
}

/// What one check said, for the record.
#[derive(Debug, Clone)]
pub struct Finding {
    pub check: &'static str,
    pub outcome: Outcome,
    /// False in observe mode.
    pub is_enforced: bool,
    pub rule: Option<Arc<str>>,
    pub comment: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Passed,
    Rewrote,
    Refused,
    Failed,
}

impl Rules {
    /// `gateway` is the name that Cedar knows as `MCP::"…"`.
    pub fn new(gateway: &str, endpoint: &Endpoint) -> Result<Self, Report> {
        let mut steps =
            vec![Step { check: Arc::new(FixedArguments), mode: Mode::Enforce, denial_status: 200 }];
        let mut cedar = None;
        if let Some(policy) = &endpoint.policy {
            let names = [Some(gateway), endpoint.name.as_deref()];
            let check = cedar.insert(Arc::new(Cedar::new(policy, names.into_iter().flatten())?)).clone();
            steps.push(Step { check, mode: policy.mode, denial_status: policy.denial_status });
        }
        Ok(Self { steps, cedar })
    }

    /// Adds to `findings` what each check had to say.
    pub async fn admit(&self, mut call: Call, findings: &mut Vec<Finding>) -> Result<Admitted, Refusal> {
        for step in &self.steps {
            let judgement = step.check.judge(&call).await;
            let is_enforced = step.mode == Mode::Enforce;
            let (outcome, refusal) = match judgement.verdict {
                Verdict::Pass if judgement.rule.is_none() => continue,
                Verdict::Pass => (Outcome::Passed, None),
                Verdict::Rewrite(message) => {
                    if is_enforced {
                        call.message = *message;
                    }
                    (Outcome::Rewrote, None)
                }
                Verdict::Refuse(message) => (Outcome::Refused, Some(message)),
                Verdict::Fail(message) => (Outcome::Failed, Some(message)),
            };
            let (check, rule, comment) = (step.check.name(), judgement.rule, judgement.comment);
            findings.push(Finding { check, outcome, is_enforced, rule, comment });
            if let Some(message) = refusal.filter(|_| is_enforced) {
                return Err(Refusal { message, http_status: step.denial_status });
            }
        }
        Ok(Admitted(call))
    }

    /// Whether `subject` belongs in the caller's lists: whether some call on it could be admitted.
    pub fn shows(&self, caller: &Caller, subject: &Subject) -> bool {
        self.steps.iter().all(|step| step.mode == Mode::Observe || step.check.could_pass(caller, subject))
    }

    pub fn has_policy(&self) -> bool {
        self.cedar.is_some()
    }

    /// URIs that the policy's permits mention. A resource template is shown if one that fits it is allowed.
    pub fn sample_uris(&self) -> impl Iterator<Item = &str> {
        self.cedar.iter().flat_map(|cedar| cedar.sample_uris())
    }

    /// The tools that permits name in their scope, each with the rule's name.
    pub fn permitted_tools(&self) -> impl Iterator<Item = (&str, &str)> {
        self.cedar.iter().flat_map(|cedar| cedar.permitted_tools())
    }
}

impl Admitted {
    pub fn call(&self) -> &Call {
        &self.0
    }
}
