//! Sessions in two layers. The record on the shelf is the only authority. What is live on this node is built from it
//! on demand, and closed exactly once: by whoever takes its entry out of the map.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dashmap::DashMap;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use tokio::runtime::Handle;
use tokio::time::Instant;
use tollhouse_store::shelf::{Edition, Found, Shelf};
use tollhouse_store::{Outage, Patience, random};
use uuid::Uuid;

use crate::sheet::{Desk, News, Sheet, Written, name_of, read};

/// Enough to outlast any look at the shelf that was under way when a session ended.
const TOMBSTONES: usize = 16_384;
const SPARE_BYTES: u64 = 64 << 20;
const CHECKS_AT_ONCE: usize = 64;
/// How many entries are looked at to find one to evict.
const EVICTION_TRIES: usize = 128;

/// What a node holds of a session beside its record.
pub trait Live: Send + Sync + 'static {
    type Record: Written;
    /// Held for a session that was opened on this node. Those are never evicted.
    type Place: Send + Sync;

    /// One that is in use does not expire.
    fn is_in_use(&self) -> bool;

    /// Whether it holds something that could not be rebuilt.
    fn is_anchored(&self) -> bool;

    /// When the session has ended, or is evicted and can be rebuilt.
    fn close(&self);

    /// Called on one node at most when the session has ended, to end what its record names.
    fn wind_up(&self, record: Arc<Self::Record>);

    fn needs_winding_up(record: &Self::Record) -> bool;
}

pub struct Sessions<L: Live> {
    desk: Arc<Desk>,
    entries: DashMap<Uuid, Arc<Entry<L>>>,
    /// Those that were rebuilt, in the order in which they are considered for eviction.
    rebuilt: Mutex<VecDeque<Uuid>>,
    ended: Cache<Uuid, ()>,
    /// The records that other nodes have told of. They stand in while the store is away.
    spares: Cache<Uuid, Spare, BySize>,
}

struct Entry<L: Live> {
    live: Arc<L>,
    sheet: Arc<Sheet<L::Record>>,
    usage: Mutex<Usage<L::Place>>,
}

struct Usage<Place> {
    renewed_at: Instant,
    /// By the last look at the shelf. Other nodes may have renewed it since.
    expires_at: Instant,
    was_in_use: bool,
    /// Whether it was used since it was last considered for eviction.
    is_recent: bool,
    /// Whether news of it may have been lost.
    is_doubted: bool,
    place: Option<Place>,
}

#[derive(Clone)]
struct Spare {
    edition: Edition,
    record: Bytes,
    heard_at: Instant,
}

#[derive(Clone)]
struct BySize;

/// An id with a placeholder on the shelf, which is removed again unless the session is [opened](Sessions::open).
pub struct Reservation {
    id: Uuid,
    edition: Edition,
    desk: Arc<Desk>,
    is_used: bool,
}

impl<L: Live> Sessions<L> {
    /// `tell` passes news to the other nodes, if there are any.
    pub fn new(shelf: Arc<dyn Shelf>, tell: Option<Box<dyn Fn(News) + Send + Sync>>) -> Self {
        Self {
            desk: Arc::new(Desk { shelf, tell }),
            entries: DashMap::new(),
            rebuilt: Mutex::default(),
            ended: Cache::new(TOMBSTONES),
            spares: Cache::with_weighter(1024, SPARE_BYTES, BySize),
        }
    }

    pub async fn reserve(&self, lifetime: Duration) -> Result<Reservation, Outage> {
        let (id, edition) = (Uuid::new_v4(), Edition::first());
        match self.desk.shelf.create(&name_of(id), edition, Bytes::new(), lifetime).await? {
            Found::Same => Ok(Reservation { id, edition, desk: self.desk.clone(), is_used: false }),
            _ => Err(Outage::lasting("a new session's id is taken")),
        }
    }

