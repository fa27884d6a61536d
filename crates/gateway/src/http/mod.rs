//! The HTTP side: one port for every endpoint and probe.

mod annex;
mod legacy_sse;
mod listener;
mod llm;
mod origin;
mod placement;
mod probes;
mod relay;
mod request;
mod response;
mod sign_in;
mod streamable;
mod workers;

use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::header::{AUTHORIZATION, CONNECTION};
use http::{HeaderMap, HeaderValue, Method, StatusCode, Version};
use hyper::body::Incoming;
use tollhouse_auth::Realms;
use tollhouse_observe::Http;

pub use self::annex::{Annex, AnnexReply, AnnexVisit, Guest};
pub use self::listener::{ListenError, Listener};
pub(crate) use self::origin::Origins;
use self::response::Response;
use crate::answer::Reply;
use crate::asker::Visitor;
use crate::endpoint::Endpoint;
use crate::gateway::Gateway;
use crate::record::Record;
use crate::snapshot::Snapshot;

type Request = http::Request<Incoming>;

#[derive(Clone, Copy)]
enum Door {
    Streamable,
    LegacyStream,
    LegacyPost,
}

/// The other end of a connection.
#[derive(Clone, Copy)]
struct Peer {
    address: SocketAddr,
    is_tls: bool,
    /// How many replicas have passed its request on.
    hops: u8,
    /// Whether the last did so because an id in the request names this one.
    is_by_mark: bool,
}

async fn respond(gateway: Arc<Gateway>, request: Request, peer: Peer) -> Response {
    let Some(cluster) = gateway.cluster.clone().filter(|_| request.version() < Version::HTTP_2) else {
        return route(gateway, request, peer).await;
    };
    let mut response = Box::pin(route(gateway, request, peer)).await;
    // A connection that the balancer keeps would be closed under its next request.
    if cluster.is_leaving() {
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    response
}

async fn route(gateway: Arc<Gateway>, request: Request, peer: Peer) -> Response {
    // Clients that add a slash do not all follow a redirect.
    let path = request.uri().path().trim_end_matches('/');
    // Probes come with whatever address the balancer uses, and give nothing away.
    if let Some(response) = probes::public(&gateway, path) {
        return response;
    }
    if Realms::has_route(path) {
        return Box::pin(sign_in::serve(gateway, request, peer)).await;
    }
    let (origin, door) = {
        let snapshot = gateway.snapshot();
        (snapshot.origins.admit(&request), door(&snapshot, path))
    };
    let origin = match origin {
        Ok(origin) => origin,
        Err(cause) => {
            let refusal = response::problem(StatusCode::FORBIDDEN, cause);
            if llm::has_route(&gateway, path) {
                return Box::pin(llm::refuse_origin(&gateway, request, peer, cause)).await;
            }
            let Some((endpoint, door)) = door else { return refusal.into() };
            let mut record = arrive(&endpoint, door, &request, peer);
            record.deny(cause);
            return recorded(record, Err(refusal)).await;
        }
    };
    let mut response = match door {
        Some(_) if request.method() == Method::OPTIONS => origin::preflight(request.headers()),
        Some((endpoint, door)) => enter(gateway, endpoint, door, request, peer).await,
        None if path == "/status"
            || (path == "/metrics" && gateway.snapshot().config.telemetry.prometheus) =>
        {
            Box::pin(probes::private(&gateway, request, peer)).await
        }
        None if llm::has_route(&gateway, path) => {
            if request.method() == Method::OPTIONS {
                origin::preflight(request.headers())
            } else {
                Box::pin(llm::serve(gateway, request, peer)).await
            }
        }
        None if let Some(annex) = gateway.annex(path) => {
            if request.method() == Method::OPTIONS {
                origin::preflight(request.headers())
            } else {
                let snapshot = gateway.snapshot().clone();
                Box::pin(annex::serve(snapshot, annex, request, peer)).await
            }
        }
        None => response::problem(
            StatusCode::NOT_FOUND,
            "Not found: MCP is served at `/mcp`, or at `/NAME/mcp` for each of `gateways`",
        )
        .into(),
    };
    if let Some(origin) = origin {
        origin::allow(origin, response.headers_mut());
    }
    response
}

fn door(snapshot: &Snapshot, path: &str) -> Option<(Arc<Endpoint>, Door)> {
    let paths = &snapshot.config.paths;
    for (alias, door) in [(&paths.mcp, Door::Streamable), (&paths.sse, Door::LegacyStream)] {
        if alias.as_ref().is_some_and(|alias| alias.trim_end_matches('/') == path) {
            return Some((snapshot.endpoint(None)?.clone(), door));
        }
    }
    let (prefix, last) = path.rsplit_once('/')?;
    let door = match last {
        "mcp" => Door::Streamable,
        "sse" => Door::LegacyStream,
        "messages" => Door::LegacyPost,
        _ => return None,
    };
    Some((snapshot.endpoint(prefix.strip_prefix('/'))?.clone(), door))
}

async fn enter(
    gateway: Arc<Gateway>,
    endpoint: Arc<Endpoint>,
    door: Door,
    request: Request,
    peer: Peer,
) -> Response {
    let mut record = arrive(&endpoint, door, &request, peer);
    let (authenticator, headers) = (endpoint.authenticator.clone(), request.headers());
    let visitor = match Visitor::identify(gateway, endpoint, authorization(headers).cloned(), headers).await {
        Ok(visitor) => visitor,
        Err(cause) => {
            return sign_in::refuse(
                record,
                &cause,
                &authenticator.challenge(&cause),
                headers.get(AUTHORIZATION),
            )
            .await;
        }
    };
    record.identify(&visitor);
    let allowed = match (door, request.method()) {
        (Door::Streamable, &Method::POST) => return streamable::post(visitor, request, peer, record).await,
        (Door::Streamable, &Method::GET | &Method::DELETE) => {
            return Box::pin(streamable::get_or_delete(visitor, request, peer, record)).await;
        }
        (Door::Streamable, _) => "GET, POST, DELETE",
        (Door::LegacyStream, &Method::GET) => {
            return Box::pin(legacy_sse::get(visitor, request, peer, record)).await;
        }
        (Door::LegacyStream, _) => "GET",
        (Door::LegacyPost, &Method::POST) => {
            return Box::pin(legacy_sse::post(visitor, request, peer, record)).await;
        }
        (Door::LegacyPost, _) => "POST",
    };
    recorded(record, Ok(response::method_not_allowed(allowed))).await
}

fn arrive<B>(endpoint: &Arc<Endpoint>, door: Door, request: &http::Request<B>, peer: Peer) -> Box<Record> {
    let transport = if matches!(door, Door::Streamable) { "streamable-http" } else { "sse" };
    let http = Http::new(request, peer.address, peer.is_tls, endpoint.observer.wants_headers());
    Record::arrive(endpoint, transport, Some((http, request.headers())))
}

/// For a request that no era adapter has taken over. It is boxed, to keep the usual request's state small.
fn recorded(record: Box<Record>, outcome: Result<Response, Reply>) -> BoxFuture<'static, Response> {
    Box::pin(async move {
        match outcome {
            Ok(response) => {
                record.finish_with(response.status()).await.map_or_else(Response::from, |()| response)
            }
            Err(reply) => record.finish(reply).await.into(),
        }
    })
}

/// Two count as none, since something in front of us may have judged the other.
fn authorization(headers: &HeaderMap) -> Option<&HeaderValue> {
    let mut given = headers.get_all(AUTHORIZATION).iter();
    given.next().filter(|_| given.next().is_none())
}
