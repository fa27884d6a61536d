//! A provider's reply on its way back. No tool call that a policy is about leaves before its verdict.

use bytes::Bytes;
use futures_util::stream::{StreamExt, unfold};
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, StatusCode};
use tollhouse_config::{Judged, OnViolation};
use tollhouse_llm::{Calls, Filter, Reply, Shape, ToolCall, Unreadable, error_event, notice};
use tollhouse_observe::Outcome;

use super::problem::WITHHELD;
use super::{Exchange, Problem, document, object};
use crate::http::response::{self, Body, Response};

const ENDED_BADLY: &str = "the provider ended its stream with an error";
const REPLACEMENT: &str = "x-obot-message-policy-replacement";
/// Proxies refuse a response whose headers have more than 4 KiB together.
const LONGEST_REPLACEMENT: usize = 2048;

impl Exchange {
    pub(super) async fn relay(mut self, mut reply: Reply) -> Response {
        let (status, replacement) = (reply.status, self.replacement.take());
        if !status.is_success() {
            self.record.note_outcome(
                Outcome::Error,
                &format!("the provider answered with HTTP {}", status.as_u16()),
            );
        }
        let (mut headers, shape) = (reply.headers.clone(), self.shape.filter(|_| status.is_success()));
        let body = match shape {
            Some(shape) if !reply.is_stream() => {
                let whole = match self.judge_whole(shape, &mut reply).await {
                    Ok(whole) => whole,
                    Err(problem) => return problem.answer(self.record).await,
                };
                let decision = self.record.id.to_string();
                if self.record.finish_with(status).await.is_err() {
                    return Problem::unavailable(WITHHELD).response(&decision);
                }
                Body::Whole([whole, Bytes::new(), Bytes::new()])
            }
            Some(shape) if self.enforces(Judged::ToolCalls) => self.filtered(shape, reply),
            _ => self.unchanged(shape, reply),
        };
        // A provider's file must not become a page of the gateway's origin.
        let fixed = [
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (CONTENT_SECURITY_POLICY, "sandbox"),
            (CACHE_CONTROL, "no-store, no-transform"),
        ];
        headers.extend(fixed.map(|(name, value)| (name, HeaderValue::from_static(value))));
        headers.insert("x-accel-buffering", HeaderValue::from_static("no"));
        if let Some(explanation) = replacement {
            let line = format!("[policy-violation] {}", explanation.replace(char::is_control, " "));
            if let Ok(value) = HeaderValue::from_bytes(
                line[..line.floor_char_boundary(LONGEST_REPLACEMENT)].trim_end().as_bytes(),
            ) {
                headers.insert(REPLACEMENT, value);
            }
        }
        let mut response = Response::new(body);
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        response
    }

    /// Gives the notice, if the calls may not be run.
    async fn judge(&mut self, calls: &[ToolCall]) -> Option<String> {
        let objection = self
            .docket
            .as_ref()
            .filter(|_| !calls.is_empty())?
            .judge_calls(&self.history, calls, &mut self.record.findings)
            .await?;
        let is_marked = self.on_violation == OnViolation::Mark;
        self.record.note_outcome(
            Outcome::Denied,
            if is_marked { "its tool calls were marked" } else { "its tool calls were removed" },
        );
        Some(notice(&objection.explanation))
    }

    async fn judge_whole(&mut self, shape: Shape, reply: &mut Reply) -> Result<Bytes, Problem> {
        let whole = reply
            .collect(self.limits.size)
            .await
            .map_err(|failure| Problem::of_provider(&self.provider, &failure))?;
        let judging = async {
            let given = document(&whole, self.limits)?;
            let body = object(&given);
            self.record.usage.take_from(&body);
            let calls = if self.judges_calls() { shape.calls(&body)? } else { Vec::new() };
            match (self.judge(&calls).await, self.on_violation) {
                (None, _) => Ok(None),
                (Some(notice), OnViolation::Mark) => Ok(Some(Shape::marked(&body, &notice))),
                (Some(notice), OnViolation::Remove) => shape.without_calls(&body, &notice).map(Some),
            }
        };
        match judging.await {
            Ok(Some(changed)) => Ok(changed.into()),
            Err(cause) if self.enforces(Judged::ToolCalls) => Err(Problem::of_reply(&cause)),
            _ => Ok(whole),
        }
    }

    fn filter(&self, shape: Shape, calls: Calls) -> Filter {
        let mut filter = Filter::new(shape, self.limits, calls);
        filter.hides_usage = self.hides_usage;
        filter
    }

