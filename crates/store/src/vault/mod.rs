//! Small sealed values that expire. A value opens only in its own place, and its name is kept as a hash.

mod redis;
mod sql;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use aws_lc_rs::digest::{SHA256, digest};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::OnceCell;
use tollhouse_config::Storage;

use crate::{Access, Keys, Redis, StoreError, random};

/// It lies in the database, unless there are replicas and that is SQLite: then in Redis. It opens when first used.
pub struct Vault {
    storage: Storage,
    state_folder: Option<PathBuf>,
    redis: Option<Redis>,
    opened: OnceCell<(Arc<Keys>, Place)>,
}

enum Place {
    Database(sql::Table),
    Redis(Redis),
}

/// What kind of value, and which one.
#[derive(Clone, Copy)]
pub struct Slot<'a>(pub &'a str, pub &'a str);

/// Differs after every write.
#[derive(Clone, Copy)]
pub struct Version(i64);

struct Sealed {
    version: i64,
    key_id: String,
    content: Vec<u8>,
}

enum Order {
    Get,
    Write { new: Sealed, expires_at: i64, displaces: bool },
    Swap { new: Sealed, expires_at: i64, version: i64 },
    Extend { expires_at: i64 },
    Remove,
    Evict { latest: i64 },
    Count,
}

#[derive(Default)]
struct Outcome {
    /// Of the values that were changed, or counted.
    count: i64,
    found: Option<Sealed>,
}

/// Seconds since 1970, in which every expiry is given.
pub fn now() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs().cast_signed())
}

impl Vault {
    pub fn new(storage: &Storage, state_folder: Option<PathBuf>) -> Self {
        Self { storage: storage.clone(), state_folder, redis: None, opened: OnceCell::new() }
    }

    /// Spares it connections of its own to the store of `storage.sessions`.
    pub fn sharing(self, redis: Option<Redis>) -> Self {
        Self { redis, ..self }
    }

    pub fn state_folder(&self) -> Option<PathBuf> {
        self.state_folder.clone()
    }

    pub async fn keys(&self) -> Result<&Keys, StoreError> {
        Ok(&self.open().await?.0)
    }

    pub async fn get<T: DeserializeOwned>(&self, slot: Slot<'_>) -> Result<Option<(T, Version)>, StoreError> {
        let Some(Sealed { version, key_id, content }) = self.run(slot, Order::Get).await?.found else {
            return Ok(None);
        };
        let (keys, place) = self.open().await?;
        let read = || serde_json::from_slice(&keys.find(&key_id)?.unseal(&slot.id(), content)?).ok();
        read().map(|value| Some((value, Version(version)))).ok_or_else(|| {
            let all = match place {
                Place::Database(_) => "empty the table `vault`",
                Place::Redis(_) => "delete the keys with `{vault:` in Redis",
            };
            StoreError(format!(
                "a stored {} does not open with any `storage.key`; list the key that sealed it, or {all} to sign everyone out",
                slot.0
            ))
        })
    }

    pub async fn put(
        &self,
        slot: Slot<'_>,
        value: &(impl Serialize + Sync),
        expires_at: i64,
    ) -> Result<(), StoreError> {
        let new = self.seal(slot, value).await?;
        self.run(slot, Order::Write { new, expires_at, displaces: true }).await.map(drop)
    }

    /// False if the place is taken.
    pub async fn add(
        &self,
        slot: Slot<'_>,
        value: &(impl Serialize + Sync),
        expires_at: i64,
    ) -> Result<bool, StoreError> {
        let new = self.seal(slot, value).await?;
        Ok(self.run(slot, Order::Write { new, expires_at, displaces: false }).await?.count > 0)
    }

    /// Nothing, if the value has been changed or removed since it had `version`.
    pub async fn swap(
        &self,
        slot: Slot<'_>,
        Version(version): Version,
        value: &(impl Serialize + Sync),
        expires_at: i64,
    ) -> Result<Option<Version>, StoreError> {
        let new = self.seal(slot, value).await?;
        let next = Version(new.version);
        Ok((self.run(slot, Order::Swap { new, expires_at, version }).await?.count > 0).then_some(next))
    }

    /// Keeps a value until `expires_at` at least.
    pub async fn extend(&self, slot: Slot<'_>, expires_at: i64) -> Result<(), StoreError> {
        self.run(slot, Order::Extend { expires_at }).await.map(drop)
    }

    /// False if there was nothing, so that of two who remove a value only one has had it.
    pub async fn remove(&self, slot: Slot<'_>) -> Result<bool, StoreError> {
        Ok(self.run(slot, Order::Remove).await?.count > 0)
    }

    /// Removes the value of this kind that expires first, if it does so by `latest`.
    pub async fn evict(&self, kind: &str, latest: i64) -> Result<bool, StoreError> {
        Ok(self.run(Slot(kind, ""), Order::Evict { latest }).await?.count > 0)
    }

    pub async fn count(&self, kind: &str) -> Result<usize, StoreError> {
        Ok(self.run(Slot(kind, ""), Order::Count).await?.count.try_into().unwrap_or(usize::MAX))
    }

    async fn seal(&self, slot: Slot<'_>, value: &(impl Serialize + Sync)) -> Result<Sealed, StoreError> {
        let key = self.keys().await?.current();
        let content = serde_json::to_vec(value).ok().and_then(|plain| key.seal(&slot.id(), plain));
        Ok(Sealed {
            version: i64::from_le_bytes(random()),
            key_id: key.id.clone(),
            content: content.ok_or_else(|| StoreError("a value could not be sealed".to_owned()))?,
        })
    }

    async fn run(&self, slot: Slot<'_>, order: Order) -> Result<Outcome, StoreError> {
        match &self.open().await?.1 {
            Place::Database(table) => table.run(slot.0, slot.id(), order).await,
            Place::Redis(redis) => Box::pin(redis::run(redis, slot.0, slot.id(), order)).await,
        }
    }

    async fn open(&self) -> Result<&(Arc<Keys>, Place), StoreError> {
        let Self { storage, state_folder, .. } = self;
        let opening = || {
            Box::pin(async move {
                let Some(url) = storage.redis_url().filter(|_| !storage.is_on_postgres()) else {
                    let keys = Keys::open(storage, state_folder.as_deref(), Access::Write)?;
                    return Ok((
                        Arc::new(keys),
                        Place::Database(sql::Table::open(storage.clone(), state_folder.clone()).await?),
                    ));
                };
                let redis = match &self.redis {
                    Some(redis) => redis.clone(),
                    None => Redis::start(storage, url, None).await?,
                };
                Ok((redis.keys().clone(), Place::Redis(redis)))
            })
        };
        self.opened.get_or_try_init(opening).await
    }
}

impl Slot<'_> {
    fn id(self) -> Vec<u8> {
        digest(&SHA256, format!("{}\0{}", self.0, self.1).as_bytes()).as_ref().to_vec()
    }
}
