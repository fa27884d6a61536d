use std::sync::atomic::{AtomicU64, Ordering};

use tokio::sync::Notify;

/// Counts the grants that have been revoked. A token that was verified before the count moved is verified again.
#[derive(Default)]
pub struct Revocations {
    count: AtomicU64,
    made_here: Notify,
}

impl Revocations {
    /// Waits for one that other replicas should hear of.
    pub async fn made_here(&self) {
        self.made_here.notified().await;
    }

    /// For one that another replica has made, or may have.
    pub fn hear(&self) {
        self.count.fetch_add(1, Ordering::Release);
    }

    pub(crate) fn make(&self) {
        self.hear();
        self.made_here.notify_one();
    }

    pub(crate) fn count(&self) -> u64 {
        self.count.load(Ordering::Acquire)
    }
}
