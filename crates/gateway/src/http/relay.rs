//! Passes a client's request to the replica that has to serve it, and serves those that others pass here.
//!
//! The replica that serves a request identifies its caller again, judges it and records it. The one that passes it on
//! vouches only for the client's address, and for having checked its `Origin` and `Host`.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, stream};
use http::header::{
    CONNECTION, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, EXPECT, TE, TRANSFER_ENCODING, UPGRADE,
};
use http::request::Parts;
use http::{HeaderName, HeaderValue, StatusCode, Uri};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use tokio_util::sync::CancellationToken;
use tokio_util::task::task_tracker::TaskTrackerToken;
use tollhouse_cluster::{Cluster, NodeId, Undelivered};
use tollhouse_wire::names::method;
use tollhouse_wire::{Kind, Limits, Message, RpcError, code};
use uuid::Uuid;

use super::placement::{self, Aim, Mark, has_users_processes};
use super::response::{self, Body, Response};
use super::streamable::{Addressee, no_store};
use super::{Peer, Request, door, enter, recorded};
use crate::answer::Reply;
use crate::asker::Visitor;
use crate::era::session::Session;
use crate::gateway::Gateway;
use crate::record::Record;
use crate::sessions::{OFFER_PATH, Offer};

/// Read only on connections from other replicas, and always replaced on the way there.
const PEER: HeaderName = HeaderName::from_static("tollhouse-peer");
/// A home that has just moved costs a second hop. After that, a request is served where it is.
const MOST_HOPS: u8 = 2;
/// How long what only one replica can take waits for a store that is lost.
const STORE_PATIENCE: Duration = Duration::from_secs(30);

/// A request that has been read, and may have to be served elsewhere.
#[derive(Clone, Copy)]
pub(super) struct Passing<'a> {
    pub(super) visitor: &'a Visitor,
    pub(super) head: &'a Parts,
    pub(super) message: Option<&'a Message>,
    pub(super) peer: Peer,
}

impl Passing<'_> {
    /// [`Self::to`] the replica that a posted message names, if that has what is named, or else to its usual one.
    pub(super) async fn place(
        self,
        addressee: &Addressee,
        message: &Message,
        mut record: Box<Record>,
    ) -> ControlFlow<Response, Box<Record>> {
        let own_id = self.visitor.gateway.cluster.as_ref().map(|cluster| cluster.id());
        match Mark::of(message) {
            Some((node, mark)) if Some(node) == own_id && mark.is_ours(self.visitor) => {
                return Continue(record);
            }
            _ if self.peer.is_by_mark => {
                record.is_elsewhere = true;
                return Break(response::empty(StatusCode::MISDIRECTED_REQUEST));
            }
            Some((node, _)) => record = self.to(Aim::Node(node), record).await?,
            None => {}
        }
        self.to(placement::of_message(self.visitor, addressee, message).await, record).await
    }

    /// Gives the record back if the request is to be served here.
    pub(super) async fn to(self, aim: Aim, mut record: Box<Record>) -> ControlFlow<Response, Box<Record>> {
        let gateway = &self.visitor.gateway;
        let Some(cluster) = gateway.cluster.as_ref().filter(|_| self.peer.hops < MOST_HOPS) else {
            return Continue(record);
        };
        // A drain waits for it, unless it is a stream that would stay open.
        let in_flight =
            self.message.filter(|message| message.method() != method::LISTEN).map(|_| gateway.calls.token());
        let reply = loop {
            let (node, patience) = match &aim {
                Aim::Here => return Continue(record),
                Aim::Node(node) => (*node, STORE_PATIENCE),
                Aim::Home(session) => (self.home(cluster, session.as_deref()).await, Duration::ZERO),
            };
            if node == cluster.id() {
                return Continue(record);
            }
            let relayed = match cluster.reach(node, patience).await {
                Ok(line) => {
                    record.is_elsewhere = true;
                    line.send(self.request(matches!(aim, Aim::Node(_)))).await
                }
                Err(undelivered) => Err(undelivered),
            };
            let whole = match relayed {
                Ok(response) if is_event_stream(&response) => {
                    return Break(self.take_stream(response, in_flight, record));
                }
                Ok(response) => take_whole(response).await,
                Err(undelivered) => Err(undelivered),
            };
            record.is_elsewhere =
                whole.as_ref().is_ok_and(|response| response.status() != StatusCode::MISDIRECTED_REQUEST);
            match (whole, &aim) {
                (Ok(response), _) if record.is_elsewhere => return Break(response),
                (Err(Undelivered::Interrupted), _) => break interrupted(self.id()),
                (Ok(_), _) | (Err(Undelivered::Gone), Aim::Node(_)) => return Continue(record),
                (Err(cause @ Undelivered::NoStore), Aim::Node(_)) => break no_store(self.id(), &cause),
                (Err(Undelivered::Gone | Undelivered::NoStore), _) => {}
            }
        };
        Break(recorded(record, Err(reply)).await)
    }

    /// While the store is lost, every replica makes do with itself.
    async fn home(&self, cluster: &Cluster, session: Option<&Session>) -> NodeId {
        let passport = session.and_then(Session::passport);
        let is_users = passport.is_none() || has_users_processes(self.visitor);
        let of_user = if is_users && !cluster.redis().is_lost() {
            cluster.keeper_of(&self.visitor.caller.user).await.ok()
        } else {
            None
        };
        match passport {
            Some(passport) if cluster.redis().is_lost() => passport.make_do(),
            Some(passport) => return passport.home(of_user).await,
            None => {}
        }
        of_user.filter(|_| !cluster.redis().is_lost()).unwrap_or(cluster.id())
    }

    fn request(&self, is_by_mark: bool) -> http::Request<Full<Bytes>> {
        let body =
            self.message.map(|message| Bytes::copy_from_slice(message.text().as_bytes())).unwrap_or_default();
        let mut request = http::Request::new(body.into());
        (*request.method_mut(), *request.uri_mut()) = (self.head.method.clone(), self.head.uri.clone());
        let headers = request.headers_mut();
        headers.clone_from(&self.head.headers);
        for name in
            [CONNECTION, CONTENT_ENCODING, CONTENT_LENGTH, EXPECT, TE, TRANSFER_ENCODING, UPGRADE, PEER]
        {
            headers.remove(name);
        }
        let Peer { address, is_tls, hops, .. } = self.peer;
        headers.extend(
            HeaderValue::try_from(format!("{address} {is_tls} {} {is_by_mark}", hops + 1))
                .ok()
                .map(|peer| (PEER, peer)),
        );
        request
    }

    /// If the replica goes away, a request's record is made here after all.
    fn take_stream(
        &self,
        response: http::Response<Incoming>,
        in_flight: Option<TaskTrackerToken>,
        record: Box<Record>,
    ) -> Response {
        let (mut head, body) = response.into_parts();
        head.version = http::Version::default();
        let closing = if in_flight.is_some() {
            CancellationToken::new()
        } else {
            self.visitor.gateway.closing.child_token()
        };
        let apology = self
            .message
            .filter(|message| message.kind() == Kind::Request)
            .map(|_| (interrupted(self.id()), record));
        // Only whole events go on, so that an error can follow if the replica goes away.
        let events = stream::unfold(Some((body, apology, in_flight)), async |state| {
            let ((mut body, apology, in_flight), mut event) = (state?, BytesMut::new());
            while !event.ends_with(b"\n\n") {
                let Ok(frame) = body.frame().await? else {
                    let (reply, mut record) = apology?;
                    // A stream that stays open has been on the record since it opened.
                    if in_flight.is_some() {
                        record.finish_at_once(&reply);
                    }
                    return Some((reply.frame.to_event(), None));
                };
                event.extend_from_slice(&frame.into_data().unwrap_or_default());
            }
            Some((event.freeze(), Some((body, apology, in_flight))))
        });
        Response::from_parts(head, Body::Events(events.take_until(closing.cancelled_owned()).boxed()))
    }

    fn id(&self) -> &str {
        self.message
            .filter(|message| message.kind() == Kind::Request)
            .map_or("null", |request| request.id().text())
    }
}