    /// Writes the record of `sheet` over the placeholder. Unless this gives true, `live` has been closed.
    pub async fn open(
        &self,
        mut reservation: Reservation,
        sheet: Arc<Sheet<L::Record>>,
        live: Arc<L>,
        place: L::Place,
        lifetime: Duration,
    ) -> Result<bool, Outage> {
        let written =
            sheet.write(reservation.edition, L::Record::clone(&sheet.record()), Some(lifetime)).await;
        if matches!(written, Ok(Found::Same)) {
            let vacancy = self.entries.entry(reservation.id);
            if self.ended.get(&reservation.id).is_none() {
                vacancy.insert(Entry::new(live, sheet, Some(place), lifetime));
                reservation.is_used = true;
                return Ok(true);
            }
        }
        live.close();
        written.map(|_| false)
    }

    /// Nothing, if the session has ended or fails `is_owned`. An error says nothing about the session.
    pub async fn find(
        &self,
        id: Uuid,
        (lifetime, capacity): (Duration, usize),
        is_owned: impl Fn(&L::Record) -> bool,
        rebuild: impl FnOnce(&Arc<Sheet<L::Record>>) -> Arc<L>,
    ) -> Result<Option<Arc<L>>, Outage> {
        // Holding what is live keeps it from being evicted.
        let cached = self.entries.get(&id).map(|entry| (entry.clone(), entry.live.clone()));
        if let Some((entry, live)) = cached {
            return Ok(
                (is_owned(&entry.sheet.record()) && self.renew(&entry, lifetime).await).then_some(live)
            );
        }
        let Some((edition, record)) =
            Box::pin(self.load(id, lifetime)).await?.filter(|(_, record)| is_owned(record))
        else {
            return Ok(None);
        };
        let vacancy = self.entries.entry(id);
        if self.ended.get(&id).is_some() {
            return Ok(None);
        }
        // It is built while the place is held, so however many wait, there is one.
        let live = match vacancy {
            dashmap::Entry::Occupied(taken) => {
                taken.get().sheet.adopt(None, edition, record);
                return Ok(Some(taken.get().live.clone()));
            }
            dashmap::Entry::Vacant(free) => {
                let sheet = Sheet::new(id, &self.desk, edition, record);
                free.insert(Entry::new(rebuild(&sheet), sheet, None, lifetime)).live.clone()
            }
        };
        self.make_room(id, capacity);
        Ok(Some(live))
    }

    /// Without a look at the shelf.
    pub fn at_hand(&self, id: Uuid) -> Option<Arc<L>> {
        Some(self.entries.get(&id)?.live.clone())
    }

    /// Ends a session on every node. An id that is unknown is no error.
    pub async fn end(&self, id: Uuid) -> Result<(), Outage> {
        let at_hand = self.at_hand(id);
        let removed = self.desk.shelf.remove(&name_of(id)).await?;
        let live = self.forget(id).or(at_hand);
        self.desk.tell.as_ref().inspect(|tell| tell(News::Ended { id: id.as_u128() }));
        if let (Some(live), Some(Ok(Some(record)))) = (live, removed.as_deref().map(read)) {
            self.wind_up(id, &live, Arc::new(record)).await;
        }
        Ok(())
    }

    /// Takes the place from the least used session that was opened here and `is_eligible`. It is still to be ended.
    pub fn displace(&self, is_eligible: impl Fn(&L::Record) -> bool) -> Option<Uuid> {
        let placed = self
            .entries
            .iter()
            .filter(|entry| entry.usage.lock().place.is_some() && is_eligible(&entry.sheet.record()));
        let idlest = placed
            .map(|entry| entry.clone())
            .min_by_key(|entry| (entry.live.is_in_use(), entry.usage.lock().renewed_at))?;
        let place = idlest.usage.lock().place.take();
        place.map(|_| idlest.sheet.id)
    }

