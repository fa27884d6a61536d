//! Keeps the sources that are read from elsewhere current. Each has a task, so that a slow one holds up no other.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::task::AbortOnDropHandle;
use tollhouse_config::registry::Source;

use super::Registry;
use super::holdings::{Holdings, weight_of};
use super::state::{Defined, State, Synced, synced_line};
use crate::format::{now, timestamp};
use crate::{Entry, Error, Fetcher, blocking, digest};

/// After a failure, and between looks for sources that another replica has made.
const RETRY: Duration = Duration::from_mins(2);
/// How long after a source was added reads wait for its first entries.
const FIRST_WAIT: Duration = Duration::from_secs(5);
/// For the sources of callers other than the admin token: how many sync at once, how often, and their size together.
const AT_ONCE: usize = 4;
const CALLERS_INTERVAL: Duration = Duration::from_mins(1);
const CALLERS_BYTES: usize = 256 << 20;

pub(super) struct Progress {
    source: Arc<Defined<Source>>,
    added: Instant,
    phase: &'static str,
    message: String,
    last_attempt: Option<i64>,
    last_success: Option<i64>,
    /// Since the last that succeeded.
    attempts: u32,
}

pub(super) fn is_synced(source: &Source) -> bool {
    source.managed.is_none() && source.endpoints.is_none()
}

impl Registry {
    /// Syncs each source now, and then as it says.
    pub async fn keep_current(self: Arc<Self>) -> Infallible {
        let (mut tasks, turns) = (HashMap::new(), Arc::new(Semaphore::new(AT_ONCE)));
        loop {
            let sources: Vec<_> =
                self.state.read().sources().filter(|source| is_synced(&source.it)).cloned().collect();
            self.progress.send_modify(|all| {
                all.retain(|_, progress| {
                    sources.iter().any(|source| {
                        progress.is_of(&source.it)
                            && (source.is_configured() || Arc::ptr_eq(&progress.source, source))
                    })
                });
                tasks.retain(|name, _| all.contains_key(name));
                for source in sources {
                    all.entry(source.it.name.clone()).or_insert_with(|| {
                        let task = tokio::spawn(self.clone().follow(source.clone(), turns.clone()));
                        tasks.insert(source.it.name.clone(), AbortOnDropHandle::new(task));
                        Progress {
                            source,
                            added: Instant::now(),
                            phase: "Syncing",
                            message: String::new(),
                            last_attempt: None,
                            last_success: None,
                            attempts: 0,
                        }
                    });
                }
            });
            if timeout(RETRY, self.sources_changed.notified()).await.is_err() {
                self.catch_up_if_possible().await;
            }
        }
    }

    /// So that a gateway that has just started does not serve an empty catalog, or last run's.
    pub(super) async fn await_first_syncs(&self, path: &[&str]) {
        let is_first = |progress: &&Progress| {
            progress.phase == "Syncing" && progress.last_success.is_none() && progress.attempts == 0
        };
        let deadline = self
            .progress
            .borrow()
            .values()
            .filter(is_first)
            .map(|progress| progress.added + FIRST_WAIT)
            .max();
        if let Some(deadline) =
            deadline.filter(|deadline| *deadline > Instant::now() && path.first() != Some(&"v1"))
        {
            let _ = timeout_at(
                deadline,
                self.progress.subscribe().wait_for(|all| !all.values().any(|progress| is_first(&progress))),
            )
            .await;
        }
    }

