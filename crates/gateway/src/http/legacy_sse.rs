//! The 2024-11-05 transport: answers come on one event stream, and requests are posted beside it.

use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;
use std::task::Poll;

use futures_util::stream;
use http::{HeaderMap, StatusCode};
use tollhouse_cluster::NodeId;
use tollhouse_config::Paths;
use tollhouse_observe::Kind;
use uuid::Uuid;

use super::placement::{self, Aim};
use super::relay::Passing;
use super::request::read_message;
use super::response::{self, Response};
use super::streamable::{session_not_found, too_many_sessions};
use super::{Peer, Request, recorded};
use crate::answer::Reply;
use crate::asker::Visitor;
use crate::duplex::Duplex;
use crate::gateway::Gateway;
use crate::record::Record;
use crate::sessions::Place;

/// Ends the session when its stream is dropped.
struct Registration {
    gateway: Arc<Gateway>,
    id: Uuid,
    _place: Place,
}

pub(super) async fn get(visitor: Visitor, request: Request, peer: Peer, record: Box<Record>) -> Response {
    let (head, _) = request.into_parts();
    let passing = Passing { visitor: &visitor, head: &head, message: None, peer };
    match passing.to(placement::of_connection(&visitor), record).await {
        Break(response) => response,
        Continue(mut record) => {
            let opened = open(visitor, &head.headers, &mut record);
            recorded(record, opened).await
        }
    }
}

fn open(visitor: Visitor, headers: &HeaderMap, record: &mut Record) -> Result<Response, Reply> {
    let gateway = visitor.gateway.clone();
    let place = gateway.sessions.take_place(&visitor).ok_or_else(|| too_many_sessions("null"))?;
    let (id, endpoint) = (Uuid::new_v4(), &visitor.endpoint);
    let (paths, public_url) = (&endpoint.config.paths, &endpoint.config.public_url);
    let forwarded = headers.get("x-forwarded-prefix").and_then(|prefix| prefix.to_str().ok());
    let forwarded = forwarded.filter(|prefix| paths.trust_forwarded_prefix && Paths::is_plain(prefix));
    let base = paths.prefix.as_deref().or(forwarded).or(public_url.as_ref().map(url::Url::path));
    let base = base.unwrap_or_default().trim_end_matches('/');
    let (prefix, marked) = (endpoint.path_prefix(), gateway.marked(id.to_string()));
    let greeting = format!("event: endpoint\ndata: {base}{prefix}/messages?sessionId={marked}\n\n");
    let (duplex, queued) = Duplex::new(&visitor);
    gateway.sessions.legacy.insert(id, duplex.clone());
    let registration = Registration { gateway, id, _place: place };
    record.kind = Kind::Stream;
    let open = endpoint.site.streams.enter();
    let mut ended = Box::pin(async move {
        let (_registration, closing) = (registration, visitor.gateway.closing.child_token());
        if closing.run_until_cancelled(duplex.outlived(visitor)).await.is_none() {
            duplex.drained().await;
        }
    });
    // What is queued goes out before the end is noticed.
    let messages = stream::poll_fn(move |context| match queued.poll_next(context) {
        Poll::Pending => ended.as_mut().poll(context).map(|()| None),
        ready @ Poll::Ready(_) => ready,
    });
    Ok(response::event_stream(greeting.into(), messages, Some(open)))
}

pub(super) async fn post(
    visitor: Visitor,
    request: Request,
    peer: Peer,
    mut record: Box<Record>,
) -> Response {
    let (head, body) = request.into_parts();
    let id = head
        .uri
        .query()
        .unwrap_or_default()
        .split('&')
        .find_map(|pair| pair.strip_prefix("sessionId="))
        .unwrap_or_default();
    let (visitor, message) = match read_message(visitor, &head, body, &mut record).await {
        Ok(read) => read,
        Err(reply) => return recorded(record, Err(reply)).await,
    };
    let (aim, id) = NodeId::unmark(id).map_or((Aim::Here, id), |(node, id)| (Aim::Node(node), id));
    let record = match (Passing { visitor: &visitor, head: &head, message: Some(&message), peer })
        .to(aim, record)
        .await
    {
        Break(response) => return response,
        Continue(record) => record,
    };
    let duplex = id.parse().ok().and_then(|id| Some(visitor.gateway.sessions.legacy.get(&id)?.clone()));
    let Some(duplex) = duplex.filter(|duplex| duplex.belongs_to(&visitor)) else {
        return recorded(record, Err(session_not_found(message.id().text()))).await;
    };
    duplex.receive(visitor, message, record);
    response::empty(StatusCode::ACCEPTED)
}

impl Drop for Registration {
    fn drop(&mut self) {
        if let Some((_, duplex)) = self.gateway.sessions.legacy.remove(&self.id) {
            duplex.close();
        }
    }
}
