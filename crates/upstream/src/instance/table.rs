//! The instances of one server, and how many there may be.

use std::sync::Arc;
use std::time::Duration;

use dashmap::DashMap;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;

use super::Instance;
use crate::failure::Failure;
use crate::party::{Holder, Key};

/// An instance that was used this recently is not ended to make room for another user's.
const RECENTLY: Duration = Duration::from_mins(1);

type Opened = Result<Arc<Instance>, Failure>;
pub(crate) type Opening = Shared<BoxFuture<'static, Opened>>;

#[derive(Default)]
pub(crate) struct Table {
    entries: DashMap<Key, Entry>,
    /// Held for every change, so that a spare goes to one party and the cap is exact. Reads never take it.
    changing: Mutex<()>,
}

struct Entry {
    opening: Opening,
    /// Whom it was opened for.
    user: Option<Arc<str>>,
}

/// The terms on which one more instance is opened.
pub(crate) struct Room<'a> {
    pub(crate) cap: usize,
    /// A process that has only been listed is worth handing over, and not worth keeping beside a newer one.
    pub(crate) are_processes: bool,
    pub(crate) user: Option<&'a Arc<str>>,
}

impl Table {
    pub(crate) fn open_instance(&self, key: &Key) -> Option<Arc<Instance>> {
        self.entries.get(key)?.instance()
    }

    pub(crate) fn open_instances(&self) -> Vec<Arc<Instance>> {
        self.entries.iter().filter_map(|entry| entry.instance()).collect()
    }

    pub(crate) fn has_place_for(&self, instance: &Instance) -> bool {
        let _changing = self.changing.lock();
        self.entries.contains_key(&instance.key())
    }

    /// Joins the opening under way for `key`, or starts one with `open`.
    pub(crate) fn get_or_open(
        &self,
        key: &Key,
        room: &Room,
        open: impl FnOnce() -> BoxFuture<'static, Opened>,
    ) -> Result<Opening, Failure> {
        let _changing = self.changing.lock();
        if let Some(current) = self.entries.get(key).filter(|current| !current.is_finished()) {
            return Ok(current.opening.clone());
        }
        let opening = if let Some(spare) = room.are_processes.then(|| self.take_spare(key)).flatten() {
            spare
        } else {
            self.make_room(room)?;
            open().shared()
        };
        self.entries.insert(key.clone(), Entry { opening: opening.clone(), user: room.user.cloned() });
        Ok(opening)
    }

    /// Adds an instance that was opened elsewhere, unless its place is taken.
    pub(crate) fn offer(&self, instance: &Arc<Instance>) -> bool {
        let _changing = self.changing.lock();
        let key = instance.key();
        let is_free = self.entries.get(&key).is_none_or(|current| current.is_finished());
        if is_free {
            let opening = std::future::ready(Ok(instance.clone())).boxed().shared();
            opening.clone().now_or_never();
            self.entries.insert(key, Entry { opening, user: None });
        }
        is_free
    }

    pub(crate) fn forget_if_finished(&self, key: &Key) {
        let _changing = self.changing.lock();
        self.entries.remove_if(key, |_, entry| entry.is_finished());
    }

    /// One that is still opening is closed by whoever looks after it, on finding it gone from here.
    pub(crate) fn close(&self, key: &Key, cause: &str) {
        let changing = self.changing.lock();
        let removed = self.entries.remove(key);
        drop(changing);
        if let Some(instance) = removed.and_then(|(_, entry)| entry.instance()) {
            instance.link().close(cause);
        }
    }

    pub(crate) fn close_all(&self, cause: &str) {
        let keys: Vec<Key> = self.entries.iter().map(|entry| entry.key().clone()).collect();
        for key in keys {
            self.close(&key, cause);
        }
    }

    /// Calls never go to `Everyone`'s instance of a server that keeps parties apart, so it holds no one's state.
    fn take_spare(&self, key: &Key) -> Option<Opening> {
        let spare_key = key.dialect.for_everyone();
        let spare = self.open_instance(&spare_key).filter(|_| key.holder != Holder::Everyone)?;
        let (_, entry) = self.entries.remove(&spare_key)?;
        *spare.key.lock() = key.clone();
        drop(spare.lease());
        Some(entry.opening)
    }

    fn make_room(&self, room: &Room) -> Result<(), Failure> {
        if room.are_processes {
            for spare in
                self.open_instances().iter().filter(|open| open.is_unused() && open.is_for_everyone())
            {
                spare.link().close("clients need it with other capabilities");
            }
        }
        if self.entries.len() >= room.cap {
            self.entries.retain(|_, entry| !entry.is_finished());
        }
        if self.entries.len() < room.cap {
            return Ok(());
        }
        // Whoever holds the most gives one up at once, so that one user cannot lock the others out.
        let held_by =
            |user: Option<&Arc<str>>| self.entries.iter().filter(|entry| entry.user.as_ref() == user).count();
        let own = held_by(room.user);
        let idle: Vec<_> =
            self.entries.iter().filter_map(|entry| Some((entry.instance()?, entry.user.clone()))).collect();
        let idlest = idle
            .iter()
            .filter(|(instance, _)| !instance.idle_time().is_zero())
            .max_by_key(|(instance, _)| instance.idle_time());
        let yields = |(instance, user): &&(Arc<Instance>, Option<Arc<str>>)| {
            instance.idle_time() > RECENTLY || held_by(user.as_ref()) > (room.cap / 2).max(own + 1)
        };
        let (instance, _) = idlest.filter(yields).ok_or(Failure::TooManyInstances(room.cap))?;
        instance.link().close("it was ended to make room for another");
        Ok(())
    }
}

impl Entry {
    fn instance(&self) -> Option<Arc<Instance>> {
        self.opening.peek()?.as_ref().ok().filter(|instance| !instance.link().is_closed()).cloned()
    }

    /// Whether it failed to open, or has closed since.
    fn is_finished(&self) -> bool {
        self.opening.peek().is_some() && self.instance().is_none()
    }
}