fn is_event_stream(response: &http::Response<Incoming>) -> bool {
    response.headers().get(CONTENT_TYPE).is_some_and(|kind| kind == "text/event-stream")
}

async fn take_whole(response: http::Response<Incoming>) -> Result<Response, Undelivered> {
    let (mut head, body) = response.into_parts();
    head.version = http::Version::default();
    let whole = body.collect().await.map_err(|_| Undelivered::Interrupted)?.to_bytes();
    Ok(Response::from_parts(head, Body::Whole([whole, Bytes::new(), Bytes::new()])))
}

fn interrupted(id: &str) -> Reply {
    let message = "The replica that had the request went away. The outcome is unknown: the request may have been \
        carried out, and was not sent again.";
    Reply::rejected(StatusCode::BAD_GATEWAY, id, &RpcError::new(code::INTERNAL_ERROR, message))
}

/// For a request from another replica.
pub(super) async fn serve(gateway: Arc<Gateway>, mut request: Request) -> Response {
    if request.uri().path() == OFFER_PATH {
        let is_taken = take_offer(&gateway, request.into_body()).await == Some(true);
        return response::empty(if is_taken { StatusCode::ACCEPTED } else { StatusCode::NOT_FOUND });
    }
    let peer = request.headers_mut().remove(PEER).and_then(|peer| {
        let mut parts = peer.to_str().ok()?.split(' ');
        Some(Peer {
            address: parts.next()?.parse().ok()?,
            is_tls: parts.next()?.parse().ok()?,
            hops: parts.next()?.parse().ok()?,
            is_by_mark: parts.next()?.parse().ok()?,
        })
    });
    // A ping has no peer.
    let Some(peer) = peer else { return response::empty(StatusCode::NO_CONTENT) };
    *request.uri_mut() = request.uri().path_and_query().cloned().map(Uri::from).unwrap_or_default();
    let door = door(&gateway.snapshot(), request.uri().path().trim_end_matches('/'));
    match door {
        Some((endpoint, door)) => Box::pin(enter(gateway, endpoint, door, request, peer)).await,
        // A 404 would tell the client that its session has ended.
        None => Reply::unavailable("null", "The configuration has just changed").into(),
    }
}

async fn take_offer(gateway: &Gateway, body: Incoming) -> Option<bool> {
    let offer: Offer = serde_json::from_slice(&body.collect().await.ok()?.to_bytes()).ok()?;
    let session = gateway.sessions.streamable.at_hand(Uuid::from_u128(offer.session))?;
    Some(session.take_offer(&offer.key, &Message::parse(offer.message, Limits::NONE).ok()?))
}
