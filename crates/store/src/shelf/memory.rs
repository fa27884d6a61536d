use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use dashmap::DashMap;
use futures_util::FutureExt;
use tokio::time::Instant;

use super::{Edition, Found, Pending, Shelf};
use crate::Patience;

/// The shelf of a gateway that has no replicas.
#[derive(Default)]
pub struct MemoryShelf {
    records: Expiring<(Edition, Bytes)>,
    claims: Expiring<u64>,
}

struct Expiring<T> {
    all: DashMap<Box<str>, (T, Instant)>,
    /// How many more may be added before the expired ones are cleared out.
    room: AtomicUsize,
}

impl<T> Default for Expiring<T> {
    fn default() -> Self {
        Self { all: DashMap::new(), room: AtomicUsize::new(0) }
    }
}

impl<T: Clone> Expiring<T> {
    fn with<R>(&self, name: &str, change: impl FnOnce(&mut T, &mut Instant) -> R) -> Option<R> {
        let mut entry = self.all.get_mut(name)?;
        let (value, expiry) = &mut *entry;
        (*expiry > Instant::now()).then(|| change(value, expiry))
    }

    /// Returns what is there afterwards.
    fn offer(&self, name: &str, new: T, lifetime: Duration, gives_way: impl FnOnce(&T) -> bool) -> T {
        let now = Instant::now();
        if self.room.try_update(Ordering::Relaxed, Ordering::Relaxed, |room| room.checked_sub(1)).is_err() {
            self.all.retain(|_, (_, expiry)| *expiry > now);
            self.room.store(self.all.len() / 4 + 64, Ordering::Relaxed);
        }
        let mut entry = self.all.entry(name.into()).or_insert_with(|| (new.clone(), now));
        let value = if entry.1 <= now || gives_way(&entry.0) { new } else { entry.0.clone() };
        *entry = (value.clone(), now + lifetime);
        value
    }
}

fn compared((edition, record): &(Edition, Bytes), known: Option<Edition>) -> Found {
    if known == Some(*edition) { Found::Same } else { Found::Other(*edition, record.clone()) }
}

fn ready<'a, T: Send + 'a>(value: T) -> Pending<'a, T> {
    std::future::ready(Ok(value)).boxed()
}

impl Shelf for MemoryShelf {
    fn create<'a>(
        &'a self,
        id: &'a str,
        edition: Edition,
        record: Bytes,
        lifetime: Duration,
    ) -> Pending<'a, Found> {
        ready(compared(&self.records.offer(id, (edition, record), lifetime, |_| false), Some(edition)))
    }

    fn load<'a>(
        &'a self,
        id: &'a str,
        known: Option<Edition>,
        lifetime: Duration,
        _: Patience,
    ) -> Pending<'a, Found> {
        let found = self.records.with(id, |kept, expiry| {
            *expiry = Instant::now() + lifetime;
            compared(kept, known)
        });
        ready(found.unwrap_or(Found::Gone))
    }

    fn time_left<'a>(&'a self, id: &'a str) -> Pending<'a, Option<Duration>> {
        ready(self.records.with(id, |_, expiry| *expiry - Instant::now()))
    }

    fn swap<'a>(
        &'a self,
        id: &'a str,
        from: Edition,
        to: Edition,
        record: Bytes,
        lifetime: Option<Duration>,
    ) -> Pending<'a, Found> {
        let found = self.records.with(id, |kept, expiry| {
            if kept.0 == from {
                (*kept, *expiry) =
                    ((to, record), lifetime.map_or(*expiry, |lifetime| Instant::now() + lifetime));
            }
            compared(kept, Some(to))
        });
        ready(found.unwrap_or(Found::Gone))
    }

    fn remove<'a>(&'a self, id: &'a str) -> Pending<'a, Option<Bytes>> {
        let removed = self.records.all.remove(id).filter(|(_, (_, expiry))| *expiry > Instant::now());
        ready(removed.map(|(_, ((_, record), _))| record))
    }

    fn claim<'a>(
        &'a self,
        name: &'a str,
        claimant: u64,
        displaced: Option<u64>,
        lifetime: Duration,
    ) -> Pending<'a, u64> {
        ready(self.claims.offer(name, claimant, lifetime, |holder| displaced == Some(*holder)))
    }
}
