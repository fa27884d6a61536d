//! An endpoint's checks, in their order.

mod admitting;
mod inspecting;
mod models;

use std::sync::Arc;
use std::time::Instant;

use tollhouse_auth::Caller;
use tollhouse_config::{Config, Diagnostic, Endpoint, Mode, Report, Severity};
use tollhouse_wire::Document;
use tollhouse_wire::names::List;

pub use self::admitting::{Admitted, Detour, Stop};
pub use self::inspecting::method_replied_to;
use crate::call::Call;
use crate::cedar::Cedar;
use crate::check::{Check, Stage};
use crate::checks::Checks;
use crate::decision_point::DecisionPoint;
use crate::finding::Finding;
use crate::fixed_arguments::FixedArguments;
use crate::guard::Guard;
use crate::limits::Limits;
use crate::may_ask::MayAsk;
use crate::messages::Jurisdiction;
use crate::selector::{Selector, Site};
use crate::step::{Heed, Role, Step};
use crate::subject::Subject;

pub struct Rules {
    /// For a client's requests. Checks that rewrite come first, so that what is authorized is what is sent.
    requests: Vec<Step>,
    /// The place among those at which a request has been authorized.
    authorized_at: usize,
    /// For all other messages.
    others: Vec<Step>,
    guards: Vec<(Step, Arc<Guard>)>,
    cedar: Option<Arc<Cedar>>,
    decision_point: Option<Arc<DecisionPoint>>,
    limits: Option<Arc<Limits>>,
    /// They come last, since they cost the most.
    messages: Option<Jurisdiction>,
    site: Arc<Site>,
    names_items: bool,
    is_personal: bool,
    has_policy: bool,
}

impl Rules {
    pub fn new(config: &Config, endpoint: &Endpoint, checks: &Checks) -> Result<Self, Report> {
        let scopes = checks.at(endpoint.name.as_ref());
        let guards: Vec<_> = scopes.clone().flat_map(|scope| scope.guards.clone()).collect();
        let limits: Vec<_> = scopes.clone().flat_map(|scope| scope.limits.clone()).collect();
        let hooks = |wanted: fn(bool) -> bool| {
            let all = scopes.clone().flat_map(|scope| &scope.hooks);
            all.filter(move |(_, may_rewrite)| wanted(*may_rewrite)).map(|(step, _)| step.clone())
        };
        let guard_steps = || guards.iter().map(|(step, _)| step.clone());
        let fixing = || Step::new(Arc::new(FixedArguments), &[Stage::Request]);
        let (mut cedar, mut decision_point, mut policy_steps) = (None, None, Vec::new());
        if let Some(policy) = &endpoint.policy {
            let mut authorizers: Vec<Arc<dyn Check>> = Vec::new();
            if policy.decision_point.is_none() || !policy.sources.is_empty() {
                let names = [Some(config.name.as_str()), endpoint.name.as_deref()];
                authorizers
                    .push(cedar.insert(Arc::new(Cedar::new(policy, names.into_iter().flatten())?)).clone());
            }
            if let Some(settings) = &policy.decision_point {
                authorizers.push(
                    decision_point
                        .insert(Arc::new(
                            DecisionPoint::new(settings, policy.group_claim.as_deref()).map_err(report_of)?,
                        ))
                        .clone(),
                );
            }
            policy_steps.extend(authorizers.into_iter().map(|check| Step {
                heed: if policy.mode == Mode::Enforce { Heed::Obeyed } else { Heed::Recorded },
                alerts_on: if policy.alert { Step::OBJECTIONS } else { &[] },
                denial_status: policy.denial_status,
                ..Step::new(check, &[Stage::Request, Stage::Question])
            }));
            // What it would say of lists changes nothing while it is only observed.
            decision_point.take_if(|_| policy.mode != Mode::Enforce);
        }

        let limits = (!limits.is_empty()).then(|| Arc::new(Limits::new(limits, checks.buckets.clone())));
        let mut requests = Vec::from_iter(limits.clone().map(|limits| Step::new(limits, &[Stage::Request])));
        requests.extend(guard_steps());
        // Hooks are shown the fixed arguments, and cannot change them.
        for hook in hooks(|may_rewrite| may_rewrite) {
            requests.extend([fixing(), hook]);
        }
        requests.push(fixing());
        requests.extend(policy_steps.clone());
        let authorized_at = requests.len();
        requests.extend(hooks(|may_rewrite| !may_rewrite));

        let may_ask = Step::new(Arc::new(MayAsk::new(config)), &[Stage::Question, Stage::Reply]);
        let others: Vec<_> =
            [may_ask].into_iter().chain(policy_steps).chain(guard_steps()).chain(hooks(|_| true)).collect();
        let names_callers = |step: Step| step.selector.is_some_and(|selector| selector.names_callers());
        Ok(Self {
            has_policy: endpoint.policy.is_some(),
            is_personal: endpoint.policy.is_some()
                || hooks(|_| true).next().is_some()
                || guard_steps().any(names_callers),
            names_items: scopes.clone().any(|scope| scope.names_items),
            messages: checks.court.clone().map(|court| Jurisdiction {
                court,
                written: scopes.clone().flat_map(|scope| scope.message_policies.clone()).collect(),
                gateway: endpoint.name.clone(),
            }),
            site: Arc::new(Site::new(config, endpoint)),
            requests,
            authorized_at,
            others,
            guards,
            cedar,
            decision_point,
            limits,
        })
    }

