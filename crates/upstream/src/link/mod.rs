//! One line to a server: a process's pipes, or a session over HTTP. It pairs requests with their answers.

mod calls;
mod incoming;
mod shared;
mod sse;
mod stdio;
mod streamable;
mod subscribers;
mod tasks;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{Notify, Semaphore, oneshot};
use tokio_util::sync::CancellationToken;
use tollhouse_config::Instances;
use tollhouse_wire::names::{meta, method};
use tollhouse_wire::{Document, Era, Frame, Json, Kind, Message, Revision};

use self::calls::{Call, Calls, Tokens};
use self::shared::Share;
use self::subscribers::Subscribers;
use crate::connector::Connector;
use crate::credentials::Credentials;
use crate::failure::Failure;
use crate::request::{Request, Wording};

/// Replies and cancellations that may be on their way at once. More are dropped.
const MAX_ERRANDS: usize = 1024;
const ERRAND_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct Link {
    pub(crate) connector: Arc<Connector>,
    transport: Transport,
    /// The client capabilities that our own requests declare.
    pub(crate) capabilities: Arc<str>,
    next_id: AtomicU64,
    calls: Calls,
    /// The server's open questions, by its ids.
    questions: Mutex<HashMap<String, CancellationToken>>,
    pub(crate) subscribers: Subscribers,
    /// Set by the handshake.
    revision: OnceLock<Revision>,
    errands: Arc<Semaphore>,
    noise: AtomicU32,
    missed_roots: AtomicBool,
    closing_cause: OnceLock<String>,
    pub(crate) closed: CancellationToken,
    /// How often the server has said that a list changed.
    list_changes: AtomicU64,
    pub(crate) lists_changed: Notify,
    ends_session: AtomicBool,
    share: OnceLock<Box<Share>>,
}

enum Transport {
    Stdio(stdio::Stdio),
    Sse(sse::Sse),
    Streamable(streamable::Streamable),
}

/// Forgets a request when it is dropped, and tells the server if the request had no answer yet.
struct Open<'a> {
    link: &'a Arc<Link>,
    id: u64,
    is_unanswered: bool,
}

