//! Streamable HTTP. One path serves both eras, and each request shows which it is of.

use std::fmt::Display;
use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use http::header::ACCEPT;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use tollhouse_wire::names::method;
use tollhouse_wire::{Era, Json, Kind, Message, Revision, RpcError, code, header, sse};

use super::placement::Aim;
use super::relay::Passing;
use super::request::read_message;
use super::response::{self, Response};
use super::{Peer, Request, recorded};
use crate::answer::Reply;
use crate::asker::Visitor;
use crate::era::session::Session;
use crate::era::{self, declared_revision, stateless};
use crate::pipeline::admit_own;
use crate::record::Record;
use crate::running::Step;
use crate::sessions::Particulars;

/// Hooks and servers that are starting can make `initialize` slow.
const TIME_TO_OPEN: Duration = Duration::from_mins(5);

/// Whom a posted message is for.
pub(super) enum Addressee {
    NewSession,
    Session(Arc<Session>),
    Stateless,
}

pub(super) async fn post(
    visitor: Visitor,
    request: Request,
    peer: Peer,
    mut record: Box<Record>,
) -> Response {
    let (head, body) = request.into_parts();
    let (visitor, message) = match read_message(visitor, &head, body, &mut record).await {
        Ok(read) => read,
        Err(reply) => return recorded(record, Err(reply)).await,
    };
    let addressee = match addressee(&visitor, &message, &head.headers).await {
        Ok(addressee) => addressee,
        Err(reply) => return recorded(record, Err(reply)).await,
    };
    if visitor.gateway.cluster.is_some() {
        let passing = Passing { visitor: &visitor, head: &head, message: Some(&message), peer };
        match Box::pin(passing.place(&addressee, &message, record)).await {
            Break(response) => return response,
            Continue(kept) => record = kept,
        }
    }
    let can_stream = accepts_events(&head.headers);
    let running = match addressee {
        Addressee::NewSession => return Box::pin(initialize(visitor, message, record)).await,
        _ if message.kind() != Kind::Request => {
            let session = if let Addressee::Session(session) = &addressee { Some(&**session) } else { None };
            let taken = Box::pin(era::receive(&visitor, session, message, &mut record)).await;
            return recorded(record, taken.map(|_| response::empty(StatusCode::ACCEPTED))).await;
        }
        Addressee::Stateless => stateless::start(visitor, message, Some(head.headers), record),
        Addressee::Session(session) => session.start(visitor, message, record),
    };
    response::of(running, can_stream).await
}

async fn addressee(visitor: &Visitor, message: &Message, headers: &HeaderMap) -> Result<Addressee, Reply> {
    let declared = declared_revision(message);
    let is_request = message.kind() == Kind::Request;
    if is_request && declared.is_none() && message.method() == method::INITIALIZE {
        return Ok(Addressee::NewSession);
    }
    let named = headers.get(header::PROTOCOL_VERSION).map(|named| String::from_utf8_lossy(named.as_bytes()));
    let reject = |error: RpcError| Reply::rejected(StatusCode::BAD_REQUEST, message.id().text(), &error);
    let era = match (&named, named.as_deref().and_then(Revision::parse)) {
        _ if declared.is_some() => Era::Stateless,
        (_, Some(revision)) => revision.era(),
        (Some(unknown), None) => return Err(reject(stateless::unsupported_revision(unknown))),
        (None, None) => Era::Session,
    };
    match era {
        Era::Session => session_of(visitor, headers, message.id().text()).await.map(Addressee::Session),
        Era::Stateless if !is_request => Ok(Addressee::Stateless),
        Era::Stateless if message.method() == method::LISTEN && !accepts_events(headers) => {
            Err(not_acceptable())
        }
        Era::Stateless => {
            check_mirrors(headers, message, declared).map(|()| Addressee::Stateless).map_err(reject)
        }
    }
}

/// Without a session there is nothing to stream or to end, as in the stateless era.
pub(super) async fn get_or_delete(
    visitor: Visitor,
    request: Request,
    peer: Peer,
    record: Box<Record>,
) -> Response {
    let (head, _) = request.into_parts();
    if !head.headers.contains_key(header::SESSION_ID) {
        return recorded(record, Ok(response::method_not_allowed("POST"))).await;
    }
    let session = match session_of(&visitor, &head.headers, "null").await {
        Ok(session) => session,
        Err(reply) => return recorded(record, Err(reply)).await,
    };
    if head.method == Method::DELETE {
        let ended = visitor.gateway.sessions.streamable.end(session.id).await;
        return recorded(
            record,
            ended.map(|()| response::empty(StatusCode::OK)).map_err(|outage| no_store("null", &outage)),
        )
        .await;
    }
    if !accepts_events(&head.headers) {
        return recorded(record, Err(not_acceptable())).await;
    }
    let passing = Passing { visitor: &visitor, head: &head, message: None, peer };
    let mut record = match passing.to(Aim::Home(Some(session.clone())), record).await {
        Break(response) => return response,
        Continue(record) => record,
    };
    record.kind = tollhouse_observe::Kind::Stream;
    let open = visitor.endpoint.site.streams.enter();
    let steps = session.stand(visitor).in_background();
    let stream =
        response::event_stream(Bytes::from_static(sse::KEEP_ALIVE), steps.map(Step::into_frame), Some(open));
    recorded(record, Ok(stream)).await
}