    pub fn hear(&self, news: News) {
        match news {
            News::Ended { id } => drop(self.forget(Uuid::from_u128(id))),
            News::Changed { id, edition, record } => {
                let id = Uuid::from_u128(id);
                if let Some(sheet) = self.entries.get(&id).map(|entry| entry.sheet.clone()) {
                    read(record.as_bytes())
                        .into_iter()
                        .flatten()
                        .for_each(|record| sheet.adopt(None, edition, record));
                } else if self.spares.peek(&id).is_none_or(|spare| spare.edition < edition) {
                    self.spares
                        .insert(id, Spare { edition, record: record.into(), heard_at: Instant::now() });
                }
            }
        }
    }

    /// After news may have been lost: a spare might be of a session that has ended.
    pub fn distrust_news(&self) {
        self.spares.clear();
        for entry in &self.entries {
            entry.usage.lock().is_doubted = true;
            entry.sheet.wake();
        }
    }

    /// Renews the sessions that are in use, and closes those that have expired.
    pub async fn sweep(&self, lifetime: Duration) {
        self.rebuilt.lock().retain(|id| self.entries.contains_key(id));
        let now = Instant::now();
        let due = self.entries.iter().filter_map(|entry| {
            let (is_in_use, mut usage) = (entry.live.is_in_use(), entry.usage.lock());
            // The time of idleness counts from the end of the use.
            let has_just_ended = std::mem::replace(&mut usage.was_in_use, is_in_use) && !is_in_use;
            let is_doubted = std::mem::take(&mut usage.is_doubted);
            let is_to_renew = has_just_ended
                || (is_doubted && entry.sheet.is_unsaved())
                || (is_in_use && (is_doubted || now >= usage.renewed_at + lifetime / 4));
            (is_to_renew || now >= usage.expires_at).then(|| (entry.clone(), is_to_renew))
        });
        let due: Vec<_> = due.collect();
        stream::iter(due)
            .for_each_concurrent(CHECKS_AT_ONCE, |(entry, is_to_renew)| {
                self.check(entry, is_to_renew, lifetime)
            })
            .await;
    }

    async fn check(&self, entry: Arc<Entry<L>>, is_to_renew: bool, lifetime: Duration) {
        if is_to_renew {
            self.renew(&entry, lifetime).await;
            return;
        }
        match self.desk.shelf.time_left(&name_of(entry.sheet.id)).await {
            Ok(Some(left)) => entry.usage.lock().expires_at = Instant::now() + left,
            Ok(None) => self.bury(&entry).await,
            Err(_) => {}
        }
    }

    /// False if the shelf says that it is gone. If the shelf cannot be asked, the session goes on.
    async fn renew(&self, entry: &Arc<Entry<L>>, lifetime: Duration) -> bool {
        let (known, now) = (entry.sheet.edition(), Instant::now());
        match self.desk.shelf.load(&name_of(entry.sheet.id), Some(known), lifetime, Patience::None).await {
            Ok(Found::Gone) => {
                Box::pin(self.bury(entry)).await;
                return false;
            }
            Ok(Found::Other(edition, text)) => read(&text)
                .into_iter()
                .flatten()
                .for_each(|record| entry.sheet.adopt(Some(known), edition, record)),
            Ok(Found::Same) if entry.sheet.is_unsaved() => Box::pin(entry.sheet.save()).await,
            Ok(Found::Same) | Err(_) => {}
        }
        let mut usage = entry.usage.lock();
        (usage.renewed_at, usage.expires_at, usage.is_recent) = (now, now + lifetime, true);
        true
    }

    async fn load(&self, id: Uuid, lifetime: Duration) -> Result<Option<(Edition, L::Record)>, Outage> {
        let spare = self.spares.get(&id).filter(|spare| spare.heard_at.elapsed() < lifetime);
        let patience = if spare.is_some() { Patience::None } else { Patience::Failover };
        let (edition, text) =
            match (self.desk.shelf.load(&name_of(id), None, lifetime, patience).await, spare) {
                (Ok(Found::Other(edition, text)), _) => (edition, text),
                (Ok(_), _) => {
                    self.spares.remove(&id);
                    return Ok(None);
                }
                (Err(_), Some(spare)) => (spare.edition, spare.record),
                (Err(outage), None) => return Err(outage),
            };
        Ok(read(&text)?.map(|record| (edition, record)))
    }

