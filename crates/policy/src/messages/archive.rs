//! What the database has of message policies: the stored ones, and violations. It lasts through reloads.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use tokio::sync::{Mutex, OnceCell};
use tokio::time::{sleep, timeout};
use tollhouse_config::Storage;
use tollhouse_store::violations::Writer;
use tollhouse_store::{Access, Book, Keys, Ledger, StoreError};

use super::violations::Violation;
use super::{Manifest, MessagePolicy};

const PREFIX: &str = "message-policy/";
/// How soon another replica's change holds here. A call does not wait for the database.
const LOOK_INTERVAL: Duration = Duration::from_millis(200);
const WRITE_PATIENCE: Duration = Duration::from_secs(2);

pub struct Archive {
    storage: Storage,
    state_folder: Option<PathBuf>,
    opened: OnceCell<Opened>,
    in_force: ArcSwap<Vec<Arc<MessagePolicy>>>,
}

struct Opened {
    ledger: Ledger,
    /// The revision, and the policies by id.
    copy: Mutex<(i64, BTreeMap<String, Arc<MessagePolicy>>)>,
    writer: Writer,
    keys: Keys,
}

impl Archive {
    pub fn new(storage: &Storage, state_folder: Option<PathBuf>) -> Arc<Self> {
        Arc::new(Self {
            storage: storage.clone(),
            state_folder,
            opened: OnceCell::new(),
            in_force: ArcSwap::default(),
        })
    }

    /// It must have succeeded before a configuration with a judge is served, or the stored policies would be missed.
    pub async fn open(self: &Arc<Self>) -> Result<(), StoreError> {
        self.opened().await.map(drop)
    }

    /// Adds or replaces a policy, or without a manifest removes it. That holds here when this returns.
    pub async fn put(self: &Arc<Self>, id: &str, manifest: Option<&Manifest>) -> Result<(), StoreError> {
        let opened = self.opened().await?;
        let content =
            manifest.map(serde_json::to_vec).transpose().map_err(|error| StoreError(error.to_string()))?;
        let line = (format!("{PREFIX}{id}"), content.unwrap_or_default());
        while !opened.ledger.write(self.catch_up(opened).await?, vec![line.clone()]).await? {}
        self.catch_up(opened).await.map(drop)
    }

    pub(super) fn in_force(&self) -> Guard<Arc<Vec<Arc<MessagePolicy>>>> {
        self.in_force.load()
    }

    /// A failure changes no verdict.
    pub(super) async fn keep(&self, violation: &Violation<'_>) {
        let Some(Opened { writer, keys, .. }) = self.opened.get() else { return };
        let docket = violation.docket;
        match timeout(WRITE_PATIENCE, writer.add(violation.row(keys))).await {
            Ok(Ok(())) => {}
            Ok(Err(error)) => {
                tracing::error!("a violation of record {} was not stored: {error}", docket.decision)
            }
            Err(_) => {
                tracing::warn!("a violation of record {} is still waiting for the database", docket.decision)
            }
        }
    }

    async fn opened(self: &Arc<Self>) -> Result<&Opened, StoreError> {
        let Self { storage, state_folder, .. } = &**self;
        let open = async || {
            let opened = Opened {
                ledger: Ledger::open(Book::Rules, storage.clone(), state_folder.clone()).await?,
                copy: Mutex::default(),
                writer: Writer::open(storage.clone(), state_folder.clone()).await?,
                keys: Keys::open(storage, state_folder.as_deref(), Access::Write)?,
            };
            self.catch_up(&opened).await?;
            tokio::spawn(Self::keep_current(Arc::downgrade(self)));
            Ok(opened)
        };
        self.opened.get_or_try_init(open).await
    }

    /// While the database is away, the policies that were last seen stay in force.
    async fn keep_current(archive: Weak<Self>) {
        let mut is_failing = false;
        loop {
            sleep(LOOK_INTERVAL).await;
            let Some(archive) = archive.upgrade() else { return };
            let Some(opened) = archive.opened.get() else { continue };
            let failure = archive.catch_up(opened).await.err();
            if let Some(error) = failure.as_ref().filter(|_| !is_failing) {
                tracing::warn!("changes to the stored message policies are not seen for now: {error}");
            }
            is_failing = failure.is_some();
        }
    }

    /// Gives the revision that it has come to.
    async fn catch_up(&self, opened: &Opened) -> Result<i64, StoreError> {
        let (revision, policies) = &mut *opened.copy.lock().await;
        let (lines, latest) = opened.ledger.since(*revision).await?;
        for (id, content) in
            lines.iter().filter_map(|(name, content)| Some((name.strip_prefix(PREFIX)?, content)))
        {
            if content.is_empty() {
                policies.remove(id);
                continue;
            }
            let manifest = Manifest::read(&serde_json::from_slice(content).unwrap_or_default());
            if let Err(cause) = &manifest {
                tracing::error!(
                    "the stored message policy `{id}` blocks everything until it is replaced or removed: {cause}"
                );
            }
            policies.insert(id.to_owned(), Arc::new(MessagePolicy::stored(id, manifest.as_ref().ok())));
        }
        if std::mem::replace(revision, latest) != latest {
            self.in_force.store(Arc::new(policies.values().cloned().collect()));
        }
        Ok(latest)
    }
}
