//! The rules that hold for a request to the LLM proxy.

use std::sync::Arc;
use std::time::Instant;

use tollhouse_auth::Caller;
use tollhouse_wire::names::method;
use uuid::Uuid;

use super::Rules;
use crate::check::{Stage, Verdict};
use crate::finding::Findings;
use crate::messages::Docket;
use crate::refusal::Refusal;
use crate::selector::Selector;
use crate::step::Step;

impl Rules {
    pub async fn charge_model(
        &self,
        method: &str,
        caller: &Caller,
        findings: &mut Findings,
    ) -> Result<(), Box<Refusal>> {
        let (Some(limits), started) = (&self.limits, Instant::now()) else { return Ok(()) };
        let Some(mut judgement) = limits.charge_model(method, caller, &self.site).await else {
            return Ok(());
        };
        findings.list.push(Step::new(limits.clone(), &[]).finding(
            judgement.take_note(),
            Stage::Request,
            started,
        ));
        match judgement.verdict {
            Verdict::Refuse(refusal) | Verdict::Fail(refusal) => Err(refusal),
            _ => Ok(()),
        }
    }

    /// The message policies that apply, if any do. `decision` is the id of the request's record.
    pub fn docket(&self, method: &str, caller: &Arc<Caller>, decision: Uuid) -> Option<Docket> {
        // A provider may take a path that we do not know for any that we do.
        let methods = if method == method::LLM_OTHER { &method::LLM[..] } else { &[method] };
        let covers = |it: &Selector| methods.iter().any(|method| it.covers_model(method, caller, &self.site));
        self.messages.as_ref()?.docket(caller, decision, &self.site, covers)
    }
}
