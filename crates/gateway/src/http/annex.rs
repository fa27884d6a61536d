//! Routes that another crate serves on the gateway's port. The gateway identifies the caller and keeps the record.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::WWW_AUTHENTICATE;
use http::{HeaderValue, Method, StatusCode};
use http_body_util::{BodyExt, Limited};
use serde_json::json;
use tokio::time::timeout;
use tollhouse_auth::{Authenticator, Caller, Unauthenticated, check_admin_token};

use super::response::{self, Response};
use super::{Door, Peer, Request, arrive, authorization, recorded};
use crate::snapshot::Snapshot;

const BODY_TIMEOUT: Duration = Duration::from_mins(1);

pub trait Annex: Send + Sync {
    fn has_route(&self, path: &str) -> bool;

    /// Whether a read of `path` needs no token.
    fn is_public(&self, path: &str) -> bool;

    fn serve(&self, visit: AnnexVisit) -> BoxFuture<'_, AnnexReply>;
}

pub struct AnnexVisit {
    pub method: Method,
    pub path: String,
    pub query: String,
    pub body: Bytes,
    pub guest: Guest,
}

pub enum Guest {
    Admin,
    Proven(Arc<Caller>),
    /// Only for a read.
    Anyone,
}

pub struct AnnexReply {
    pub status: u16,
    /// JSON, or empty.
    pub body: String,
    /// For the record.
    pub detail: String,
}

/// Every change is recorded, and every refusal of a caller.
pub(super) async fn serve(
    snapshot: Arc<Snapshot>,
    annex: Arc<dyn Annex>,
    request: Request,
    peer: Peer,
) -> Response {
    let ((head, body), started) = (request.into_parts(), Instant::now());
    let request = http::Request::from_parts(head, ());
    let (method, path, given) = (
        request.method().clone(),
        request.uri().path().trim_end_matches('/').to_owned(),
        authorization(request.headers()),
    );
    let Some(endpoint) = snapshot.endpoints.first() else { return response::empty(StatusCode::NOT_FOUND) };
    let (is_read, authenticators) = (method.is_safe(), snapshot.realms.of_registry());
    let open_record = || {
        let mut record = arrive(endpoint, Door::Streamable, &request, peer);
        record.method = format!("registry/{:.7}", method.as_str().to_ascii_lowercase());
        record
    };
    let is_open = is_read && (annex.is_public(&path) || authenticators.iter().all(|one| !one.needs_token()));
    let guest = match identify(&snapshot, &authenticators, given.map(HeaderValue::as_bytes), is_open).await {
        Ok(guest) => guest,
        Err(cause) => {
            let mut record = open_record();
            record.refuse_sign_in(&cause, given);
            return recorded(record, Ok(refusal(&cause, authenticators.first()))).await;
        }
    };
    let caller = match &guest {
        Guest::Admin => Some(Caller::new("admin", "admin", serde_json::Map::new())),
        Guest::Proven(caller) => Some(caller.clone()),
        Guest::Anyone => None,
    };
    let mut record = (!is_read).then(open_record);
    if let Some(record) = &mut record {
        record.note_errand(caller.clone(), started, None, &path);
    }
    let limit = if is_read { 0 } else { snapshot.config.limits.message };
    let reply = match timeout(BODY_TIMEOUT, Limited::new(body, limit).collect()).await {
        _ if !is_read && !endpoint.observer.can_record(&snapshot.config.audit) => {
            AnnexReply::error(503, "the audit log cannot be written")
        }
        Ok(Ok(body)) => {
            let query = request.uri().query().unwrap_or_default().to_owned();
            annex
                .serve(AnnexVisit {
                    method: method.clone(),
                    path: path.clone(),
                    query,
                    body: body.to_bytes(),
                    guest,
                })
                .await
        }
        _ => AnnexReply::error(413, "the body must be whole, and within `limits.message`"),
    };
    let status = StatusCode::from_u16(reply.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    let response = if reply.body.is_empty() {
        response::empty(status)
    } else {
        response::json(status, reply.body.into())
    };
    let Some(mut record) = record.or_else(|| (status == StatusCode::FORBIDDEN).then(open_record)) else {
        return response;
    };
    record.note_errand(
        caller,
        started,
        Some(status),
        &if status.is_success() { reply.detail } else { format!("{path:.300}: {}", reply.detail) },
    );
    recorded(record, Ok(response)).await
}

async fn identify(
    snapshot: &Snapshot,
    authenticators: &[Arc<Authenticator>],
    given: Option<&[u8]>,
    is_open: bool,
) -> Result<Guest, Unauthenticated> {
    let Err(mut cause) = check_admin_token(snapshot.config.admin.token.as_ref(), given) else {
        return Ok(Guest::Admin);
    };
    if is_open {
        return Ok(Guest::Anyone);
    }
    for authenticator in authenticators.iter().filter(|one| one.needs_token()) {
        match authenticator.identify(given).await {
            Ok(caller) => return Ok(Guest::Proven(caller)),
            Err(_) if matches!(cause, Unauthenticated::Unavailable(_)) => {}
            Err(latest) => cause = latest,
        }
    }
    Err(cause)
}

fn refusal(cause: &Unauthenticated, authenticator: Option<&Arc<Authenticator>>) -> Response {
    let (status, error) = match cause {
        Unauthenticated::Unavailable(_) => {
            (StatusCode::SERVICE_UNAVAILABLE, "authentication service temporarily unavailable".to_owned())
        }
        _ if authenticator.is_some_and(|one| one.needs_token()) => {
            (StatusCode::UNAUTHORIZED, cause.to_string())
        }
        _ => (StatusCode::UNAUTHORIZED, format!("{cause}; a change takes the admin token")),
    };
    let mut response = response::json(status, json!({"error": error}).to_string().into());
    let challenge = authenticator
        .filter(|_| status == StatusCode::UNAUTHORIZED)
        .and_then(|one| HeaderValue::try_from(one.challenge(cause)).ok());
    response.headers_mut().extend(challenge.map(|challenge| (WWW_AUTHENTICATE, challenge)));
    response
}

impl AnnexReply {
    fn error(status: u16, cause: &str) -> Self {
        Self { status, body: json!({"error": cause}).to_string(), detail: cause.to_owned() }
    }
}