impl Link {
    fn new(connector: Arc<Connector>, capabilities: Arc<str>, transport: Transport) -> Arc<Self> {
        let is_shared = connector.remote.is_none() && connector.config().instances == Instances::Shared;
        Arc::new(Self {
            connector,
            transport,
            capabilities,
            next_id: AtomicU64::new(1),
            calls: Calls::new(is_shared),
            questions: Mutex::default(),
            subscribers: Subscribers::default(),
            revision: OnceLock::new(),
            errands: Arc::new(Semaphore::new(MAX_ERRANDS)),
            noise: AtomicU32::new(0),
            missed_roots: AtomicBool::new(false),
            closing_cause: OnceLock::new(),
            closed: CancellationToken::new(),
            list_changes: AtomicU64::new(0),
            lists_changed: Notify::new(),
            ends_session: AtomicBool::new(true),
            share: OnceLock::new(),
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
        let is_multiplexed = !matches!(self.transport, Transport::Streamable(_));
        let frame = {
            let config = self.connector.config();
            let wording = Wording {
                id,
                revision,
                is_multiplexed,
                may_ask: &config.may_ask,
                capabilities: &self.capabilities,
            };
            Frame::from(request.text(&wording))
        };
        if let (Transport::Streamable(http), Era::Stateless) = (&self.transport, revision.era()) {
            // Everything comes on the request's own response, and closing that is the cancellation.
            return http.exchange(self, request, revision, id, frame).await;
        }
        let (answer, answered) = oneshot::channel();
        let given_token = request.message.meta().get(meta::PROGRESS_TOKEN);
        let progress_token = given_token.and_then(|given| {
            if is_multiplexed { Document::assembled(&id.to_string()).ok() } else { Some(given.to_document()) }
        });
        let call = Call {
            answer,
            listener: request.listener.cloned(),
            progress: progress_token
                .zip(given_token)
                .map(|(sent, given)| Tokens { sent, given: given.to_document() }),
            awaited_task: request.awaited_task(),
            is_about_task: request.message.method().starts_with("tasks/"),
            is_subscription: request.message.method() == method::LISTEN,
        };
        if !self.calls.open(id, call) {
            return Err(Failure::Closed(self.cause()));
        }
        // A handshake must not be cancelled.
        let mut open = Open { link: self, id, is_unanswered: self.revision.get().is_some() };
        let answer = if let Transport::Streamable(http) = &self.transport {
            http.exchange(self, request, revision, id, frame)
                .await
                .inspect(|answer| self.calls.note_answer(id, answer))
        } else {
            let sent = Box::pin(self.send_with(frame, request.credentials)).await;
            async { sent.map(|()| answered)?.await.unwrap_or_else(|_| Err(Failure::Ended(self.cause()))) }
                .await
        };
        open.is_unanswered = false;
        answer
    }

    /// Sends a message that has no answer.
    pub(crate) async fn send(&self, frame: Frame) -> Result<(), Failure> {
        self.send_with(frame, None).await
    }

    async fn send_with(&self, frame: Frame, credentials: Option<&dyn Credentials>) -> Result<(), Failure> {
        match &self.transport {
            Transport::Stdio(stdio) => stdio.send(self, &frame).await,
            Transport::Sse(sse) => sse.send(&self.connector, frame, credentials).await,
            Transport::Streamable(http) => http.send(self, frame).await,
        }
    }

    /// Sends `frame` without making anyone wait for a server that has stopped reading.
    pub(crate) fn run_errand(self: &Arc<Self>, frame: Frame) {
        let (Ok(permit), Ok(runtime)) = (self.errands.clone().try_acquire_owned(), Handle::try_current())
        else {
            return;
        };
        let link = self.clone();
        runtime.spawn(async move {
            let _ = tokio::time::timeout(ERRAND_TIMEOUT, link.send(frame)).await;
            drop(permit);
        });
    }

    pub(crate) fn agree_on(&self, revision: Revision) {
        let _ = self.revision.set(revision);
    }

    /// Starts to hear what a session-era server says outside any request, where that takes a stream of its own.
    pub(crate) async fn listen(self: &Arc<Self>) {
        /// What the server says before its stream is open is lost, so a prompt stream is worth waiting for.
        const PATIENCE: Duration = Duration::from_millis(100);
        if matches!(self.transport, Transport::Streamable(_)) {
            let (opened, is_open) = oneshot::channel();
            tokio::spawn(
                self.closed.clone().run_until_cancelled_owned(streamable::listen(self.clone(), opened)),
            );
            let _ = tokio::time::timeout(PATIENCE, is_open).await;
        }
    }

    pub(crate) fn announce_list_change(&self) {
        self.list_changes.fetch_add(1, Ordering::AcqRel);
        self.lists_changed.notify_one();
    }

    pub(crate) fn list_changes(&self) -> u64 {
        self.list_changes.load(Ordering::Acquire)
    }

    /// Whether the server has asked in vain for the roots since this was last called.
    pub(crate) fn take_missed_roots(&self) -> bool {
        self.missed_roots.load(Ordering::Relaxed) && self.missed_roots.swap(false, Ordering::Relaxed)
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.calls.is_busy()
    }

    pub(crate) fn has_unfinished_tasks(&self) -> bool {
        self.calls.has_unfinished_tasks()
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

    pub(crate) fn is_closed(&self) -> bool {
        self.closing_cause.get().is_some()
    }

    /// Fails whatever is waiting, and ends the process or the session. Only the first call does anything.
    pub(crate) fn close(&self, cause: &str) {
        if self.closing_cause.set(cause.to_owned()).is_err() {
            return;
        }
        self.calls.close(&Failure::Ended(cause.to_owned()));
        self.closed.cancel();
        if let Transport::Streamable(http) = &self.transport
            && !self.is_outlived()
        {
            http.end_session(self);
        }
    }

    fn cause(&self) -> String {
        self.closing_cause.get().cloned().unwrap_or_default()
    }
}

impl Drop for Open<'_> {
    fn drop(&mut self) {
        self.link.calls.forget(self.id);
        if self.is_unanswered && !self.link.is_closed() {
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