/// The cause is for the operator, who has it from the log.
pub(super) fn no_store(id: &str, cause: &dyn Display) -> Reply {
    tracing::info!("refused a request, because the session store cannot be used: {cause}");
    Reply { retry_after: Some(1), ..Reply::unavailable(id, "The session store cannot be used") }
}

pub(super) fn session_not_found(id: &str) -> Reply {
    let error = RpcError::new(
        code::INVALID_REQUEST,
        "Session not found: it has ended; send `initialize` to open another",
    );
    Reply::rejected(StatusCode::NOT_FOUND, id, &error)
}

pub(super) fn too_many_sessions(id: &str) -> Reply {
    Reply::unavailable(id, "The gateway has as many sessions as `limits.sessions` allows")
}

async fn initialize(visitor: Visitor, request: Message, mut record: Box<Record>) -> Response {
    let gateway = visitor.gateway.clone();
    let Some(place) = gateway.sessions.take_place(&visitor) else {
        return recorded(record, Err(too_many_sessions(request.id().text()))).await;
    };
    let (id, sessions, lifetime) =
        (request.id().to_document(), &gateway.sessions.streamable, visitor.limits().session_idle);
    let reservation = match sessions.reserve(lifetime.max(TIME_TO_OPEN)).await {
        Ok(reservation) => reservation,
        Err(outage) => return recorded(record, Err(no_store(id.text(), &outage))).await,
    };
    let admitted = match admit_own(&visitor, request, &mut record).await {
        Ok(admitted) => admitted,
        Err(refusal) => return recorded(record, Err(refusal)).await,
    };
    let request = admitted.call().message.clone();
    let sheet = reservation.draft(Particulars::of(&visitor, &request));
    let session = Session::of(&visitor, &sheet);
    let mut response = response::of(session.start(visitor, request, record), false).await;
    if response.status() == StatusCode::OK
        && !session.has_ended()
        && let Ok(session_id) = HeaderValue::try_from(session.id.to_string())
    {
        sheet.amend(|particulars| particulars.declared = session.declared());
        match sessions.open(reservation, sheet, session, place, lifetime).await {
            Ok(true) => drop(response.headers_mut().insert(header::SESSION_ID, session_id)),
            Ok(false) => return no_store(id.text(), &"it has lost the new session").into(),
            Err(outage) => return no_store(id.text(), &outage).into(),
        }
    }
    response
}

async fn session_of(visitor: &Visitor, headers: &HeaderMap, request_id: &str) -> Result<Arc<Session>, Reply> {
    let Some(id) = headers.get(header::SESSION_ID) else {
        let cause = "The Mcp-Session-Id header is missing: send `initialize` first, or name a stateless revision in `params._meta`";
        return Err(Reply::rejected(
            StatusCode::BAD_REQUEST,
            request_id,
            &RpcError::new(code::INVALID_REQUEST, cause),
        ));
    };
    let found = visitor.gateway.sessions.find(id.as_bytes(), visitor).await;
    found.map_err(|outage| no_store(request_id, &outage))?.ok_or_else(|| session_not_found(request_id))
}

/// A client that does not say so, such as a plain `curl`, gets the reply alone.
fn accepts_events(headers: &HeaderMap) -> bool {
    headers
        .get_all(ACCEPT)
        .iter()
        .any(|accepted| accepted.to_str().is_ok_and(|accepted| accepted.contains("text/event-stream")))
}

fn not_acceptable() -> Reply {
    response::problem(StatusCode::NOT_ACCEPTABLE, "Not acceptable: this needs `Accept: text/event-stream`")
}

/// A balancer in front may have routed by the headers, so they must say what the body says.
fn check_mirrors(headers: &HeaderMap, request: &Message, declared: Option<Json>) -> Result<(), RpcError> {
    // Without it the request is malformed, which is the adapter's to say.
    let Some(revision) = declared.and_then(Json::as_str) else { return Ok(()) };
    check_mirror(headers, header::PROTOCOL_VERSION, &revision)?;
    if Revision::parse(&revision).is_none_or(|revision| revision.era() != Era::Stateless) {
        return Ok(());
    }
    let method = request.method();
    check_mirror(headers, header::METHOD, &method)?;
    // This era has no `tasks/result`, and so no header for it.
    let key = method::subject_key(&method).filter(|_| method != method::TASK_RESULT);
    match key.and_then(|key| request.params().string(key)) {
        Some(subject) => check_mirror(headers, header::NAME, &subject),
        None => Ok(()),
    }
}

fn check_mirror(headers: &HeaderMap, name: &'static str, in_body: &str) -> Result<(), RpcError> {
    let mut given = headers.get_all(name).iter();
    let fault = match (given.next(), given.next()) {
        (Some(value), None) if header::decode(value.as_bytes()).as_deref() == Some(in_body) => return Ok(()),
        (None, _) => "is missing",
        _ => "does not match the body",
    };
    Err(RpcError::new(
        code::HEADER_MISMATCH,
        format!("Header mismatch: `{name}` {fault}; it must be {in_body:.200?}"),
    ))
}
