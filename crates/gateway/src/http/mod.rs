//! The HTTP side: one port for every endpoint and probe.

mod legacy_sse;
mod listener;
mod origin;
mod probes;
mod request;
mod response;
mod streamable;
mod workers;

use std::sync::Arc;

use http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use hyper::body::Incoming;
use serde_json::json;
use tollhouse_auth::Unauthenticated;

pub use self::listener::{ListenError, Listener};
pub(crate) use self::origin::Origins;
use self::response::Response;
use crate::asker::Visitor;
use crate::endpoint::Endpoint;
use crate::gateway::Gateway;
use crate::snapshot::Snapshot;

type Request = http::Request<Incoming>;

#[derive(Clone, Copy)]
enum Door {
    Streamable,
    LegacyStream,
    LegacyPost,
}

async fn respond(gateway: Arc<Gateway>, request: Request) -> Response {
    // Clients that add a slash do not all follow a redirect.
    let path = request.uri().path().trim_end_matches('/');
    // Probes come with whatever address the balancer uses, and give nothing away.
    if let Some(response) = probes::public(&gateway, path) {
        return response;
    }
    let (origin, door) = {
        let snapshot = gateway.snapshot();
        (snapshot.origins.admit(&request), door(&snapshot, path))
    };
    let origin = match origin {
        Ok(origin) => origin,
        Err(cause) => return response::problem(StatusCode::FORBIDDEN, cause),
    };
    let mut response = match door {
        Some(_) if request.method() == Method::OPTIONS => origin::preflight(request.headers()),
        Some((endpoint, door)) => enter(gateway, endpoint, door, request).await,
        None if path == "/status" => probes::status(&gateway, request.headers()),
        None => response::problem(
            StatusCode::NOT_FOUND,
            "Not found: MCP is served at `/mcp`, or at `/NAME/mcp` for each of `gateways`",
        ),
    };
    if let Some(origin) = origin {
        origin::allow(origin, response.headers_mut());
    }
    response
}

fn door(snapshot: &Snapshot, path: &str) -> Option<(Arc<Endpoint>, Door)> {
    let (prefix, last) = path.rsplit_once('/')?;
    let door = match last {
        "mcp" => Door::Streamable,
        "sse" => Door::LegacyStream,
        "messages" => Door::LegacyPost,
        _ => return None,
    };
    Some((snapshot.endpoint(prefix.strip_prefix('/'))?.clone(), door))
}

async fn enter(gateway: Arc<Gateway>, endpoint: Arc<Endpoint>, door: Door, request: Request) -> Response {
    let visitor = match Visitor::identify(gateway, endpoint, authorization(request.headers()).cloned()) {
        Ok(visitor) => visitor,
        Err(cause) => return challenge(cause),
    };
    let outcome = match (door, request.method()) {
        (Door::Streamable, &Method::POST) => streamable::post(visitor, request).await,
        (Door::Streamable, &Method::GET | &Method::DELETE) => streamable::get_or_delete(visitor, &request),
        (Door::Streamable, _) => Ok(response::method_not_allowed("GET, POST, DELETE")),
        (Door::LegacyStream, &Method::GET) => legacy_sse::open(visitor),
        (Door::LegacyStream, _) => Ok(response::method_not_allowed("GET")),
        (Door::LegacyPost, &Method::POST) => Box::pin(legacy_sse::post(visitor, request)).await,
        (Door::LegacyPost, _) => Ok(response::method_not_allowed("POST")),
    };
    outcome.unwrap_or_else(Response::from)
}

/// Two count as none, since something in front of us may have judged the other.
fn authorization(headers: &HeaderMap) -> Option<&HeaderValue> {
    let mut given = headers.get_all(AUTHORIZATION).iter();
    given.next().filter(|_| given.next().is_none())
}

fn challenge(cause: Unauthenticated) -> Response {
    tracing::info!("refused a request: {cause}");
    let error = cause.oauth_error();
    let body = json!({"error": error, "error_description": cause.to_string()});
    let mut response = response::json(StatusCode::UNAUTHORIZED, body.to_string().into());
    if let Ok(challenge) =
        format!(r#"Bearer realm="tollhouse", error="{error}", error_description="{cause}""#).try_into()
    {
        response.headers_mut().insert(WWW_AUTHENTICATE, challenge);
    }
    response
}
