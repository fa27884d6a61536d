//! A client's open requests, so that it can cancel them by their ids.

use std::sync::Arc;

use futures_util::future::{AbortHandle, AbortRegistration, Abortable};
use parking_lot::Mutex;
use tollhouse_wire::{Document, Json};

const MAX_OPEN: usize = 1024;

#[derive(Clone, Default)]
pub(crate) struct OpenRequests(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// Careless clients repeat an id, so each also has a number of ours.
    open: Vec<(u64, Document, AbortHandle)>,
    last_number: u64,
    is_closed: bool,
}

/// A place among the open requests, which is given up when this is dropped.
pub(crate) struct Ticket {
    requests: OpenRequests,
    number: u64,
    registration: Option<AbortRegistration>,
}

impl OpenRequests {
    /// Nothing, if the client has too many or has left.
    pub(crate) fn open(&self, id: Json) -> Option<Ticket> {
        let mut state = self.0.lock();
        if state.is_closed || state.open.len() >= MAX_OPEN {
            return None;
        }
        let (handle, registration) = AbortHandle::new_pair();
        state.last_number += 1;
        let number = state.last_number;
        state.open.push((number, id.to_document(), handle));
        Some(Ticket { requests: self.clone(), number, registration: Some(registration) })
    }

    pub(crate) fn cancel(&self, id: Json) {
        let is_it = |other: Json| other == id || (other.is_string() && other.as_str() == id.as_str());
        self.0
            .lock()
            .open
            .iter()
            .filter(|(_, other, _)| is_it(other.json()))
            .for_each(|(.., handle)| handle.abort());
    }

    pub(crate) fn close(&self) {
        let mut state = self.0.lock();
        state.is_closed = true;
        state.open.iter().for_each(|(.., handle)| handle.abort());
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.lock().open.is_empty()
    }
}

impl Ticket {
    /// Nothing, if the request is cancelled first.
    pub(crate) async fn run<Work: Future + Unpin>(mut self, work: Work) -> Option<Work::Output> {
        Abortable::new(work, self.registration.take()?).await.ok()
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let open = &mut self.requests.0.lock().open;
        open.retain(|(number, ..)| *number != self.number);
        // Most sessions are idle most of the time.
        if open.is_empty() {
            open.shrink_to_fit();
        }
    }
}
