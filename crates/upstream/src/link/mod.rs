//! One line to a server: a process's pipes, or a session over HTTP. It pairs requests with their answers.

mod pending;
mod sse;
mod stdio;
mod streamable;

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::sync::{Notify, Semaphore};
use tokio_util::sync::CancellationToken;
use tollhouse_wire::names::{List, method};
use tollhouse_wire::{Frame, Json, Kind, Malformed, Message, Piece, Revision, RpcError, code};

use self::pending::Pending;
use crate::connector::Connector;
use crate::failure::Failure;
use crate::request::Request;

/// Replies and cancellations that may be on their way at once. More are dropped.
const MAX_ERRANDS: usize = 256;
const ERRAND_TIMEOUT: Duration = Duration::from_secs(10);
/// After this many, a server's stray output is logged at debug level only.
const NOISE_WARNINGS: u32 = 5;

pub(crate) struct Link {
    connector: Arc<Connector>,
    transport: Transport,
    next_id: AtomicU64,
    pending: Pending,
    /// Set by the handshake.
    revision: OnceLock<Revision>,
    errands: Arc<Semaphore>,
    noise: AtomicU32,
    closing_cause: OnceLock<String>,
    pub(crate) closed: CancellationToken,
    pub(crate) lists_changed: Notify,
}

enum Transport {
    Stdio(stdio::Stdio),
    Sse(sse::Sse),
    Streamable(streamable::Streamable),
}

/// Tells the server when nobody waits for an answer any more.
struct CancelOnDrop<'a> {
    link: &'a Arc<Link>,
    id: u64,
    is_armed: bool,
}

impl Link {
    fn new(connector: Arc<Connector>, transport: Transport) -> Arc<Self> {
        Arc::new(Self {
            connector,
            transport,
            next_id: AtomicU64::new(1),
            pending: Pending::default(),
            revision: OnceLock::new(),
            errands: Arc::new(Semaphore::new(MAX_ERRANDS)),
            noise: AtomicU32::new(0),
            closing_cause: OnceLock::new(),
            closed: CancellationToken::new(),
            lists_changed: Notify::new(),
        })
    }

    /// Sends `request` once, and gives the server's result or error.
    pub(crate) async fn request(
        self: &Arc<Self>,
        request: Request<'_>,
        revision: Revision,
    ) -> Result<Message, Failure> {
        if let Some(cause) = self.closing_cause.get() {
            return Err(Failure::Closed(cause.clone()));
        }
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        let frame = Frame::from(request.text(id, revision));
        // A handshake must not be cancelled.
        let mut abandoned = CancelOnDrop { link: self, id, is_armed: self.revision.get().is_some() };
        let answer = if let Transport::Streamable(http) = &self.transport {
            http.exchange(self, request, revision, id, frame).await
        } else {
            let answer = self.pending.expect(id).ok_or_else(|| Failure::Closed(self.cause()))?;
            Box::pin(self.send(frame)).await?;
            answer.await
        };
        abandoned.is_armed = false;
        answer
    }

    /// Sends a message that has no answer.
    pub(crate) async fn send(&self, frame: Frame) -> Result<(), Failure> {
        match &self.transport {
            Transport::Stdio(stdio) => stdio.send(self, &frame).await,
            Transport::Sse(sse) => sse.send(frame).await,
            Transport::Streamable(http) => http.send(self, frame).await,
        }
    }

    pub(crate) fn agree_on(&self, revision: Revision) {
        let _ = self.revision.set(revision);
    }

    /// Starts to hear what the server says outside any request, where that takes a stream of its own.
    pub(crate) fn listen(self: &Arc<Self>) {
        if matches!(self.transport, Transport::Streamable(_)) {
            tokio::spawn(self.closed.clone().run_until_cancelled_owned(streamable::listen(self.clone())));
        }
    }

