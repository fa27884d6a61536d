//! Refuses callers who are not signed in, and serves the routes by which they sign in.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use http::header::{CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, StatusCode};
use http_body_util::{BodyExt, Limited};
use serde_json::json;
use tokio::time::timeout;
use tollhouse_auth::{Outcome, Unauthenticated, Visit};

use super::response::{self, Body, Response};
use super::{Door, Peer, Request, arrive, recorded};
use crate::gateway::Gateway;
use crate::record::Record;
use crate::replicas::Notice;

const LARGEST_BODY: usize = 64 << 10;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

/// `challenge` is the value of `WWW-Authenticate`, and `given` that of `Authorization`.
pub(super) fn refuse(
    mut record: Box<Record>,
    cause: &Unauthenticated,
    challenge: &str,
    given: Option<&HeaderValue>,
) -> BoxFuture<'static, Response> {
    record.refuse_sign_in(cause, given);
    tracing::info!("refused a request: {cause}");
    // A 401 would have the client throw away a token that may be good.
    if matches!(cause, Unauthenticated::Unavailable(_)) {
        let mut response = response::json(
            StatusCode::SERVICE_UNAVAILABLE,
            "authentication service temporarily unavailable".to_owned().into(),
        );
        response
            .headers_mut()
            .extend([(CONTENT_TYPE, HeaderValue::from_static("text/plain")), (RETRY_AFTER, 1.into())]);
        return recorded(record, Ok(response));
    }
    let body = json!({"error": cause.oauth_error(), "error_description": cause.to_string()});
    let mut response = response::json(StatusCode::UNAUTHORIZED, body.to_string().into());
    response
        .headers_mut()
        .extend(HeaderValue::from_str(challenge).ok().map(|challenge| (WWW_AUTHENTICATE, challenge)));
    recorded(record, Ok(response))
}

/// No origin is checked: these routes are for browsers and for clients from anywhere.
pub(super) async fn serve(gateway: Arc<Gateway>, request: Request, peer: Peer) -> Response {
    let (snapshot, started) = (gateway.snapshot().clone(), Instant::now());
    let path = request.uri().path().trim_end_matches('/').to_owned();
    let named = snapshot.endpoint(path.split('/').nth(1)).or(snapshot.endpoints.first());
    let Some(endpoint) = named else { return response::empty(StatusCode::NOT_FOUND) };
    let (head, body) = request.into_parts();
    let Ok(Ok(body)) = timeout(BODY_TIMEOUT, Limited::new(body, LARGEST_BODY).collect()).await else {
        let refusal = json!({"error": "invalid_request", "error_description": "the body must be whole, and at most 64 KiB"});
        return response::json(StatusCode::PAYLOAD_TOO_LARGE, refusal.to_string().into());
    };
    let mut request = http::Request::from_parts(head, ());
    let visit = Visit {
        method: request.method().clone(),
        query: request.uri().query().unwrap_or_default().to_owned(),
        headers: request.headers().clone(),
        body: body.to_bytes(),
    };
    let Outcome { page, step, connected } = snapshot.realms.serve(&path, &visit).await;
    if let Some((server, owner)) = connected {
        gateway.forget_account(&server, &owner);
        gateway.tell(|| Notice::Connected { server, owner });
    }
    let response =
        page.response.map(|text| Body::Whole([text.into(), bytes::Bytes::new(), bytes::Bytes::new()]));
    let Some(step) = step else { return response };
    // Its query holds codes, and a link's id is in its path.
    *request.uri_mut() = format!("/oauth/{step}").parse().unwrap_or_default();
    let mut record = arrive(endpoint, Door::Streamable, &request, peer);
    record.note_sign_in_step(step, started, page.subject.as_deref(), page.refusal.as_deref());
    recorded(record, Ok(response)).await
}