    /// Whether `subject` belongs in the caller's lists: whether some call on it could be admitted.
    pub fn shows(&self, caller: &Caller, subject: &Subject) -> bool {
        self.requests
            .iter()
            .all(|step| !matches!(step.heed, Heed::Obeyed) || step.check.could_pass(caller, subject))
    }

    /// Asks an outside authorizer about `subjects`, which [`Self::shows`] cannot wait for.
    pub async fn consult(&self, caller: &Caller, subjects: impl FnOnce() -> Vec<Arc<Subject>>) {
        if let Some(point) = &self.decision_point {
            Box::pin(point.consult(caller, subjects())).await;
        }
    }

    /// Differs when [`Self::consult`] has learned anything for this caller.
    pub fn edition(&self, caller: &Caller) -> u64 {
        self.decision_point.as_ref().map_or(0, |point| point.edition(caller))
    }

    /// An item of a list as the guards leave it, if they have found anything in it. Nothing, if it cannot be shown.
    pub fn clear(
        &self,
        caller: &Caller,
        (list, subject): (List, &Subject),
        definition: &Document,
        findings: &mut Vec<Finding>,
    ) -> Option<Document> {
        let mut definition = definition.clone();
        for (step, guard) in &self.guards {
            let covers =
                |selector: &Arc<Selector>| selector.covers_use(list.method(), caller, subject, &self.site);
            let started = Instant::now();
            if step.stages.contains(&Stage::Answer)
                && step.selector.as_ref().is_none_or(covers)
                && let Some((said, cleared)) = guard.clear(subject, &definition)
            {
                findings.push(step.finding(said, Stage::Answer, started));
                definition = cleared?;
            }
        }
        Some(definition)
    }

    /// `json` without what guards of `stage` would redact or block in a message of this caller's, whatever its
    /// method. It is for what is kept of a message, or goes beside it. Nothing, if there is no such text in it.
    pub fn scrub(
        &self,
        stage: Stage,
        caller: &Caller,
        subject: Option<&Subject>,
        json: &str,
    ) -> Option<String> {
        let mut scrubbed: Option<String> = None;
        for (step, guard) in self.guards.iter().filter(|(step, _)| step.stages.contains(&stage)) {
            if step.selector.as_ref().is_none_or(|selector| selector.may_cover(caller, subject, &self.site)) {
                scrubbed = guard.scrub(scrubbed.as_deref().unwrap_or(json)).or(scrubbed);
            }
        }
        scrubbed
    }

    pub fn has_guards(&self) -> bool {
        !self.guards.is_empty()
    }

    /// Whether any check may look at a message of `stage` and `method` that belongs to `call`.
    pub fn covers(&self, stage: Stage, method: &str, call: &Call) -> bool {
        self.others.iter().any(|step| step.covers(stage, method, call, &self.site))
    }

    /// Whether any check may look at messages of `stage`.
    pub fn watches(&self, stage: Stage) -> bool {
        self.others.iter().any(|step| step.role != Role::Core && step.stages.contains(&stage))
            || (stage == Stage::Request && self.limits.is_some())
    }

    pub fn has_policy(&self) -> bool {
        self.has_policy
    }

    pub fn has_hooks(&self) -> bool {
        self.others.iter().any(|step| matches!(step.role, Role::Hook | Role::Filter))
    }

    /// Whether any rule is about certain tools, prompts or resources.
    pub fn names_items(&self) -> bool {
        self.names_items || self.has_policy()
    }

    /// Whether what a caller is shown may depend on who they are.
    pub fn is_personal(&self) -> bool {
        self.is_personal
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

#[expect(clippy::needless_pass_by_value, reason = "it is made for `map_err`")]
fn report_of(cause: String) -> Report {
    let mut report = Report::default();
    report.push(Diagnostic::new(Severity::Error, &cause, None));
    report
}
