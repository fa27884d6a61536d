//! The LLM proxy: who is calling, which provider they mean, and the way there and back.

mod asking;
mod problem;
mod replying;

use std::sync::Arc;

use bytes::Bytes;
use http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, StatusCode};
use hyper::body::Incoming;
use tokio_util::task::task_tracker::TaskTrackerToken;
use tollhouse_auth::{Caller, Unauthenticated};
use tollhouse_config::{Judged, Llm, OnViolation};
use tollhouse_llm::{Provider, Route, Shape, Unreadable};
use tollhouse_observe::{Http, Outcome};
use tollhouse_policy::Docket;
use tollhouse_wire::names::method;
use tollhouse_wire::{Document, Fault, Limits, Object, Piece};

use self::problem::Problem;
use super::request::read_body;
use super::response::{self, Response};
use super::{Peer, Request, authorization};
use crate::gateway::Gateway;
use crate::record::Record;
use crate::snapshot::{Snapshot, message_limits};

const PREFIX: &str = "/llm/";

/// One request, from when its body is there.
struct Exchange {
    record: Box<Record>,
    provider: Arc<Provider>,
    shape: Option<Shape>,
    limits: Limits,
    on_violation: OnViolation,
    docket: Option<Docket>,
    /// For the judge of the reply's tool calls.
    history: Vec<String>,
    /// Whether it is we who have asked for a stream's usage.
    hides_usage: bool,
    /// Why the user's message was replaced.
    replacement: Option<String>,
    _in_flight: TaskTrackerToken,
}

impl Exchange {
    fn enforces(&self, direction: Judged) -> bool {
        self.docket.as_ref().is_some_and(|docket| docket.enforces(direction))
    }

    fn judges_calls(&self) -> bool {
        self.docket.as_ref().is_some_and(|docket| docket.judges(Judged::ToolCalls))
    }
}

pub(super) fn has_route(gateway: &Gateway, path: &str) -> bool {
    path.starts_with(PREFIX) && gateway.snapshot().of_models.is_some()
}

pub(super) async fn refuse_origin(gateway: &Gateway, request: Request, peer: Peer, cause: &str) -> Response {
    let Some(record) = arrive(&gateway.snapshot(), &request, peer) else {
        return response::empty(StatusCode::FORBIDDEN);
    };
    Problem::denied(StatusCode::FORBIDDEN, cause).answer(record).await
}

pub(super) async fn serve(gateway: Arc<Gateway>, request: Request, peer: Peer) -> Response {
    let (in_flight, snapshot) = (gateway.calls.token(), gateway.snapshot().clone());
    let Some(mut record) = arrive(&snapshot, &request, peer) else {
        return response::empty(StatusCode::NOT_FOUND);
    };
    let (head, body) = request.into_parts();
    let (snapshot, caller, body) = match receive(&gateway, snapshot, &head, body, &mut record).await {
        Ok(received) => received,
        Err(problem) => return problem.answer(record).await,
    };
    let (llm, provider, route) = match target(&snapshot, &head) {
        Ok(target) => target,
        Err(problem) => return problem.answer(record).await,
    };
    route.method().clone_into(&mut record.method);
    record.note_provider(provider);
    let Some(rules) = snapshot.of_models.as_ref().map(|endpoint| &endpoint.rules) else {
        return Problem::not_found(llm).answer(record).await;
    };
    if let Err(refusal) = rules.charge_model(route.method(), &caller, &mut record.findings).await {
        return Problem::of_limit(&refusal).answer(record).await;
    }
    let mut exchange = Exchange {
        docket: rules.docket(route.method(), &caller, record.id),
        record,
        provider: provider.clone(),
        shape: route.shape,
        limits: message_limits(&snapshot.config),
        on_violation: llm.on_violation,
        history: Vec::new(),
        hides_usage: false,
        replacement: None,
        _in_flight: in_flight,
    };
    let sending = async {
        let body = exchange.screen(&route, &head.headers, body, &llm.allow_unchecked).await?;
        let sent = provider.send(head.method.clone(), (&route, head.uri.query()), &head.headers, body).await;
        sent.map_err(|failure| Problem::of_provider(provider, &failure))
    };
    match sending.await {
        Ok(reply) => exchange.relay(reply).await,
        Err(problem) => problem.answer(exchange.record).await,
    }
}

fn arrive(snapshot: &Snapshot, request: &Request, peer: Peer) -> Option<Box<Record>> {
    let endpoint = snapshot.of_models.as_ref()?;
    let http = Http::new(request, peer.address, peer.is_tls, endpoint.observer.wants_headers());
    Some(Record::of_model(endpoint, http, request.headers(), method::LLM_OTHER))
}

