//! A client that has one channel for all its messages: stdio, or the 2024-11-05 transport.

use std::pin::pin;
use std::sync::{Arc, OnceLock};

use futures_util::StreamExt;
use tokio::sync::mpsc;
use tokio_util::task::TaskTracker;
use tollhouse_wire::names::method;
use tollhouse_wire::{Era, Frame, Kind, Message, RpcError, code};

use crate::answer::Reply;
use crate::asker::Visitor;
use crate::cancellation::OpenRequests;
use crate::era::session::Session;
use crate::era::{declared_revision, stateless};
use crate::running::Running;

const QUEUED_MESSAGES: usize = 16;

pub(crate) struct Duplex {
    /// Its endpoint and user, which every message must have.
    scope: String,
    session: OnceLock<Arc<Session>>,
    /// A request stays open until its answer is queued, so a client that stops reading is soon refused.
    requests: OpenRequests,
    /// The requests that will end by themselves, which a subscription does not.
    answering: TaskTracker,
    outgoing: mpsc::Sender<Frame>,
}

impl Duplex {
    pub(crate) fn new(visitor: &Visitor) -> (Arc<Self>, mpsc::Receiver<Frame>) {
        let (outgoing, queued) = mpsc::channel(QUEUED_MESSAGES);
        let duplex = Self {
            scope: visitor.scope(),
            session: OnceLock::new(),
            requests: OpenRequests::default(),
            answering: TaskTracker::new(),
            outgoing,
        };
        (Arc::new(duplex), queued)
    }

    pub(crate) fn belongs_to(&self, visitor: &Visitor) -> bool {
        self.scope == visitor.scope()
    }

    /// Starts on a request, whose messages are queued as they come, or takes any other message.
    pub(crate) async fn receive(self: &Arc<Self>, visitor: Visitor, message: Message) {
        if message.kind() != Kind::Request {
            if let Some(id) =
                message.params().get("requestId").filter(|_| message.method() == method::CANCELLED)
            {
                self.requests.cancel(id);
            }
            return self.session.get().into_iter().for_each(|session| session.receive(&visitor, &message));
        }
        let Some(ticket) = self.requests.open(message.id()) else {
            return self
                .send(Reply::unavailable(message.id().text(), "Too many requests are open").frame)
                .await;
        };
        let is_stateless = declared_revision(&message).is_some();
        let opens_session =
            !is_stateless && message.method() == method::INITIALIZE && self.session.get().is_none();
        // Decided here, so that a request written right behind `initialize` finds the session.
        let opened = opens_session.then(|| {
            (self.session.get_or_init(|| Session::open(&visitor, &message)).clone(), visitor.clone())
        });
        let answering = (message.method() != method::LISTEN).then(|| self.answering.token());
        let (duplex, running) = (self.clone(), self.start(visitor, message, is_stateless));
        tokio::spawn(async move {
            ticket.run(pin!(duplex.pump(running))).await;
            drop(answering);
            if let Some((session, visitor)) = opened {
                duplex.pump(session.stand(visitor)).await;
            }
        });
    }

    pub(crate) async fn send(&self, frame: Frame) {
        // It fails only when the client has gone.
        let _ = self.outgoing.send(frame).await;
    }

    /// Waits until every open request has been answered. The client can answer no more questions.
    pub(crate) async fn drained(&self) {
        self.session.get().inspect(|session| session.stop_asking());
        self.answering.close();
        self.answering.wait().await;
    }

    /// Abandons whatever is still open.
    pub(crate) fn close(&self) {
        self.requests.close();
        self.session.get().inspect(|session| session.end());
    }

    fn start(&self, visitor: Visitor, request: Message, is_stateless: bool) -> Running {
        let id = request.id().text();
        match self.session.get() {
            _ if is_stateless => stateless::start(visitor, request, None),
            Some(session) => session.start(visitor, request),
            None if request.method() == method::PING => Reply::ok(Frame::result(id, "{}")).into(),
            None => {
                let cause = "Send `initialize` first, or name a stateless revision in `params._meta`";
                Reply::error(id, RpcError::new(code::INVALID_PARAMS, cause), Era::Session).into()
            }
        }
    }

    async fn pump(&self, mut running: Running) {
        while let Some(step) = running.next().await {
            self.send(step.into_frame()).await;
        }
    }
}
