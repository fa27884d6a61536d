//! The sessions of clients that come by HTTP.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use dashmap::DashMap;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tollhouse_auth::Caller;
use tollhouse_config::Limits;
use uuid::Uuid;

use crate::duplex::Duplex;
use crate::endpoint::Endpoint;
use crate::era::session::Session;

pub(crate) struct Sessions {
    streamable: DashMap<Uuid, Kept>,
    /// Those of the 2024-11-05 transport, each of which lasts as long as its stream.
    pub(crate) legacy: DashMap<Uuid, Arc<Duplex>>,
    places: Arc<Semaphore>,
    idle_limit: Duration,
    epoch: Instant,
}

struct Kept {
    session: Arc<Session>,
    /// Milliseconds after the epoch.
    last_used: AtomicU64,
    _place: OwnedSemaphorePermit,
}

impl Sessions {
    pub(crate) fn new(limits: &Limits) -> Self {
        Self {
            streamable: DashMap::new(),
            legacy: DashMap::new(),
            places: Arc::new(Semaphore::new(limits.sessions.min(Semaphore::MAX_PERMITS))),
            idle_limit: limits.session_idle,
            epoch: Instant::now(),
        }
    }

    /// Nothing, at `limits.sessions`.
    pub(crate) fn take_place(&self) -> Option<OwnedSemaphorePermit> {
        self.places.clone().try_acquire_owned().ok()
    }

    pub(crate) fn keep(&self, session: Arc<Session>, place: OwnedSemaphorePermit) {
        self.streamable.insert(session.id, Kept { session, last_used: self.now().into(), _place: place });
    }

    /// Someone else's session looks the same as one that has ended.
    pub(crate) fn find(&self, id: &[u8], endpoint: &Endpoint, caller: &Caller) -> Option<Arc<Session>> {
        let kept = self.streamable.get(&Uuid::try_parse_ascii(id).ok()?)?;
        kept.session.belongs_to(endpoint, caller).then(|| {
            kept.last_used.store(self.now(), Ordering::Relaxed);
            kept.session.clone()
        })
    }

    pub(crate) fn end(&self, session: &Session) {
        self.streamable.remove(&session.id);
    }

    /// Clients often vanish without ending their session.
    pub(crate) async fn expire_idle(&self) {
        loop {
            tokio::time::sleep(
                (self.idle_limit / 8).clamp(Duration::from_millis(50), Duration::from_secs(30)),
            )
            .await;
            let now = self.now();
            self.streamable.retain(|_, kept| {
                // Whoever else holds it has a request or a stream open.
                if Arc::strong_count(&kept.session) > 1 {
                    *kept.last_used.get_mut() = now;
                }
                Duration::from_millis(now.saturating_sub(*kept.last_used.get_mut())) < self.idle_limit
            });
        }
    }

    fn now(&self) -> u64 {
        self.epoch.elapsed().as_millis().try_into().unwrap_or(u64::MAX)
    }
}