/// Gives the snapshot anew, or a slow sender could hold on to rules that a reload has replaced.
async fn receive(
    gateway: &Gateway,
    earlier: Arc<Snapshot>,
    head: &Parts,
    body: Incoming,
    record: &mut Record,
) -> Result<(Arc<Snapshot>, Arc<Caller>, Bytes), Problem> {
    let given = credential(&head.headers);
    let caller = identify(&earlier, given.as_ref(), record).await?;
    if !record.let_caller_in(&caller, given.clone()) {
        return Err(Problem::unavailable("The audit log cannot be written."));
    }
    if gateway.refuses_calls() {
        return Err(Problem::unavailable("The gateway is stopping."));
    }
    let limit = earlier.config.limits.message;
    let body = match read_body(body, limit).await {
        Ok(Piece::Whole(body)) if body.len() <= limit => body,
        Ok(_) => {
            let cause = format!("The request is larger than {limit} bytes (`limits.message`).");
            return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, Outcome::Error, cause));
        }
        Err(_) => {
            return Err(Problem::new(
                StatusCode::REQUEST_TIMEOUT,
                Outcome::Error,
                "The request did not arrive whole.",
            ));
        }
    };
    let snapshot = gateway.snapshot().clone();
    let caller = if Arc::ptr_eq(&snapshot, &earlier) {
        caller
    } else {
        identify(&snapshot, given.as_ref(), record).await?
    };
    Ok((snapshot, caller, body))
}

async fn identify(
    snapshot: &Snapshot,
    given: Option<&HeaderValue>,
    record: &mut Record,
) -> Result<Arc<Caller>, Problem> {
    let endpoint = snapshot
        .of_models
        .as_ref()
        .ok_or_else(|| Problem::unavailable("The configuration has just changed."))?;
    endpoint.authenticator.identify(given.map(HeaderValue::as_bytes)).await.map_err(|cause| {
        record.refuse_sign_in(&cause, given);
        if matches!(cause, Unauthenticated::Unavailable(_)) {
            return Problem {
                outcome: None,
                ..Problem::unavailable("The identity provider cannot be reached.")
            };
        }
        let message = format!("{cause}; give the gateway's token as the API key, and not the provider's");
        let challenge = HeaderValue::try_from(endpoint.authenticator.challenge(&cause)).ok();
        Problem {
            outcome: None,
            header: challenge.map(|challenge| Box::new((WWW_AUTHENTICATE, challenge))),
            ..Problem::denied(StatusCode::UNAUTHORIZED, message)
        }
    })
}

/// Anthropic's SDKs send a key in a header of its own. Two of one kind count as none.
fn credential(headers: &HeaderMap) -> Option<HeaderValue> {
    if headers.contains_key(AUTHORIZATION) {
        return authorization(headers).cloned();
    }
    let mut keys = headers.get_all("x-api-key").iter();
    let key = keys.next().filter(|_| keys.next().is_none())?;
    HeaderValue::from_bytes(&[b"Bearer ", key.as_bytes()].concat()).ok()
}

fn target<'a>(snapshot: &'a Snapshot, head: &Parts) -> Result<(&'a Llm, &'a Arc<Provider>, Route), Problem> {
    let llm = snapshot
        .config
        .llm
        .as_ref()
        .ok_or_else(|| Problem::unavailable("The configuration has just changed."))?;
    let below = head.uri.path().trim_end_matches('/').strip_prefix(PREFIX).unwrap_or_default();
    let (name, path) = below.split_at(below.find('/').unwrap_or(below.len()));
    let provider = snapshot
        .providers
        .get(name)
        .filter(|provider| provider.settings.proxy)
        .ok_or_else(|| Problem::not_found(llm))?;
    let route = Route::new(&head.method, path).ok_or_else(|| {
        Problem::denied(
            StatusCode::BAD_REQUEST,
            "The path could lead out of the provider's URL; write it plainly.",
        )
    })?;
    Ok((llm, provider, route))
}

/// A body that is one JSON object.
fn document(body: &[u8], limits: Limits) -> Result<Document, Unreadable> {
    let document = Document::parse(str::from_utf8(body).map_err(|_| Fault::Encoding)?, limits.nesting)?;
    if document.json().is_object() { Ok(document) } else { Err(Unreadable::new("it is not a JSON object")) }
}

fn object(document: &Document) -> Object<'_> {
    document.json().as_object().unwrap_or_else(Object::empty)
}
