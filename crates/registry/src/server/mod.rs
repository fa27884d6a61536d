//! The registry API. Reads are served from memory, which follows the ledger, so replicas on one database agree.

mod access;
mod entries;
mod holdings;
mod reading;
mod routes;
mod sources;
mod state;
mod syncing;
mod views;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use tokio::sync::{Mutex, Notify, watch};
use tokio::time::{Instant, timeout};
use tollhouse_config::{Storage, registry};
use tollhouse_store::{Ledger, Line};

pub use self::access::Asker;
use self::routes::Refusal;
pub use self::routes::{Answer, Request, has_route};
use self::state::{Change, State};
use self::syncing::Progress;
use crate::{Entry, Error, Kind, blocking};

/// After this long without the database, a read is served from what is known.
const READ_PATIENCE: Duration = Duration::from_secs(2);
/// Of a change that other replicas keep overtaking.
const ATTEMPTS: usize = 50;

pub struct Registry {
    ledger: Ledger,
    state: RwLock<State>,
    /// Held while the state is brought up to date. It has the time at which that last began, and the revision.
    following: Mutex<(Option<Instant>, i64)>,
    /// Changes take turns here, so that only other replicas can overtake one.
    changing: Mutex<()>,
    /// By source.
    progress: watch::Sender<HashMap<String, Progress>>,
    sources_changed: Notify,
}

pub struct OwnEndpoint {
    pub name: String,
    pub url: String,
    pub servers: Vec<String>,
}

impl Registry {
    /// Nothing is synced before [`Self::keep_current`].
    pub async fn open(storage: &Storage, state_folder: Option<PathBuf>) -> Result<Arc<Self>, Error> {
        let registry = Arc::new(Self {
            ledger: Ledger::open(tollhouse_store::Book::Registry, storage.clone(), state_folder).await?,
            state: RwLock::default(),
            following: Mutex::default(),
            changing: Mutex::default(),
            progress: watch::Sender::default(),
            sources_changed: Notify::new(),
        });
        registry.catch_up().await?;
        Ok(registry)
    }

    pub fn configure(&self, settings: &registry::Registry, endpoints: &[OwnEndpoint]) {
        self.state.write().configure(settings, endpoints);
        self.sources_changed.notify_one();
    }

    /// Gives the revision that the state then has. Requests that come together share one look at the ledger.
    async fn catch_up(&self) -> Result<i64, Error> {
        let (arrived, mut following) = (Instant::now(), self.following.lock().await);
        if following.0.is_some_and(|began| began > arrived) {
            return Ok(following.1);
        }
        let (began, (lines, revision)) = (Instant::now(), self.ledger.since(following.1).await?);
        if !lines.is_empty() {
            let changes = blocking(move || lines.into_iter().map(Change::read).collect()).await?;
            self.state.write().apply(changes);
            self.sources_changed.notify_one();
        }
        *following = (Some(began), revision);
        Ok(revision)
    }

    async fn catch_up_if_possible(self: &Arc<Self>) {
        // It goes on by itself, or what takes longer would never be done.
        let registry = self.clone();
        if let Ok(Ok(Err(fault))) =
            timeout(READ_PATIENCE, tokio::spawn(async move { registry.catch_up().await })).await
        {
            tracing::warn!("the registry serves what it last knew: {fault}");
        }
    }

    /// `decide` is given a state that lacks no change, and may be asked again.
    async fn change<T>(
        &self,
        decide: impl Fn(&State) -> Result<(Vec<Line>, T), Refusal>,
    ) -> Result<T, Refusal> {
        let _turn = self.changing.lock().await;
        for _ in 0..ATTEMPTS {
            let revision = self.catch_up().await?;
            let (lines, outcome) = decide(&self.state.read())?;
            if self.ledger.write(revision, lines).await.map_err(Error::from)? {
                // It has happened, and the next request will see it in any case.
                let _ = self.catch_up().await;
                return Ok(outcome);
            }
        }
        Err(Error(
            "other replicas keep changing the registry, or its database was restored; try again, or restart"
                .to_owned(),
        )
        .into())
    }
}

/// The latest version of each server that has been published to a managed source.
pub async fn published(storage: &Storage, state_folder: Option<PathBuf>) -> Result<Vec<Entry>, Error> {
    let registry = Registry::open(storage, state_folder).await?;
    let state = registry.state.read();
    Ok(state.published.of(Kind::Server).values().filter_map(|listing| listing.latest().cloned()).collect())
}