    pub(crate) fn transport_name(&self) -> &'static str {
        match self.transport {
            Transport::Stdio(_) => "stdio",
            Transport::Sse(_) => "sse",
            Transport::Streamable(_) => "streamable-http",
        }
    }

    /// The last lines that a process wrote to stderr. They are for the operator only.
    pub(crate) fn last_words(&self) -> Vec<String> {
        match &self.transport {
            Transport::Stdio(stdio) => stdio.last_words(),
            _ => Vec::new(),
        }
    }

    /// How a process ended, if it was not we who ended it.
    pub(crate) fn crash(&self) -> Option<String> {
        matches!(&self.transport, Transport::Stdio(stdio) if stdio.has_crashed()).then(|| self.cause())
    }

    pub(crate) fn without_secrets(&self, text: &str) -> String {
        self.connector.secrets.hide(text)
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closing_cause.get().is_some()
    }

    /// Fails whatever is waiting, and ends the process or the session. Only the first call does anything.
    pub(crate) fn close(&self, cause: &str) {
        if self.closing_cause.set(cause.to_owned()).is_err() {
            return;
        }
        self.pending.close(&Failure::Ended(cause.to_owned()));
        self.closed.cancel();
        if let Transport::Streamable(http) = &self.transport {
            http.end_session(self);
        }
    }

    fn cause(&self) -> String {
        self.closing_cause.get().cloned().unwrap_or_default()
    }

    /// Takes whatever the server sent outside the response to one HTTP request.
    fn receive(self: &Arc<Self>, piece: Piece) {
        let text = match &piece {
            Piece::Whole(bytes) => bytes.clone(),
            Piece::Skipped(_) => bytes::Bytes::new(),
        };
        match piece.parse(self.connector.context.limits) {
            Ok(message) => self.dispatch(message),
            Err(malformed) => self.refuse(malformed, &text),
        }
    }

    fn dispatch(self: &Arc<Self>, message: Message) {
        match message.kind() {
            Kind::Result | Kind::Error => {
                if let Some(id) = our_id(message.id().text()) {
                    self.pending.settle(id, Ok(message));
                }
            }
            Kind::Request if message.method() == method::PING => {
                self.run_errand(Frame::result(message.id().text(), "{}"));
            }
            Kind::Request => {
                let error =
                    RpcError::new(code::METHOD_NOT_FOUND, "The client did not declare this capability");
                self.run_errand(Frame::error(message.id().text(), &error));
            }
            Kind::Notification => {
                if List::ALL.iter().any(|list| list.changed_method() == message.method()) {
                    self.lists_changed.notify_one();
                }
            }
        }
    }

    /// A malformed answer fails its own call, and anything else malformed is skipped.
    fn refuse(self: &Arc<Self>, malformed: Malformed, text: &[u8]) {
        match malformed.salvaged.id.as_deref() {
            Some(id) if malformed.salvaged.has_method => {
                self.run_errand(Frame::error(id, &malformed.to_error()))
            }
            id => {
                if let Some(id) = id.and_then(our_id) {
                    return self.pending.settle(id, Err(Failure::Malformed(malformed.fault)));
                }
            }
        }
        let server = &self.connector.name;
        let text = self.connector.secrets.hide(&String::from_utf8_lossy(&text[..text.len().min(4096)]));
        let text: String = text.chars().take(200).collect();
        if self.noise.fetch_add(1, Ordering::Relaxed) < NOISE_WARNINGS {
            tracing::warn!(server, "skipped output that is not a message: {text}");
        } else {
            tracing::debug!(server, "skipped output that is not a message: {text}");
        }
    }

    /// Sends `frame` without making anyone wait for a server that has stopped reading.
    fn run_errand(self: &Arc<Self>, frame: Frame) {
        let (Ok(permit), Ok(runtime)) =
            (self.errands.clone().try_acquire_owned(), tokio::runtime::Handle::try_current())
        else {
            return;
        };
        let link = self.clone();
        runtime.spawn(async move {
            let _ = tokio::time::timeout(ERRAND_TIMEOUT, link.send(frame)).await;
            drop(permit);
        });
    }
}

impl Drop for CancelOnDrop<'_> {
    fn drop(&mut self) {
        // A stateless-era server over HTTP learns of it from the closed connection.
        let is_told_by_closing = matches!(self.link.transport, Transport::Streamable(_))
            && self
                .link
                .revision
                .get()
                .is_some_and(|revision| revision.era() == tollhouse_wire::Era::Stateless);
        if self.is_armed && !is_told_by_closing && !self.link.is_closed() {
            let params = format!(r#"{{"requestId":{}}}"#, self.id);
            self.link.run_errand(Frame::notification(method::CANCELLED, Some(&params)));
        }
    }
}

/// Some servers send a numeric id back as a string, or as `1.0`.
fn our_id(json: &str) -> Option<u64> {
    let digits = json.trim_matches('"');
    digits.strip_suffix(".0").unwrap_or(digits).parse().ok()
}

fn answers(message: &Message, id: u64) -> bool {
    matches!(message.kind(), Kind::Result | Kind::Error) && our_id(Json::text(message.id())) == Some(id)
}
