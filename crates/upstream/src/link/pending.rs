//! The requests that wait for an answer on a channel that many share.

use std::collections::HashMap;
use std::pin::Pin;
use std::task::{Context, Poll};

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tollhouse_wire::Message;

use crate::failure::Failure;

type Answer = Result<Message, Failure>;

#[derive(Default)]
pub(super) struct Pending(Mutex<State>);

#[derive(Default)]
struct State {
    waiting: HashMap<u64, oneshot::Sender<Answer>>,
    is_closed: bool,
}

/// Dropping it forgets the request.
pub(super) struct Expected<'a> {
    pending: &'a Pending,
    id: u64,
    answer: oneshot::Receiver<Answer>,
}

impl Pending {
    /// Nothing, once the channel has closed.
    pub(super) fn expect(&self, id: u64) -> Option<Expected<'_>> {
        let (sender, answer) = oneshot::channel();
        let mut state = self.0.lock();
        if state.is_closed {
            return None;
        }
        state.waiting.insert(id, sender);
        Some(Expected { pending: self, id, answer })
    }

    /// An answer that nobody waits for is dropped.
    pub(super) fn settle(&self, id: u64, answer: Answer) {
        let waiting = self.0.lock().waiting.remove(&id);
        if let Some(waiting) = waiting {
            let _ = waiting.send(answer);
        }
    }

    pub(super) fn close(&self, failure: &Failure) {
        let mut state = self.0.lock();
        state.is_closed = true;
        for (_, waiting) in state.waiting.drain() {
            let _ = waiting.send(Err(failure.clone()));
        }
    }
}

impl Future for Expected<'_> {
    type Output = Answer;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Answer> {
        let answer = Pin::new(&mut self.answer).poll(context);
        answer.map(|answer| answer.unwrap_or_else(|_| Err(Failure::Ended("its link was closed".into()))))
    }
}

impl Drop for Expected<'_> {
    fn drop(&mut self) {
        self.pending.0.lock().waiting.remove(&self.id);
    }
}
