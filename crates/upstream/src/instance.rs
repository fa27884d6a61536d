//! One process or one remote session, and the table of them that a server keeps.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use dashmap::DashMap;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;

use crate::failure::Failure;
use crate::handshake::Opened;
use crate::link::Link;
use crate::listing::Listing;
use crate::party::{Holder, Key};

/// A process that was used this recently is not ended to make room for another.
const RECENTLY: Duration = Duration::from_mins(1);

pub(crate) struct Instance {
    pub(crate) opened: Opened,
    /// It changes once, when a party takes over a spare process.
    key: Mutex<Key>,
    /// Absent for a remote session that has not said that it differs from the others.
    pub(crate) listing: ArcSwapOption<Listing>,
    born: Instant,
    calls: AtomicUsize,
    /// Milliseconds after `born`.
    last_used: AtomicU64,
}

/// Marks an instance as in use.
pub(crate) struct Lease<'a>(&'a Instance);

pub(crate) type Opening = Shared<BoxFuture<'static, Result<Arc<Instance>, Failure>>>;

#[derive(Default)]
pub(crate) struct Table {
    entries: DashMap<Key, Opening>,
    /// Held for every change, so that a spare goes to one party and the cap is exact. Reads never take it.
    changing: Mutex<()>,
}

impl Instance {
    pub(crate) fn new(opened: Opened, key: Key) -> Arc<Self> {
        Arc::new(Self {
            opened,
            key: Mutex::new(key),
            listing: ArcSwapOption::empty(),
            born: Instant::now(),
            calls: AtomicUsize::new(0),
            last_used: AtomicU64::new(0),
        })
    }

    pub(crate) fn link(&self) -> &Arc<Link> {
        &self.opened.link.0
    }

    pub(crate) fn key(&self) -> Key {
        self.key.lock().clone()
    }

    pub(crate) fn lease(&self) -> Lease<'_> {
        self.calls.fetch_add(1, Ordering::AcqRel);
        Lease(self)
    }

    pub(crate) fn idle_time(&self) -> Duration {
        if self.calls.load(Ordering::Acquire) > 0 {
            return Duration::ZERO;
        }
        self.born.elapsed().saturating_sub(Duration::from_millis(self.last_used.load(Ordering::Acquire)))
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        let now = self.0.born.elapsed().as_millis().try_into().unwrap_or(u64::MAX);
        self.0.last_used.store(now, Ordering::Release);
        self.0.calls.fetch_sub(1, Ordering::AcqRel);
    }
}

impl Table {
    pub(crate) fn open_instance(&self, key: &Key) -> Option<Arc<Instance>> {
        open_instance(self.entries.get(key)?.value())
    }

    /// Joins the opening under way for `key`, or starts one with `open`. With a `cap`, the instances are
    /// processes: one that has only read lists is handed over, and an idle one may be ended to make room.
    pub(crate) fn get_or_open(
        &self,
        key: &Key,
        cap: Option<usize>,
        open: impl FnOnce() -> BoxFuture<'static, Result<Arc<Instance>, Failure>>,
    ) -> Result<Opening, Failure> {
        let _changing = self.changing.lock();
        if let Some(current) = self.entries.get(key).filter(|current| !is_finished(current)) {
            return Ok(current.clone());
        }
        if let Some(cap) = cap {
            if let Some(spare) = self.hand_over_spare(key) {
                return Ok(spare);
            }
            self.make_room(cap)?;
        }
        let opening = open().shared();
        self.entries.insert(key.clone(), opening.clone());
        Ok(opening)
    }

    /// Adds an instance that was opened elsewhere, unless its place is taken.
    pub(crate) fn offer(&self, instance: &Arc<Instance>) -> bool {
        let _changing = self.changing.lock();
        let key = instance.key();
        let is_free = self.entries.get(&key).is_none_or(|current| is_finished(&current));
        if is_free {
            let opening = std::future::ready(Ok(instance.clone())).boxed().shared();
            opening.clone().now_or_never();
            self.entries.insert(key, opening);
        }
        is_free
    }

    pub(crate) fn forget_if_finished(&self, key: &Key) {
        let _changing = self.changing.lock();
        self.entries.remove_if(key, |_, opening| is_finished(opening));
    }

    /// An instance that is still opening closes when its last waiter lets go of it.
    pub(crate) fn close(&self, key: &Key, cause: &str) {
        let _changing = self.changing.lock();
        if let Some(instance) = self.entries.remove(key).and_then(|(_, opening)| open_instance(&opening)) {
            instance.link().close(cause);
        }
    }

    pub(crate) fn close_all(&self, cause: &str) {
        let keys: Vec<Key> = self.entries.iter().map(|entry| entry.key().clone()).collect();
        for key in keys {
            self.close(&key, cause);
        }
    }

    pub(crate) fn contains(&self, key: &Key) -> bool {
        self.entries.contains_key(key)
    }

    /// Calls never go to `Everyone`'s instance of a server that keeps parties apart, so it holds no one's state.
    fn hand_over_spare(&self, key: &Key) -> Option<Opening> {
        if key.holder == Holder::Everyone {
            return None;
        }
        let spare_key = key.dialect.for_everyone();
        let spare = self.open_instance(&spare_key)?;
        let (_, opening) = self.entries.remove(&spare_key)?;
        *spare.key.lock() = key.clone();
        drop(spare.lease());
        self.entries.insert(key.clone(), opening.clone());
        Some(opening)
    }

    fn make_room(&self, cap: usize) -> Result<(), Failure> {
        self.entries.retain(|_, opening| !is_finished(opening));
        if self.entries.len() < cap {
            return Ok(());
        }
        let open = self.entries.iter().filter_map(|entry| open_instance(entry.value()));
        let idlest = open
            .filter(|instance| instance.idle_time() > RECENTLY)
            .max_by_key(|instance| instance.idle_time());
        idlest.ok_or(Failure::TooManyInstances(cap))?.link().close("it was ended to make room for another");
        Ok(())
    }
}

fn open_instance(opening: &Opening) -> Option<Arc<Instance>> {
    opening.peek()?.as_ref().ok().filter(|instance| !instance.link().is_closed()).cloned()
}

/// Whether it failed to open, or has closed since.
fn is_finished(opening: &Opening) -> bool {
    opening.peek().is_some() && open_instance(opening).is_none()
}
