use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tokio::sync::Notify;
use tollhouse_wire::Revision;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Status {
    pub health: Health,
    /// Why the last probe failed, if it did.
    pub cause: Option<String>,
    pub consecutive_failures: u32,
    pub breaker: Breaker,
    /// The revision and transport that it was last found to speak.
    pub speaks: Option<(Revision, &'static str)>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Health {
    /// It is starting.
    #[default]
    Unknown,
    Healthy,
    /// It is slow, or has just recovered.
    Degraded,
    Unhealthy,
    /// It wants credentials that we do not have.
    Unauthenticated,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Breaker {
    #[default]
    Closed,
    /// Calls fail at once, and the server is left alone.
    Open,
    /// One probe is being tried.
    HalfOpen,
}

/// Counts the changes to what any server offers, so that a cached view is checked with one atomic read.
#[derive(Debug, Clone, Default)]
pub struct Changes(Arc<(AtomicU64, Notify)>);

impl Status {
    pub fn is_up(&self) -> bool {
        matches!(self.health, Health::Healthy | Health::Degraded)
    }

    /// Why it is down, if it is.
    pub fn down_cause(&self) -> Option<&str> {
        self.cause.as_deref().filter(|_| matches!(self.health, Health::Unhealthy | Health::Unauthenticated))
    }
}

impl Health {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Unknown => "unknown",
            Self::Healthy => "healthy",
            Self::Degraded => "degraded",
            Self::Unhealthy => "unhealthy",
            Self::Unauthenticated => "unauthenticated",
        }
    }
}

impl Breaker {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Closed => "closed",
            Self::Open => "open",
            Self::HalfOpen => "half-open",
        }
    }
}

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

    pub fn announce(&self) {
        self.0.0.fetch_add(1, Ordering::Release);
        self.0.1.notify_waiters();
    }
}
