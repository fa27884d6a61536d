//! Streamable HTTP. One path serves both eras, and each request shows which it is of.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, StatusCode};
use tollhouse_wire::names::method;
use tollhouse_wire::{Era, Json, Kind, Message, Revision, RpcError, code, header};

use super::request::read_message;
use super::response::{self, Response};
use super::{Request, Visit};
use crate::answer::Reply;
use crate::era::session::Session;
use crate::era::{declared_revision, stateless};

pub(super) async fn post(visit: Visit<'_>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let message = match read_message(&head, body, visit.gateway.limits()).await {
        Ok(message) => message,
        Err(reply) => return reply.into(),
    };
    let headers = &head.headers;
    let declared = declared_revision(&message);
    let is_request = message.kind() == Kind::Request;
    if is_request && declared.is_none() && message.method() == method::INITIALIZE {
        return Box::pin(initialize(visit, message)).await;
    }
    let named = headers.get(header::PROTOCOL_VERSION).map(|named| String::from_utf8_lossy(named.as_bytes()));
    let reject =
        |error: &RpcError| Reply::rejected(StatusCode::BAD_REQUEST, message.id().text(), error).into();
    let era = match (&named, named.as_deref().and_then(Revision::parse)) {
        _ if declared.is_some() => Era::Stateless,
        (_, Some(revision)) => revision.era(),
        (Some(unknown), None) => return reject(&stateless::unsupported_revision(unknown)),
        (None, None) => Era::Session,
    };
    match era {
        Era::Stateless if !is_request => response::empty(StatusCode::ACCEPTED),
        Era::Stateless => match check_mirrors(headers, &message, declared) {
            Ok(()) => stateless::handle(visit.endpoint, visit.caller, message).await.into(),
            Err(error) => reject(&error),
        },
        Era::Session => match session_of(&visit, headers, message.id().text()) {
            Ok(session) if is_request => session.handle(visit.endpoint, visit.caller, message).await.into(),
            Ok(_) => response::empty(StatusCode::ACCEPTED),
            Err(reply) => reply.into(),
        },
    }
}

pub(super) fn delete(visit: &Visit, headers: &HeaderMap) -> Response {
    if !headers.contains_key(header::SESSION_ID) {
        return response::method_not_allowed("POST");
    }
    match session_of(visit, headers, "null") {
        Ok(session) => {
            visit.gateway.sessions.end(&session);
            response::empty(StatusCode::OK)
        }
        Err(reply) => reply.into(),
    }
}

pub(super) fn session_not_found(id: &str) -> Reply {
    let error = RpcError::new(
        code::INVALID_REQUEST,
        "Session not found: it has ended; send `initialize` to open another",
    );
    Reply::rejected(StatusCode::NOT_FOUND, id, &error)
}

pub(super) fn too_many_sessions(id: &str) -> Reply {
    let error = RpcError::new(
        code::INTERNAL_ERROR,
        "The gateway has as many sessions as `limits.sessions` allows; try again later",
    );
    Reply::rejected(StatusCode::SERVICE_UNAVAILABLE, id, &error)
}

async fn initialize(visit: Visit<'_>, request: Message) -> Response {
    let Visit { gateway, endpoint, caller } = visit;
    let Some(place) = gateway.sessions.take_place() else {
        return too_many_sessions(request.id().text()).into();
    };
    let session = Session::open(gateway, &endpoint, &caller, &request);
    let mut response = Response::from(session.handle(endpoint, caller, request).await);
    if let Ok(id) = HeaderValue::try_from(session.id.to_string()) {
        response.headers_mut().insert(header::SESSION_ID, id);
    }
    gateway.sessions.keep(session, place);
    response
}

fn session_of(visit: &Visit, headers: &HeaderMap, request_id: &str) -> Result<Arc<Session>, Reply> {
    let Some(id) = headers.get(header::SESSION_ID) else {
        let cause = "The Mcp-Session-Id header is missing: send `initialize` first, or name a stateless revision in `params._meta`";
        return Err(Reply::rejected(
            StatusCode::BAD_REQUEST,
            request_id,
            &RpcError::new(code::INVALID_REQUEST, cause),
        ));
    };
    visit
        .gateway
        .sessions
        .find(id.as_bytes(), &visit.endpoint, &visit.caller)
        .ok_or_else(|| session_not_found(request_id))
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
    match method::subject_key(&method).and_then(|key| request.params().string(key)) {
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