    /// For an entry whose record is gone. A newer entry under the same id is left to its own check.
    async fn bury(&self, entry: &Arc<Entry<L>>) {
        let id = entry.sheet.id;
        if self.entries.remove_if(&id, |_, kept| Arc::ptr_eq(kept, entry)).is_some() {
            entry.close();
            self.spares.remove(&id);
            self.wind_up(id, &entry.live, entry.sheet.record()).await;
        }
    }

    fn forget(&self, id: Uuid) -> Option<Arc<L>> {
        self.ended.insert(id, ());
        self.spares.remove(&id);
        let (_, entry) = self.entries.remove(&id)?;
        entry.close();
        Some(entry.live.clone())
    }

    async fn wind_up(&self, id: Uuid, live: &L, record: Arc<L::Record>) {
        /// Nodes notice an expiry within seconds of each other.
        const CLAIM_LIFETIME: Duration = Duration::from_mins(5);
        let (name, claimant) = (format!("ended {id}"), u64::from_le_bytes(random()));
        if L::needs_winding_up(&record)
            && self
                .desk
                .shelf
                .claim(&name, claimant, None, CLAIM_LIFETIME)
                .await
                .is_ok_and(|holder| holder == claimant)
        {
            live.wind_up(record);
        }
    }

    /// Each that was used since it was last considered gets another round.
    fn make_room(&self, newcomer: Uuid, capacity: usize) {
        let (mut rebuilt, mut evicted) = (self.rebuilt.lock(), Vec::new());
        rebuilt.push_back(newcomer);
        for _ in 0..EVICTION_TRIES {
            let is_full = rebuilt.len() > capacity;
            let Some(id) = rebuilt.pop_front_if(|_| is_full) else { break };
            let is_dispensable = |entry: &Entry<L>| {
                !std::mem::take(&mut entry.usage.lock().is_recent)
                    && Arc::strong_count(&entry.live) == 1
                    && !entry.live.is_anchored()
            };
            match self.entries.remove_if(&id, |_, entry| is_dispensable(entry)) {
                Some((_, entry)) => evicted.push(entry),
                None => rebuilt.extend(self.entries.contains_key(&id).then_some(id)),
            }
        }
        drop(rebuilt);
        for entry in evicted {
            entry.close();
        }
    }
}

impl<L: Live> Entry<L> {
    fn new(
        live: Arc<L>,
        sheet: Arc<Sheet<L::Record>>,
        place: Option<L::Place>,
        lifetime: Duration,
    ) -> Arc<Self> {
        let now = Instant::now();
        let usage = Usage {
            renewed_at: now,
            expires_at: now + lifetime,
            was_in_use: false,
            is_recent: false,
            is_doubted: false,
            place,
        };
        Arc::new(Self { live, sheet, usage: Mutex::new(usage) })
    }

    fn close(&self) {
        let place = self.usage.lock().place.take();
        drop(place);
        self.live.close();
    }
}

impl Weighter<Uuid, Spare> for BySize {
    fn weight(&self, _: &Uuid, spare: &Spare) -> u64 {
        spare.record.len() as u64 + 128
    }
}

impl Reservation {
    /// It is on the shelf only once the session is opened.
    pub fn draft<R: Written>(&self, record: R) -> Arc<Sheet<R>> {
        Sheet::new(self.id, &self.desk, self.edition, record)
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if let Some(runtime) = Handle::try_current().ok().filter(|_| !self.is_used) {
            let (shelf, name) = (self.desk.shelf.clone(), name_of(self.id));
            runtime.spawn(async move { shelf.remove(&name).await });
        }
    }
}
