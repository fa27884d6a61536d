//! What balancers and operators ask about the gateway itself.

use http::{HeaderMap, HeaderValue, StatusCode};
use serde_json::{Value, json};
use tollhouse_auth::check_admin_token;

use super::response::{self, Response};
use super::{authorization, challenge};
use crate::gateway::Gateway;
use crate::overview::ServerOverview;

pub(super) fn public(gateway: &Gateway, path: &str) -> Option<Response> {
    let (status, word) = match path {
        "/health" => (StatusCode::OK, "ok"),
        "/readyz" if gateway.is_ready() => (StatusCode::OK, "ready"),
        "/readyz" => (StatusCode::SERVICE_UNAVAILABLE, "not_ready"),
        _ => return None,
    };
    Some(response::json(status, json!({"status": word}).to_string().into()))
}

pub(super) fn status(gateway: &Gateway, headers: &HeaderMap) -> Response {
    let config = gateway.snapshot().config.clone();
    if config.is_reachable_beyond_loopback()
        && let Err(cause) =
            check_admin_token(config.admin.token.as_ref(), authorization(headers).map(HeaderValue::as_bytes))
    {
        return challenge(cause);
    }
    let servers = gateway.servers();
    let backends: Vec<Value> = servers.iter().map(describe).collect();
    let healthy = servers.iter().any(|server| server.status.is_up());
    let body = json!({"backends": backends, "healthy": healthy, "version": env!("CARGO_PKG_VERSION")});
    response::json(StatusCode::OK, body.to_string().into())
}

fn describe(ServerOverview { name, status, .. }: &ServerOverview) -> Value {
    let mut described = json!({
        "name": name,
        "health": status.health.as_str(),
        "consecutive_failures": status.consecutive_failures,
        "circuit_breaker": status.breaker.as_str(),
    });
    if let Some((revision, transport)) = status.speaks {
        described["transport"] = transport.into();
        described["mcp_revision"] = revision.as_str().into();
    }
    if let Some(cause) = &status.cause {
        described["error"] = cause.as_str().into();
    }
    described
}
