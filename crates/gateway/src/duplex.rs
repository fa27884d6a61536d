//! A client that has one channel for all its messages: stdio, or the 2024-11-05 transport.

use std::sync::{Arc, OnceLock};

use tokio::sync::{Semaphore, mpsc};
use tokio_util::sync::CancellationToken;
use tollhouse_auth::Caller;
use tollhouse_wire::names::method;
use tollhouse_wire::{Frame, Kind, Message, RpcError, code};

use crate::endpoint::Endpoint;
use crate::era::session::Session;
use crate::era::{declared_revision, stateless};
use crate::gateway::Gateway;

/// A request keeps its place until its answer is queued, so a client that stops reading is soon not read.
const OPEN_REQUESTS: u32 = 256;
const QUEUED_MESSAGES: usize = 16;

pub(crate) struct Duplex {
    gateway: Arc<Gateway>,
    endpoint: Arc<Endpoint>,
    user: Arc<str>,
    session: OnceLock<Arc<Session>>,
    outgoing: mpsc::Sender<Frame>,
    places: Arc<Semaphore>,
    closed: CancellationToken,
}

impl Duplex {
    pub(crate) fn new(
        gateway: Arc<Gateway>,
        endpoint: Arc<Endpoint>,
        caller: &Caller,
    ) -> (Arc<Self>, mpsc::Receiver<Frame>) {
        let (outgoing, queued) = mpsc::channel(QUEUED_MESSAGES);
        let places = Arc::new(Semaphore::new(OPEN_REQUESTS as usize));
        let (user, closed) = (caller.user.clone(), CancellationToken::new());
        (
            Arc::new(Self { gateway, endpoint, user, session: OnceLock::new(), outgoing, places, closed }),
            queued,
        )
    }

    pub(crate) fn belongs_to(&self, endpoint: &Endpoint, caller: &Caller) -> bool {
        self.endpoint.name == endpoint.name && self.user == caller.user
    }

    /// Starts on a request, whose answer is queued when it is ready.
    pub(crate) async fn receive(self: &Arc<Self>, caller: Arc<Caller>, message: Message) {
        if message.kind() != Kind::Request {
            return;
        }
        let Ok(place) = self.places.clone().acquire_owned().await else { return };
        // Decided here, so that a request written right behind `initialize` finds the session.
        let is_stateless = declared_revision(&message).is_some();
        if !is_stateless && message.method() == method::INITIALIZE {
            self.session.get_or_init(|| Session::open(&self.gateway, &self.endpoint, &caller, &message));
        }
        let (duplex, session) = (self.clone(), self.session.get().cloned());
        tokio::spawn(self.closed.clone().run_until_cancelled_owned(async move {
            let endpoint = duplex.endpoint.clone();
            let frame = match session {
                _ if is_stateless => stateless::handle(endpoint, caller, message).await.frame,
                Some(session) => session.handle(endpoint, caller, message).await.frame,
                None if message.method() == method::PING => Frame::result(message.id().text(), "{}"),
                None => {
                    let cause = "Send `initialize` first, or name a stateless revision in `params._meta`";
                    Frame::error(message.id().text(), &RpcError::new(code::INVALID_PARAMS, cause))
                }
            };
            duplex.send(frame).await;
            drop(place);
        }));
    }

    pub(crate) async fn send(&self, frame: Frame) {
        // It fails only when the client has gone.
        let _ = self.outgoing.send(frame).await;
    }

    /// Abandons the requests that are still open.
    pub(crate) fn close(&self) {
        self.places.close();
        self.closed.cancel();
    }

    /// Waits until every open request has been answered.
    pub(crate) async fn drained(&self) {
        let _ = self.places.acquire_many(OPEN_REQUESTS).await;
    }
}
