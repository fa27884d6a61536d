//! The 2024-11-05 transport: answers come on one event stream, and requests are posted beside it.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, StreamExt};
use http::StatusCode;
use tokio::sync::OwnedSemaphorePermit;
use uuid::Uuid;

use super::request::read_message;
use super::response::{self, Response};
use super::streamable::{session_not_found, too_many_sessions};
use super::{Request, Visit};
use crate::duplex::Duplex;
use crate::gateway::Gateway;

/// Ends the session when its stream is dropped.
struct Registration {
    gateway: Arc<Gateway>,
    id: Uuid,
    _place: OwnedSemaphorePermit,
}

pub(super) fn open(visit: Visit) -> Response {
    let Visit { gateway, endpoint, caller } = visit;
    let Some(place) = gateway.sessions.take_place() else { return too_many_sessions("null").into() };
    let id = Uuid::new_v4();
    let base = gateway.config.public_url.as_ref().map_or("", |url| url.path().trim_end_matches('/'));
    let greeting =
        format!("event: endpoint\ndata: {base}{}/messages?sessionId={id}\n\n", endpoint.path_prefix());
    let (duplex, mut queued) = Duplex::new(gateway.clone(), endpoint, &caller);
    gateway.sessions.legacy.insert(id, duplex);
    let registration = Registration { gateway: gateway.clone(), id, _place: place };
    let messages = stream::poll_fn(move |context| {
        let _held = &registration;
        queued.poll_recv(context)
    });
    response::event_stream(
        stream::iter([Bytes::from(greeting)]).chain(messages.map(|frame| frame.to_event())),
    )
}

pub(super) async fn post(visit: Visit<'_>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let message = match read_message(&head, body, visit.gateway.limits()).await {
        Ok(message) => message,
        Err(reply) => return reply.into(),
    };
    let id = head.uri.query().unwrap_or_default().split('&').find_map(|pair| pair.strip_prefix("sessionId="));
    let duplex = id.and_then(|id| Some(visit.gateway.sessions.legacy.get(&id.parse().ok()?)?.clone()));
    match duplex.filter(|duplex| duplex.belongs_to(&visit.endpoint, &visit.caller)) {
        Some(duplex) => duplex.receive(visit.caller, message).await,
        None => return session_not_found(message.id().text()).into(),
    }
    response::empty(StatusCode::ACCEPTED)
}

impl Drop for Registration {
    fn drop(&mut self) {
        if let Some((_, duplex)) = self.gateway.sessions.legacy.remove(&self.id) {
            duplex.close();
        }
    }
}
