use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tokio::sync::Notify;
use tollhouse_wire::Revision;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Status {
    Starting,
    Ready {
        revision: Revision,
        transport: &'static str,
    },
    /// It is tried again, with growing pauses.
    Down {
        cause: String,
    },
}

/// Counts the changes to what any server offers, so that a cached view is checked with one atomic read.
#[derive(Debug, Clone, Default)]
pub struct Changes(Arc<(AtomicU64, Notify)>);

impl Changes {
    pub fn count(&self) -> u64 {
        self.0.0.load(Ordering::Acquire)
    }

    /// Waits until the count is no longer `seen`.
    pub async fn after(&self, seen: u64) {
        let changed = self.0.1.notified();
        if self.count() == seen {
            changed.await;
        }
    }

    pub(crate) fn announce(&self) {
        self.0.0.fetch_add(1, Ordering::Release);
        self.0.1.notify_waiters();
    }
}
