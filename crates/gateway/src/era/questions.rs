//! The requests that we have put to a session-era client. Their ids are ours, and mean something in one
//! session only, so no other client can answer them.

use std::collections::HashMap;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tollhouse_wire::names::method;
use tollhouse_wire::{Document, Frame, Message, RpcError, code};

type Answer = Result<Document, RpcError>;

#[derive(Default)]
pub(super) struct Questions(Mutex<State>);

#[derive(Default)]
struct State {
    open: HashMap<u64, oneshot::Sender<Answer>>,
    last_id: u64,
    is_closed: bool,
}

/// Takes the question back if it is dropped unanswered.
struct Open<'a, Sender: Fn(Frame) -> bool> {
    questions: &'a Questions,
    id: u64,
    send: Sender,
}

impl Questions {
    /// `send` tells whether the client has a stream that took the message.
    pub(super) async fn ask(&self, method: &str, params: &str, send: impl Fn(Frame) -> bool) -> Answer {
        let gone = || RpcError::new(code::INTERNAL_ERROR, "The client has no open stream to be asked on");
        let (sender, answer) = oneshot::channel();
        let id = {
            let mut state = self.0.lock();
            if state.is_closed {
                return Err(gone());
            }
            state.last_id += 1;
            let id = state.last_id;
            state.open.insert(id, sender);
            id
        };
        let open = Open { questions: self, id, send };
        if !(open.send)(Frame::request(&id.to_string(), method, params)) {
            return Err(gone());
        }
        answer.await.map_err(|_| gone())?
    }

    /// An answer to no open question is dropped.
    pub(super) fn answer(&self, response: &Message) {
        let id = response.id().text().trim_matches('"').parse().ok();
        if let Some(sender) = id.and_then(|id| self.0.lock().open.remove(&id)) {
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
        let was_open = self.questions.0.lock().open.remove(&self.id).is_some();
        if was_open {
            (self.send)(Frame::notification(
                method::CANCELLED,
                Some(&format!(r#"{{"requestId":{}}}"#, self.id)),
            ));
        }
    }
}
