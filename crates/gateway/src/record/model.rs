//! The record of a request to the LLM proxy. It has none of the content.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue};
use tollhouse_auth::Caller;
use tollhouse_llm::{Provider, Usage};
use tollhouse_observe::{Http, Kind, Outcome, Tokens};
use tollhouse_wire::Json;

use super::{Record, ServerLabel, kept, trace_in};
use crate::endpoint::Endpoint;

impl Record {
    pub(crate) fn of_model(
        endpoint: &Arc<Endpoint>,
        http: Http,
        headers: &HeaderMap,
        method: &str,
    ) -> Box<Self> {
        let mut record = Self::new(endpoint, "http", None);
        (record.kind, record.method, record.is_logged) = (Kind::Model, method.to_owned(), true);
        (record.http, record.given_trace) = (Some(http), Some(trace_in(headers)));
        record.server = Some((Arc::new(ServerLabel::default()), "http"));
        record
    }

    pub(crate) fn note_provider(&mut self, provider: &Provider) {
        self.server = Some((Arc::new(ServerLabel::of_provider(provider)), "http"));
    }

    pub(crate) fn note_model(&mut self, model: &str) {
        self.named = kept(model).into();
    }

    /// False if the request must not be handled, because it might get no record.
    pub(crate) fn let_caller_in(&mut self, caller: &Arc<Caller>, authorization: Option<HeaderValue>) -> bool {
        self.caller = Some(caller.clone());
        self.authorization = authorization.filter(|_| self.endpoint.authenticator.needs_token());
        self.let_in(Some(Json::NULL)).is_ok()
    }

    /// A denial stands, whatever comes of the request after it.
    pub(crate) fn note_outcome(&mut self, outcome: Outcome, detail: &str) {
        if !self.is_denied() {
            (self.outcome, self.detail) = (Some(outcome), Some(kept(detail).to_owned()));
        }
    }

    pub(super) fn tokens(&self) -> Vec<Tokens<'_>> {
        let count = |provider, model, Usage { input, output }, is_of_judge| Tokens {
            provider,
            model,
            input,
            output,
            is_of_judge,
        };
        let own = (self.usage != Usage::default())
            .then(|| count(self.upstream().name, &self.named, self.usage, false));
        let judged =
            self.findings.spent.iter().map(|spent| count(&spent.provider, &spent.model, spent.usage, true));
        own.into_iter().chain(judged).collect()
    }
}