    /// `shape` is given for a stream, which is read on its way for its usage and for policies that are only observed.
    fn unchanged(self, shape: Option<Shape>, reply: Reply) -> Body {
        let calls = if self.judges_calls() { Calls::Watched } else { Calls::Ignored };
        let filter = shape.map(|shape| self.filter(shape, calls));
        let chunks = unfold(Some((reply, Some((self, filter)))), async |state| {
            let (mut reply, mut open) = state?;
            let mut next = reply.chunk().await;
            if let (Some((exchange, Some(filter))), Ok(Some(chunk))) = (&mut open, &mut next) {
                let mut rewritten = String::new();
                let _ = filter.push(chunk, &mut rewritten);
                exchange.record.usage = filter.usage;
                if filter.hides_usage {
                    *chunk = rewritten.into();
                }
            }
            // In a task, since SDKs hang up on the last event.
            let is_over = |(_, filter): &mut (Self, Option<Filter>)| {
                !matches!(next, Ok(Some(_))) || filter.as_ref().is_some_and(Filter::has_ended)
            };
            if let Some((mut exchange, filter)) = open.take_if(is_over) {
                if let Err(failure) = &next {
                    Problem::of_provider(&exchange.provider, failure).note(&mut exchange.record);
                }
                tokio::spawn(exchange.conclude_unheld(filter, reply.status));
            }
            let goes_on = next.is_ok();
            Some((next.transpose()?, goes_on.then_some((reply, open))))
        });
        Body::Relayed(chunks.boxed())
    }

    async fn conclude_unheld(mut self, filter: Option<Filter>, status: StatusCode) {
        if let Some(filter) = filter {
            if filter.has_failed() {
                self.record.note_outcome(Outcome::Error, ENDED_BADLY);
            }
            self.judge(&filter.calls().unwrap_or_default()).await;
        }
        let _ = self.record.finish_with(status).await;
    }

    fn filtered(self, shape: Shape, reply: Reply) -> Body {
        let filter = self.filter(shape, Calls::Held);
        let events = unfold(Some((self, reply, filter)), async |state| {
            let (mut exchange, mut reply, mut filter) = state?;
            let mut out = String::new();
            let failure = exchange.read_on(&mut reply, &mut filter, &mut out).await.err();
            if failure.is_none() && !out.is_empty() {
                return Some((Bytes::from(out), Some((exchange, reply, filter))));
            }
            if failure.is_none() {
                reply.release()
            } else {
                drop(reply)
            }
            Some((Bytes::from(out + &exchange.conclude(&filter, failure).await), None))
        });
        response::of_events(events, None).into_body()
    }

    /// Returns when `out` has anything, or the stream has ended.
    async fn read_on(
        &mut self,
        reply: &mut Reply,
        filter: &mut Filter,
        out: &mut String,
    ) -> Result<(), Problem> {
        while out.is_empty() && !filter.has_ended() {
            let read = match reply
                .chunk()
                .await
                .map_err(|failure| Problem::of_provider(&self.provider, &failure))?
            {
                Some(chunk) => filter.push(&chunk, out),
                None => filter.close(out),
            };
            self.record.usage = filter.usage;
            read.map_err(|cause| Problem::of_reply(&cause))?;
        }
        Ok(())
    }

    /// Gives the end of the stream. After a failure that is only an error.
    async fn conclude(mut self, filter: &Filter, failure: Option<Problem>) -> String {
        let ending = match failure {
            Some(problem) => Err(problem),
            None => self.judge_held(filter).await.map_err(|cause| Problem::of_reply(&cause)),
        };
        if filter.has_failed() {
            self.record.note_outcome(Outcome::Error, ENDED_BADLY);
        }
        let decision = self.record.id.to_string();
        let ending = ending.unwrap_or_else(|problem| {
            problem.note(&mut self.record);
            error_event(&problem.message, &decision)
        });
        if self.record.finish_with(StatusCode::OK).await.is_ok() {
            ending
        } else {
            error_event(WITHHELD, &decision)
        }
    }

    async fn judge_held(&mut self, filter: &Filter) -> Result<String, Unreadable> {
        match (self.judge(&filter.calls()?).await, self.on_violation) {
            (None, _) => Ok(filter.release()),
            (Some(notice), OnViolation::Mark) => filter.release_marked(&notice),
            (Some(notice), OnViolation::Remove) => filter.release_without_calls(&notice),
        }
    }
}
