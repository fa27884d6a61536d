//! The proxy's own errors, in a form that the makers' SDKs show.

use http::header::RETRY_AFTER;
use http::{HeaderName, HeaderValue, StatusCode};
use tollhouse_config::Llm;
use tollhouse_llm::{Failure, Provider, Unreadable, error_body};
use tollhouse_observe::Outcome;
use tollhouse_policy::Refusal;

use crate::http::response::{self, Response};
use crate::record::Record;

pub(super) const WITHHELD: &str = "The audit log cannot be written, so the reply is withheld.";

pub(super) struct Problem {
    pub(super) status: StatusCode,
    pub(super) message: String,
    /// Nothing, if the record has it already.
    pub(super) outcome: Option<Outcome>,
    /// For the record, if the caller is not to know it.
    pub(super) detail: Option<String>,
    pub(super) header: Option<Box<(HeaderName, HeaderValue)>>,
}

impl Problem {
    pub(super) fn new(status: StatusCode, outcome: Outcome, message: impl Into<String>) -> Self {
        Self { status, message: message.into(), outcome: Some(outcome), detail: None, header: None }
    }

    pub(super) fn denied(status: StatusCode, message: impl Into<String>) -> Self {
        Self::new(status, Outcome::Denied, message)
    }

    pub(super) fn unavailable(cause: &str) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, Outcome::Failed, format!("{cause} Try again later."))
    }

    pub(super) fn not_found(llm: &Llm) -> Self {
        let served = llm.providers.iter().filter(|(_, provider)| provider.proxy);
        let paths: Vec<String> = served.map(|(name, _)| format!("/llm/{name}")).collect();
        Self::new(
            StatusCode::NOT_FOUND,
            Outcome::Error,
            format!("There is no such provider. There is: {}", paths.join(", ")),
        )
    }

    pub(super) fn of_limit(refusal: &Refusal) -> Self {
        let status = if refusal.retry_after.is_some() {
            StatusCode::TOO_MANY_REQUESTS
        } else {
            StatusCode::SERVICE_UNAVAILABLE
        };
        Self {
            header: refusal.retry_after.map(|seconds| Box::new((RETRY_AFTER, seconds.into()))),
            ..Self::denied(status, &refusal.message)
        }
    }

    pub(super) fn of_provider(provider: &Provider, failure: &Failure) -> Self {
        let (status, said) = match failure {
            Failure::Silent(_) => (StatusCode::GATEWAY_TIMEOUT, "did not answer in time"),
            Failure::TooLarge => {
                (StatusCode::BAD_GATEWAY, "sent a reply that is larger than `limits.message`")
            }
            Failure::Compressed => {
                (StatusCode::BAD_GATEWAY, "sent a compressed reply, which cannot be checked")
            }
            _ => (StatusCode::BAD_GATEWAY, "could not be reached, or broke off"),
        };
        let message = format!("The provider `{}` {said}.", provider.name);
        Self { detail: Some(failure.to_string()), ..Self::new(status, Outcome::Failed, message) }
    }

    pub(super) fn of_reply(cause: &Unreadable) -> Self {
        let message = format!(
            "The provider's reply cannot be checked against the message policies, so it is withheld: {cause}."
        );
        Self::new(StatusCode::BAD_GATEWAY, Outcome::Failed, message)
    }

    pub(super) fn note(&self, record: &mut Record) {
        if let Some(outcome) = self.outcome {
            record.note_outcome(outcome, self.detail.as_ref().unwrap_or(&self.message));
        }
    }

    pub(super) async fn answer(self, mut record: Box<Record>) -> Response {
        self.note(&mut record);
        let response = self.response(&record.id.to_string());
        // There is nothing in an error of ours to withhold.
        let _ = record.finish_with(self.status).await;
        response
    }

    pub(super) fn response(&self, decision: &str) -> Response {
        let kind = match self.status.as_u16() {
            401 => "authentication_error",
            403 => "permission_error",
            404 => "not_found_error",
            413 => "request_too_large",
            429 => "rate_limit_error",
            500.. => "api_error",
            _ => "invalid_request_error",
        };
        let mut response = response::json(self.status, error_body(kind, &self.message, decision).into());
        response.headers_mut().extend(self.header.as_deref().cloned());
        response
    }
}
