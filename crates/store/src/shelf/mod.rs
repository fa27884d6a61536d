//! Where the records of sessions are kept, with a sliding expiry. Only [`Shelf::create`] can bring one into being.

mod memory;
mod redis;

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;

pub use self::memory::MemoryShelf;
use crate::{Outage, Patience, random};

pub type Pending<'a, T> = BoxFuture<'a, Result<T, Outage>>;

/// Grows with every write. Its low bits are random, so that writes which a failover has parted do not look alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub struct Edition(u64);

#[derive(Debug, PartialEq, Eq)]
pub enum Found {
    Gone,
    /// It has the edition that was named.
    Same,
    Other(Edition, Bytes),
}

pub trait Shelf: Send + Sync {
    /// [`Found::Same`] if the record is now there, as `edition`.
    fn create<'a>(
        &'a self,
        id: &'a str,
        edition: Edition,
        record: Bytes,
        lifetime: Duration,
    ) -> Pending<'a, Found>;

    /// Starts the record's lifetime anew.
    fn load<'a>(
        &'a self,
        id: &'a str,
        known: Option<Edition>,
        lifetime: Duration,
        patience: Patience,
    ) -> Pending<'a, Found>;

    /// Nothing if it is gone. It does not count as use.
    fn time_left<'a>(&'a self, id: &'a str) -> Pending<'a, Option<Duration>>;

    /// Writes only over the edition `from`. [`Found::Same`] if the record now has the edition `to`. Without a
    /// `lifetime`, it keeps its expiry.
    fn swap<'a>(
        &'a self,
        id: &'a str,
        from: Edition,
        to: Edition,
        record: Bytes,
        lifetime: Option<Duration>,
    ) -> Pending<'a, Found>;

    /// Of several who remove a record, at most one gets it.
    fn remove<'a>(&'a self, id: &'a str) -> Pending<'a, Option<Bytes>>;

    /// Gives `name` to `claimant` if nobody but `displaced` has it, and returns who has it now.
    fn claim<'a>(
        &'a self,
        name: &'a str,
        claimant: u64,
        displaced: Option<u64>,
        lifetime: Duration,
    ) -> Pending<'a, u64>;
}

impl Edition {
    pub fn first() -> Self {
        Self(0).next()
    }

    pub fn next(self) -> Self {
        Self((self.0 | 0xffff).wrapping_add(1) | u64::from(u16::from_le_bytes(random())))
    }
}