    async fn follow(self: Arc<Self>, source: Arc<Defined<Source>>, turns: Arc<Semaphore>) {
        let least = if source.making.is_trusted { Duration::ZERO } else { CALLERS_INTERVAL };
        let (name, interval) = (&source.it.name, source.it.sync_policy.interval.max(least));
        let note = |change: &dyn Fn(&mut Progress)| {
            self.progress.send_modify(|all| {
                all.get_mut(name)
                    .filter(|progress| Arc::ptr_eq(&progress.source, &source))
                    .into_iter()
                    .for_each(change)
            });
        };
        loop {
            // Others cannot crowd out the operator's own.
            let turn = if source.making.is_trusted { None } else { turns.acquire().await.ok() };
            note(&|progress| (progress.phase, progress.last_attempt) = ("Syncing", Some(now())));
            let outcome = self.sync(&source).await;
            drop(turn);
            match &outcome {
                Ok(None) => tracing::debug!(source = name, "synced"),
                Ok(Some(remark)) => tracing::warn!(source = name, "{remark}"),
                Err(fault) => tracing::warn!(
                    source = name,
                    "the source could not be synced, and keeps what it had: {fault}"
                ),
            }
            note(&|progress| match &outcome {
                Ok(remark) => {
                    (progress.phase, progress.message) = ("Complete", remark.clone().unwrap_or_default());
                    (progress.last_success, progress.attempts) = (Some(now()), 0);
                }
                Err(fault) => {
                    (progress.phase, progress.message, progress.attempts) =
                        ("Failed", fault.to_string(), progress.attempts.saturating_add(1))
                }
            });
            sleep(if outcome.is_ok() { interval } else { interval.min(RETRY) }).await;
        }
    }

    /// Gives what there is to say of entries that were skipped.
    async fn sync(&self, defined: &Defined<Source>) -> Result<Option<String>, Error> {
        let (source, fetcher) = (&defined.it, self.state.read().fetcher(defined.making.is_trusted));
        let reading = fetcher.read(source).await?;
        self.catch_up().await?;
        if !defined.making.is_trusted
            && weight_of(&reading.entries) + self.state.read().size_of_others(source) > CALLERS_BYTES
        {
            return Err(Error(
                "callers' sources may hold 256 MiB together; narrow it with `filter`".to_owned(),
            ));
        }
        let (remark, old) = (reading.remark(), self.state.read().synced(source).cloned());
        let (name, identity, mut entries) =
            (source.name.clone(), self.state.read().identity(source), reading.entries);
        let packing = blocking(move || {
            let digest = digest(&serde_json::to_vec(&entries).unwrap_or_default());
            if old.as_ref().is_some_and(|old| old.digest == digest) {
                return Ok(None);
            }
            let at = now();
            for entry in &mut entries {
                date(entry, old.as_ref().map(|old| &old.entries), at);
            }
            synced_line(&name, &Synced { identity, digest, at, entries }).map(Some)
        });
        if let Some(line) = packing.await? {
            let is_current = |state: &State| state.source(&source.name).is_some_and(|now| now.it == *source);
            let written = self
                .change(|state| Ok((is_current(state).then(|| line.clone()).into_iter().collect(), ())))
                .await;
            written.map_err(|refusal| Error(refusal.1))?;
        }
        Ok(remark)
    }
}

impl State {
    fn size_of_others(&self, own: &Source) -> usize {
        let others = self.sources().filter(|other| !other.making.is_trusted && other.it.name != own.name);
        let listings =
            others.filter_map(|other| self.synced(&other.it)).flat_map(|synced| synced.entries.all());
        listings.map(|(.., listing)| weight_of(listing.versions())).sum()
    }

    pub(super) fn fetcher(&self, is_trusted: bool) -> Fetcher {
        Fetcher { is_trusted, allows_private: self.settings.allow_private, wants_only_latest: false }
    }
}

impl Progress {
    pub(super) fn is_of(&self, source: &Source) -> bool {
        self.source.it == *source
    }

    pub(super) fn describe(&self) -> Value {
        json!({
            "phase": self.phase,
            "message": self.message,
            "lastSyncTime": self.last_success.map(timestamp),
            "lastAttempt": self.last_attempt.map(timestamp),
            "attemptCount": self.attempts,
        })
    }
}

/// An entry is updated when it changes here, whatever its source says, or `updated_since` would miss it.
fn date(entry: &mut Entry, old: Option<&Holdings>, now: i64) {
    let old = old.and_then(|old| old.find(entry));
    if entry.published_at == 0 {
        entry.published_at = old.map_or(now, |old| old.published_at);
    }
    entry.updated_at = old
        .filter(|old| (old.text(), old.status) == (entry.text(), entry.status))
        .map_or(now, |old| old.updated_at);
}
