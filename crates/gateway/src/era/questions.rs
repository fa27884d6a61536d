//! The requests that we have put to a session-era client. Their ids are ours, and mean something in one
//! session only, so no other client can answer them. With replicas, they are marked with the one that waits.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tollhouse_cluster::NodeId;
use tollhouse_wire::names::method;
use tollhouse_wire::{Document, Frame, Message, RpcError, code, quote};

/// A session that is rebuilt on a replica must not count from the start again.
static LAST_MARKED: AtomicU64 = AtomicU64::new(0);

type Answer = Result<Document, RpcError>;

#[derive(Default)]
pub(super) struct Questions(Mutex<State>);

#[derive(Default)]
struct State {
    open: BTreeMap<String, oneshot::Sender<Answer>>,
    last_id: u64,
    is_closed: bool,
}

/// Takes the question back if it is dropped unanswered.
struct Open<'a, Sender: Fn(Frame) -> bool> {
    questions: &'a Questions,
    /// As JSON text.
    id: String,
    send: Sender,
}

impl Questions {
    /// `send` tells whether the client has a stream that took the message.
    pub(super) async fn ask(
        &self,
        node: Option<NodeId>,
        method: &str,
        params: &str,
        send: impl Fn(Frame) -> bool,
    ) -> Answer {
        let gone = || RpcError::new(code::INTERNAL_ERROR, "The client has no open stream to be asked on");
        let (sender, answer) = oneshot::channel();
        let id = {
            let mut state = self.0.lock();
            if state.is_closed {
                return Err(gone());
            }
            state.last_id += 1;
            let marked = node.map(|node| quote(&node.mark(LAST_MARKED.fetch_add(1, Ordering::Relaxed))));
            let id = marked.unwrap_or_else(|| state.last_id.to_string());
            state.open.insert(id.trim_matches('"').to_owned(), sender);
            id
        };
        let open = Open { questions: self, id, send };
        if !(open.send)(Frame::request(&open.id, method, params)) {
            return Err(gone());
        }
        answer.await.map_err(|_| gone())?
    }

    /// An answer to no open question is dropped.
    pub(super) fn answer(&self, response: &Message) {
        let sender = self.0.lock().open.remove(response.id().text().trim_matches('"'));
        if let Some(sender) = sender {
            let _ =
                sender.send(response.error().map_or_else(|| Ok(response.result().json().to_document()), Err));
        }
    }

    /// Fails the open questions, and any that still come.
    pub(super) fn close(&self) {
        let mut state = self.0.lock();
        state.is_closed = true;
        state.open.clear();
    }
}

impl<Sender: Fn(Frame) -> bool> Drop for Open<'_, Sender> {
    fn drop(&mut self) {
        let was_open = self.questions.0.lock().open.remove(self.id.trim_matches('"')).is_some();
        if was_open {
            (self.send)(Frame::notification(
                method::CANCELLED,
                Some(&format!(r#"{{"requestId":{}}}"#, self.id)),
            ));
        }
    }
}
