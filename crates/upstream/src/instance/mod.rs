//! One process, or one session with a remote server.

mod table;

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;
use tollhouse_wire::LogLevel;
use tollhouse_wire::names::method;

pub(crate) use self::table::{Room, Table};
use crate::handshake::{Opened, ask};
use crate::link::Link;
use crate::listing::Listing;
use crate::party::{Holder, Key};

/// For the small errands that are run on the way to a call, or on the way back.
const BRIEFLY: Duration = Duration::from_secs(2);

pub(crate) struct Instance {
    pub(crate) opened: Opened,
    /// Differs between any two instances, and is never zero.
    pub(crate) id: u64,
    /// Whether it is being checked for having hung.
    pub(crate) is_examined: AtomicBool,
    /// It changes once, when a party takes over a spare process.
    key: Mutex<Key>,
    /// Absent for a remote session that has not said that it differs from the others.
    pub(crate) listing: ArcSwapOption<Listing>,
    /// When it was last listed, and how many announced changes that took in.
    listed: watch::Sender<(Instant, u64)>,
    relisting: tokio::sync::Mutex<()>,
    /// What a session-era server was last told.
    log_level: tokio::sync::Mutex<Option<LogLevel>>,
    born: Instant,
    leases: AtomicUsize,
    /// Microseconds after `born`, or zero if it has never been used.
    last_used: AtomicU64,
}

/// Marks an instance as in use.
pub(crate) struct Lease(Arc<Instance>);

/// Marks the lists as read when it is dropped, however the reading went, so that nobody waits in vain.
pub(crate) struct Relisting<'a> {
    instance: &'a Instance,
    changes: u64,
    _turn: tokio::sync::MutexGuard<'a, ()>,
}

impl Instance {
    pub(crate) fn new(opened: Opened, key: Key) -> Arc<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        Arc::new(Self {
            opened,
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            is_examined: AtomicBool::new(false),
            key: Mutex::new(key),
            listing: ArcSwapOption::empty(),
            listed: watch::Sender::new((Instant::now(), 0)),
            relisting: tokio::sync::Mutex::default(),
            log_level: tokio::sync::Mutex::default(),
            born: Instant::now(),
            leases: AtomicUsize::new(0),
            last_used: AtomicU64::new(0),
        })
    }

    pub(crate) fn link(&self) -> &Arc<Link> {
        &self.opened.link.0
    }

    pub(crate) fn key(&self) -> Key {
        self.key.lock().clone()
    }

    pub(crate) fn is_for_everyone(&self) -> bool {
        self.key.lock().holder == Holder::Everyone
    }

    pub(crate) fn lease(self: &Arc<Self>) -> Lease {
        self.leases.fetch_add(1, Ordering::AcqRel);
        Lease(self.clone())
    }

    pub(crate) fn idle_time(&self) -> Duration {
        if self.leases.load(Ordering::Acquire) > 0 || self.link().has_unfinished_tasks() {
            return Duration::ZERO;
        }
        self.born.elapsed().saturating_sub(Duration::from_micros(self.last_used.load(Ordering::Acquire)))
    }

    pub(crate) fn listing_age(&self) -> Duration {
        self.listed.borrow().0.elapsed()
    }

    pub(crate) async fn begin_relisting(&self) -> Relisting<'_> {
        let turn = self.relisting.lock().await;
        Relisting { instance: self, changes: self.link().list_changes(), _turn: turn }
    }

    /// Waits briefly until the changes announced so far have been read.
    pub(crate) async fn relisted(&self) {
        let announced = self.link().list_changes();
        let _ =
            timeout(BRIEFLY, self.listed.subscribe().wait_for(|(_, changes)| *changes >= announced)).await;
    }

    /// Where several clients use the instance it only gets more talkative, and each one's messages are filtered.
    pub(crate) async fn want_logs(&self, level: LogLevel) {
        let greeting = &self.opened.greeting;
        let mut told = self.log_level.lock().await;
        let is_own = matches!(self.key().holder, Holder::Session(_));
        if greeting.capability("logging").is_some()
            && told.is_none_or(|told| level < told || (is_own && level != told))
        {
            *told = Some(level);
            let params = format!(r#"{{"level":"{}"}}"#, level.as_str());
            let _ =
                timeout(BRIEFLY, ask(self.link(), method::SET_LOG_LEVEL, &params, greeting.revision)).await;
        }
    }

    /// Another replica may have told the server another level.
    pub(crate) async fn forget_log_level(&self) {
        *self.log_level.lock().await = None;
    }

    /// It has only been greeted and listed, so it holds nobody's state.
    fn is_unused(&self) -> bool {
        self.leases.load(Ordering::Acquire) == 0 && self.last_used.load(Ordering::Acquire) == 0
    }
}

impl Deref for Lease {
    type Target = Instance;

    fn deref(&self) -> &Instance {
        &self.0
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let now = self.born.elapsed().as_micros().try_into().unwrap_or(u64::MAX);
        self.last_used.store(now.max(1), Ordering::Release);
        self.leases.fetch_sub(1, Ordering::AcqRel);
    }
}

impl Drop for Relisting<'_> {
    fn drop(&mut self) {
        self.instance.listed.send_replace((Instant::now(), self.changes));
    }
}
