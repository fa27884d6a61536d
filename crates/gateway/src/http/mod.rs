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
use tollhouse_auth::{Caller, Unauthenticated};

pub use self::listener::{ListenError, Listener};
use self::origin::Origins;
use self::response::Response;
use crate::endpoint::Endpoint;
use crate::gateway::Gateway;

type Request = http::Request<Incoming>;

struct Router {
    gateway: Arc<Gateway>,
    origins: Origins,
}

/// A request to an endpoint, from a caller who has been identified.
struct Visit<'a> {
    gateway: &'a Arc<Gateway>,
    endpoint: Arc<Endpoint>,
    caller: Arc<Caller>,
}

#[derive(Clone, Copy)]
enum Door {
    Streamable,
    LegacyStream,
    LegacyPost,
}

impl Router {
    async fn respond(&self, request: Request) -> Response {
        // Clients that add a slash do not all follow a redirect.
        let path = request.uri().path().trim_end_matches('/');
        // Probes come with whatever address the balancer uses, and give nothing away.
        if let Some(response) = probes::public(&self.gateway, path) {
            return response;
        }
        let origin = match self.origins.admit(&request) {
            Ok(origin) => origin,
            Err(cause) => return response::problem(StatusCode::FORBIDDEN, cause),
        };
        let mut response = match self.door(path) {
            Some(_) if request.method() == Method::OPTIONS => origin::preflight(request.headers()),
            Some((endpoint, door)) => self.enter(endpoint, door, request).await,
            None if path == "/status" => probes::status(&self.gateway),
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

    fn door(&self, path: &str) -> Option<(Arc<Endpoint>, Door)> {
        let (prefix, last) = path.rsplit_once('/')?;
        let door = match last {
            "mcp" => Door::Streamable,
            "sse" => Door::LegacyStream,
            "messages" => Door::LegacyPost,
            _ => return None,
        };
        Some((self.gateway.endpoint(prefix.strip_prefix('/'))?.clone(), door))
    }

    async fn enter(&self, endpoint: Arc<Endpoint>, door: Door, request: Request) -> Response {
        let caller = match identify(&endpoint, request.headers()) {
            Ok(caller) => caller,
            Err(cause) => return challenge(&endpoint, cause),
        };
        let visit = Visit { gateway: &self.gateway, endpoint, caller };
        match (door, request.method()) {
            (Door::Streamable, &Method::POST) => streamable::post(visit, request).await,
            (Door::Streamable, &Method::DELETE) => streamable::delete(&visit, request.headers()),
            (Door::Streamable, _) => response::method_not_allowed("POST, DELETE"),
            (Door::LegacyStream, &Method::GET) => legacy_sse::open(visit),
            (Door::LegacyStream, _) => response::method_not_allowed("GET"),
            (Door::LegacyPost, &Method::POST) => Box::pin(legacy_sse::post(visit, request)).await,
            (Door::LegacyPost, _) => response::method_not_allowed("POST"),
        }
    }
}

fn identify(endpoint: &Endpoint, headers: &HeaderMap) -> Result<Arc<Caller>, Unauthenticated> {
    let mut given = headers.get_all(AUTHORIZATION).iter().map(HeaderValue::as_bytes);
    match (given.next(), given.next()) {
        (Some(_), Some(_)) if endpoint.authenticator.needs_token() => Err(Unauthenticated::NotBearer),
        (authorization, _) => endpoint.authenticator.identify(authorization),
    }
}

fn challenge(endpoint: &Endpoint, cause: Unauthenticated) -> Response {
    tracing::info!(endpoint = endpoint.name, "refused a request: {cause}");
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
