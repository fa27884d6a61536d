//! What balancers and operators ask about the gateway itself.

use http::StatusCode;
use serde_json::{Value, json};
use tollhouse_upstream::Status;

use super::response::{self, Response};
use crate::gateway::Gateway;

pub(super) fn public(gateway: &Gateway, path: &str) -> Option<Response> {
    let (status, word) = match path {
        "/health" => (StatusCode::OK, "ok"),
        "/readyz" if gateway.is_ready() => (StatusCode::OK, "ready"),
        "/readyz" => (StatusCode::SERVICE_UNAVAILABLE, "not_ready"),
        _ => return None,
    };
    Some(response::json(status, json!({"status": word}).to_string().into()))
}

pub(super) fn status(gateway: &Gateway) -> Response {
    if !gateway.config.listen.is_loopback() {
        return response::problem(StatusCode::FORBIDDEN, "Forbidden: `/status` is served on loopback only");
    }
    let describe = |server: crate::ServerOverview| match server.status {
        Status::Starting => json!({"name": server.name, "health": "unknown"}),
        Status::Down { cause } => json!({"name": server.name, "health": "unhealthy", "error": cause}),
        Status::Ready { revision, transport } => {
            json!({"name": server.name, "health": "healthy", "transport": transport, "mcp_revision": revision.as_str()})
        }
    };
    let backends: Vec<Value> = gateway.servers().into_iter().map(describe).collect();
    let healthy = backends.iter().any(|backend| backend["health"] == "healthy");
    let body = json!({"backends": backends, "healthy": healthy, "version": env!("CARGO_PKG_VERSION")});
    response::json(StatusCode::OK, body.to_string().into())
}
