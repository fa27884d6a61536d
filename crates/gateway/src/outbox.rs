//! The messages that wait for one client's stream.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use parking_lot::Mutex;
use tollhouse_wire::Frame;

/// What a client that has stopped reading can cost, beside one message of any size.
const BYTE_LIMIT: usize = 1 << 20;
const BYTES_PER_ENTRY: usize = 128;

/// Adding never waits, because the link that adds may serve other clients too.
#[derive(Clone, Default)]
pub(crate) struct Outbox(Arc<Mutex<Queue>>);

#[derive(Default)]
struct Queue {
    frames: VecDeque<Frame>,
    bytes: usize,
    reader: Option<Waker>,
    is_closed: bool,
}

impl Outbox {
    /// False if the frame was dropped, because the client has gone or is too far behind.
    pub(crate) fn push(&self, frame: Frame) -> bool {
        self.push_within(frame, BYTE_LIMIT)
    }

    /// For the few messages that a client must not miss. A flood of others leaves room for them.
    pub(crate) fn push_vital(&self, frame: Frame) -> bool {
        self.push_within(frame, 4 * BYTE_LIMIT)
    }

    /// If there is nothing, the task is woken when there is.
    pub(crate) fn pop(&self, context: &Context) -> Option<Frame> {
        let mut queue = self.0.lock();
        let frame = queue.frames.pop_front();
        match &frame {
            Some(frame) => queue.bytes -= frame.size() + BYTES_PER_ENTRY,
            None if queue.is_closed
                || queue.reader.as_ref().is_some_and(|reader| reader.will_wake(context.waker())) => {}
            None => queue.reader = Some(context.waker().clone()),
        }
        frame
    }

    /// Takes no more. What it holds can still be read.
    pub(crate) fn close(&self) {
        self.0.lock().is_closed = true;
    }

    /// Closes it, for a reader that waits for nothing else.
    pub(crate) fn end(&self) {
        let mut queue = self.0.lock();
        queue.is_closed = true;
        let reader = queue.reader.take();
        drop(queue);
        if let Some(reader) = reader {
            reader.wake();
        }
    }

    /// Like [`Self::pop`], and ready with nothing once it is closed and empty.
    pub(crate) fn poll_next(&self, context: &Context) -> Poll<Option<Frame>> {
        let was_closed = self.0.lock().is_closed;
        match self.pop(context) {
            None if !was_closed && self.0.lock().is_closed => self.poll_next(context),
            None if !was_closed => Poll::Pending,
            next => Poll::Ready(next),
        }
    }

    pub(crate) fn push_within(&self, frame: Frame, limit: usize) -> bool {
        let mut queue = self.0.lock();
        if queue.is_closed || queue.bytes >= limit {
            return false;
        }
        queue.bytes += frame.size() + BYTES_PER_ENTRY;
        queue.frames.push_back(frame);
        let reader = queue.reader.take();
        drop(queue);
        if let Some(reader) = reader {
            reader.wake();
        }
        true
    }
}
