//! The sessions of clients that come by HTTP, and the count that `limits.sessions` bounds.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dashmap::DashMap;
use parking_lot::Mutex;
use uuid::Uuid;

use crate::asker::Visitor;
use crate::duplex::Duplex;
use crate::era::session::Session;

#[derive(Default)]
pub(crate) struct Sessions {
    streamable: DashMap<Uuid, Kept>,
    /// Those of the 2024-11-05 transport, each of which lasts as long as its stream.
    pub(crate) legacy: DashMap<Uuid, Arc<Duplex>>,
    census: Arc<Mutex<Census>>,
}

#[derive(Default)]
struct Census {
    total: usize,
    by_user: HashMap<Arc<str>, usize>,
}

/// Counts as one session until it is dropped.
pub(crate) struct Place {
    census: Arc<Mutex<Census>>,
    user: Arc<str>,
}

struct Kept {
    session: Arc<Session>,
    last_used: Mutex<Instant>,
    _place: Place,
}

impl Sessions {
    /// At the limit, a user who holds most of the places gives one up, so that nobody can lock the others out.
    pub(crate) fn take_place(&self, visitor: &Visitor) -> Option<Place> {
        let (user, limit) = (&visitor.caller.user, visitor.limits().sessions);
        let hoarder = {
            let census = self.census.lock();
            let is_hoarder =
                |(other, held): &(&Arc<str>, &usize)| *other != user && **held > limit.div_ceil(2);
            (census.total >= limit)
                .then(|| census.by_user.iter().find(is_hoarder).map(|(other, _)| other.clone()))
                .flatten()
        };
        if let Some(hoarder) = hoarder {
            let theirs = self.streamable.iter().filter(|kept| *kept.session.user() == hoarder);
            let idlest = theirs
                .map(|kept| ((kept.session.is_in_use(), *kept.last_used.lock()), kept.session.id))
                .min();
            idlest.inspect(|(_, id)| self.end(*id));
        }
        let mut census = self.census.lock();
        (census.total < limit).then(|| {
            census.total += 1;
            *census.by_user.entry(user.clone()).or_default() += 1;
            Place { census: self.census.clone(), user: user.clone() }
        })
    }

    pub(crate) fn keep(&self, session: Arc<Session>, place: Place) {
        self.streamable
            .insert(session.id, Kept { session, last_used: Mutex::new(Instant::now()), _place: place });
    }

    /// Someone else's session looks the same as one that has ended.
    pub(crate) fn find(&self, id: &[u8], visitor: &Visitor) -> Option<Arc<Session>> {
        let kept = self.streamable.get(&Uuid::try_parse_ascii(id).ok()?)?;
        kept.session.belongs_to(visitor).then(|| {
            *kept.last_used.lock() = Instant::now();
            kept.session.clone()
        })
    }

    pub(crate) fn end(&self, id: Uuid) {
        if let Some((_, kept)) = self.streamable.remove(&id) {
            kept.session.end();
        }
    }

    pub(crate) fn expire_idle(&self, limit: Duration) {
        let now = Instant::now();
        let idle = self.streamable.iter().filter(|kept| {
            let mut last_used = kept.last_used.lock();
            if kept.session.is_in_use() {
                *last_used = now;
            }
            now.saturating_duration_since(*last_used) >= limit
        });
        let idle: Vec<Uuid> = idle.map(|kept| kept.session.id).collect();
        for id in idle {
            self.end(id);
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut census = self.census.lock();
        census.total -= 1;
        match census.by_user.get_mut(&self.user) {
            Some(held @ 2..) => *held -= 1,
            _ => drop(census.by_user.remove(&self.user)),
        }
    }
}
