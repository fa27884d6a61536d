//! Describes a finished request to the observer.

use http::StatusCode;
use jiff::Timestamp;
use tollhouse_observe::{Caller, Check, Kind, Outcome, Receipt, Request, Target};
use tollhouse_policy::{Feature, Finding, Stage as Passing};
use tollhouse_wire::names::method;
use tollhouse_wire::{Frame, Limits, Message};

use super::{Record, Stage, log};

impl Record {
    /// Also gives how far the request had come.
    pub(super) fn submit(&mut self, status: StatusCode, reply: Option<&Frame>) -> (Receipt, Stage) {
        self.await_observers();
        let stage = std::mem::replace(&mut self.stage, Stage::Submitted);
        if let Some(given) = self.given_trace.take() {
            self.trace = self.endpoint.observer.trace([given]);
        }
        self.screen_trace();
        let (endpoint, audit) = (&self.endpoint, &self.endpoint.config.audit);
        if let Some(leg) = self.leg.as_mut().filter(|_| self.outcome.is_none()) {
            leg.duration = leg.started.elapsed();
        }
        let is_wanted =
            |reply: &&Frame| endpoint.observer.wants_response(audit, reply.size(), self.error_code.is_some());
        let response = reply
            .filter(is_wanted)
            .and_then(|reply| Message::parse(reply.clone().into_bytes(), Limits::NONE).ok());
        let checks: Vec<Check> = self.findings.list.iter().map(check).collect();
        let (versions, tokens) = (self.findings.versions.as_deref(), self.tokens());
        let delegation = audit
            .events
            .as_ref()
            .and_then(|events| self.caller.as_ref()?.delegation(events.max_delegation_depth));
        let token =
            self.authorization.as_ref().and_then(|given| given.to_str().ok()?.split_whitespace().last());
        let (mut target, outcome) = (self.target(), self.outcome.unwrap_or(Outcome::Cancelled));
        let scrubbed_name =
            if target.is_listed { None } else { self.scrubbed_text(Passing::Request, target.name) };
        if let Some(name) = &scrubbed_name {
            (target.name, target.own_name) = (name, name);
        }
        let detail = self.detail.as_deref().unwrap_or_default();
        let (message, scrubbed_detail) = (self.kept_message(), self.scrubbed_text(Passing::Answer, detail));
        // Our own errors quote the URI, which is recorded without the parts that may hold a key.
        let quotes_key =
            outcome == Outcome::Error && target.kind == "resource" && target.name.contains(['?', '#', '@']);
        let request = Request {
            id: self.id,
            kind: self.kind,
            started: self.started,
            duration: self.started.elapsed(),
            ended_at: Timestamp::now(),
            endpoint: endpoint.name.as_deref(),
            transport: self.transport,
            http: self.http.as_ref(),
            status: status.as_u16(),
            response_size: reply.map_or(0, Frame::size),
            caller: self.caller.as_ref().map(|caller| Caller {
                subject: &caller.subject,
                claims: &caller.claims,
                delegation: delegation.as_ref(),
            }),
            client: self.client.as_deref(),
            revision: self.revision,
            method: &self.method,
            target,
            upstream: self.upstream(),
            is_routed: self.server.is_some(),
            outcome,
            error_code: self.error_code,
            detail: if quotes_key { "" } else { scrubbed_detail.as_deref().unwrap_or(detail) },
            checks: &checks,
            tokens: &tokens,
            leg: self.leg.as_ref(),
            trace: self.trace.as_ref(),
            message: message.as_ref(),
            originals: versions.map_or([None; 2], |versions| {
                [&versions.original_request, &versions.original_answer].map(Option::as_ref)
            }),
            response: response.as_ref(),
            mask: &endpoint.mask,
            token: token.unwrap_or_default(),
            server_tokens: self.server_tokens.as_deref().map_or(&[], Vec::as_slice),
        };
        if self.is_logged {
            log::write(&request);
        }
        (endpoint.observer.observe(&request, audit, matches!(stage, Stage::LetIn(_))), stage)
    }

    fn target(&self) -> Target<'_> {
        let Some(subject) = self.subject.as_ref().filter(|subject| subject.feature != Feature::None) else {
            let kind = match &*self.method {
                method::CALL_TOOL => "tool",
                method::GET_PROMPT => "prompt",
                _ if self.named.is_empty() => "",
                _ if self.kind == Kind::Model => "model",
                _ => "resource",
            };
            return Target { kind, name: &self.named, own_name: &self.named, is_listed: false };
        };
        let kind = match subject.feature {
            Feature::Tool => "tool",
            Feature::Prompt => "prompt",
            Feature::Resource => "resource",
            Feature::Unknown | Feature::None => return Target::default(),
        };
        Target { kind, name: &subject.name, own_name: &subject.own_name, is_listed: subject.is_listed() }
    }
}

fn check(finding: &Finding) -> Check<'_> {
    Check {
        name: finding.check,
        stage: finding.stage.as_str(),
        verdict: finding.outcome.as_str(),
        is_enforced: finding.is_enforced,
        rule: finding.note.rule.as_deref().unwrap_or_default(),
        comment: finding.note.comment.as_deref().unwrap_or_default(),
        reason: finding.note.reason,
        data: finding.note.data.as_deref().unwrap_or_default(),
        buckets: &finding.note.buckets,
        alerts: finding.note.alerts,
        started: finding.started,
        duration: finding.duration,
    }
}
