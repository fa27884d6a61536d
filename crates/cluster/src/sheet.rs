//! This node's copy of a session's record.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tollhouse_store::Outage;
use tollhouse_store::shelf::{Edition, Found, Shelf};
use uuid::Uuid;

/// Of a write that others keep overtaking.
const ATTEMPTS: usize = 64;

/// A session's record.
pub trait Written: Clone + PartialEq + Serialize + DeserializeOwned + Send + Sync + 'static {}

impl<T: Clone + PartialEq + Serialize + DeserializeOwned + Send + Sync + 'static> Written for T {}

/// What nodes tell each other of sessions, to be quicker than the next look at the shelf.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum News {
    Changed { id: u128, edition: Edition, record: String },
    Ended { id: u128 },
}

/// What all sheets of a node share.
pub(crate) struct Desk {
    pub(crate) shelf: Arc<dyn Shelf>,
    pub(crate) tell: Option<Box<dyn Fn(News) + Send + Sync>>,
}

pub struct Sheet<R> {
    pub id: Uuid,
    desk: Arc<Desk>,
    copy: Mutex<(Edition, Arc<R>)>,
    /// Whether the copy has changes that the store was not there for.
    is_unsaved: AtomicBool,
    changed: Notify,
}

/// Its name on the shelf.
pub(crate) fn name_of(id: Uuid) -> String {
    id.simple().to_string()
}

/// Nothing for a placeholder, which is empty.
pub(crate) fn read<R: Written>(text: &[u8]) -> Result<Option<R>, Outage> {
    let unreadable = |_| Outage::later_format("session");
    (!text.is_empty()).then(|| serde_json::from_slice(text).map_err(unreadable)).transpose()
}

impl<R: Written> Sheet<R> {
    pub(crate) fn new(id: Uuid, desk: &Arc<Desk>, edition: Edition, record: R) -> Arc<Self> {
        Arc::new(Self {
            id,
            desk: desk.clone(),
            copy: Mutex::new((edition, Arc::new(record))),
            is_unsaved: AtomicBool::new(false),
            changed: Notify::new(),
        })
    }

    pub fn record(&self) -> Arc<R> {
        self.copy.lock().1.clone()
    }

    pub fn edition(&self) -> Edition {
        self.copy.lock().0
    }

    /// Changes the record on the shelf, and gives it as it is afterwards: nothing, if the session has ended. While the
    /// store is away, only this copy changes. That is written when it is back, unless another node writes first.
    pub async fn update(&self, change: impl Fn(&mut R)) -> Option<Arc<R>> {
        for _ in 0..ATTEMPTS {
            let (edition, before) = self.copy.lock().clone();
            let mut record = R::clone(&before);
            change(&mut record);
            if record == *before {
                return Some(before);
            }
            match self.write(edition, record, None).await {
                Ok(Found::Same) => return Some(self.record()),
                Ok(Found::Gone) => return None,
                Ok(Found::Other(other, text)) => match read(&text) {
                    Ok(record) => self.adopt(Some(edition), other, record?),
                    Err(_) => break,
                },
                Err(outage) => {
                    tracing::debug!("a session's record could not be written: {outage}");
                    break;
                }
            }
        }
        self.is_unsaved.store(true, Ordering::Relaxed);
        Some(self.amend(change))
    }

    /// Changes only this copy, as for a draft.
    pub fn amend(&self, change: impl FnOnce(&mut R)) -> Arc<R> {
        let mut copy = self.copy.lock();
        change(Arc::make_mut(&mut copy.1));
        self.changed.notify_waiters();
        copy.1.clone()
    }

    /// Waits until `is_so` holds, which is asked again after every change.
    pub async fn until(&self, is_so: impl Fn(&Self) -> bool) {
        while let (changed, false) = (self.changed.notified(), is_so(self)) {
            changed.await;
        }
    }

    /// Has those who wait ask again.
    pub(crate) fn wake(&self) {
        self.changed.notify_waiters();
    }

    pub(crate) fn is_unsaved(&self) -> bool {
        self.is_unsaved.load(Ordering::Relaxed)
    }

    pub(crate) async fn save(&self) {
        let (edition, record) = self.copy.lock().clone();
        let _ = self.write(edition, R::clone(&record), None).await;
    }

    pub(crate) async fn write(
        &self,
        from: Edition,
        record: R,
        lifetime: Option<Duration>,
    ) -> Result<Found, Outage> {
        let text = serde_json::to_string(&record).map_err(|error| Outage::lasting(error.to_string()))?;
        let edition = from.next();
        let found = self
            .desk
            .shelf
            .swap(&name_of(self.id), from, edition, Bytes::copy_from_slice(text.as_bytes()), lifetime)
            .await?;
        if found == Found::Same {
            self.adopt(Some(from), edition, record);
            self.desk
                .tell
                .as_ref()
                .inspect(|tell| tell(News::Changed { id: self.id.as_u128(), edition, record: text }));
        }
        Ok(found)
    }

    /// `known` is the edition that this copy had when the shelf was asked. An older one than that is taken only from
    /// the shelf itself, where a failover may have lost writes.
    pub(crate) fn adopt(&self, known: Option<Edition>, edition: Edition, record: R) {
        let mut copy = self.copy.lock();
        if edition > copy.0 || known == Some(copy.0) {
            *copy = (edition, Arc::new(record));
            self.is_unsaved.store(false, Ordering::Relaxed);
            self.changed.notify_waiters();
        }
    }
}
