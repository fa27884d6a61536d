//! Opens a server's instances, keeps their lists fresh, and ends those that are idle.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};
use tollhouse_wire::names::{List, method};
use tollhouse_wire::{Era, Json};

use super::{Server, sharing};
use crate::failure::Failure;
use crate::handshake::{self, NotOpened, Speaks, ask};
use crate::instance::Instance;
use crate::listing::Listing;
use crate::party::{Dialect, Holder, Key};
use crate::roaming::Roaming;

/// A stateless-era server may ignore `initialize`.
const TRIAL_TIMEOUT: Duration = Duration::from_secs(10);
/// Lists are read again this often, since many servers never announce a change.
const LIST_LIFETIME: Duration = Duration::from_secs(30);
/// So that a server that announces changes without end is not listed without end.
const LIST_SPACING: Duration = Duration::from_millis(100);
const RESTART_PAUSES: (Duration, Duration) = (Duration::from_millis(125), Duration::from_secs(8));
const LISTEN_PAUSES: (Duration, Duration) = (Duration::from_millis(500), Duration::from_mins(1));

impl Server {
    pub(super) async fn open(
        self: Arc<Self>,
        key: Key,
        speaks: Speaks,
        roaming: Option<Arc<dyn Roaming>>,
    ) -> Result<Arc<Instance>, Failure> {
        if let crashes @ 2.. = self.crashes.load(Ordering::Relaxed) {
            sleep(RESTART_PAUSES.1.min(RESTART_PAUSES.0 * (1 << (crashes - 1).min(10)))).await;
        }
        let is_trial = key.dialect.era == Era::Session && speaks.session.is_none();
        let attempt = async {
            let opening = async {
                match &roaming {
                    Some(roaming) => self.open_shared(&key.dialect, roaming).await,
                    None => handshake::open(&self.connector, &key.dialect, speaks.over_sse).await,
                }
            };
            let opened = if is_trial {
                let opened =
                    timeout(TRIAL_TIMEOUT, opening).await.map_err(|_| Failure::TimedOut(TRIAL_TIMEOUT))??;
                self.update(|known| known.speaks = Some(Speaks { session: Some(true), ..speaks }));
                opened
            } else {
                opening.await?
            };
            let instance = Instance::new(opened, key.clone());
            if self.reads_own_lists(&key) || self.known.load().listing(&key.dialect).is_none() {
                self.relist(&instance).await?;
            }
            Ok::<_, NotOpened>(instance)
        };
        match attempt.await {
            Ok(instance) => {
                tokio::spawn(self.clone().tend(instance.clone()));
                Ok(instance)
            }
            Err(NotOpened { failure, .. }) if is_trial && failure.is_about_protocol() => {
                self.update(|known| known.speaks = Some(Speaks { session: Some(false), ..speaks }));
                Err(failure)
            }
            Err(NotOpened { failure, last_words }) => {
                self.report_trouble(&format!("could not be opened: {failure}"), &last_words);
                Err(failure)
            }
        }
    }

    /// Looks after an instance for as long as it is open.
    pub(super) async fn tend(self: Arc<Self>, instance: Arc<Instance>) {
        let link = instance.link();
        tokio::select! {
            () = link.closed.cancelled() => {}
            () = self.stopped.cancelled() => link.close("the gateway stopped it"),
            cause = self.look_after(&instance) => link.close(&cause),
            never = self.hear_of_changes(&instance) => match never {},
        }
        let key = instance.key();
        self.instances.forget_if_finished(&key);
        Box::pin(sharing::note_closed(link)).await;
        if self.stopped.is_cancelled() {
            return;
        }
        if let Some(cause) = link.crash() {
            self.crashes.fetch_add(1, Ordering::Relaxed);
            self.report_trouble(&format!("{cause}; it will be started again"), &link.last_words());
        }
        if self.watches_remote(&key) {
            self.trouble.notify_one();
            // Nothing would keep this dialect's listing fresh, so the next party that needs it opens it anew.
            self.update(|known| {
                let position = known.listings.iter().position(|(dialect, _)| *dialect == key.dialect);
                position.filter(|position| *position > 0).map(|position| known.listings.remove(position));
            });
        } else if instance.listing.load_full().is_some_and(|own| !self.is_common(&key.dialect, &own)) {
            self.connector.context.changes.announce();
        }
    }

    /// Returns when the instance should be closed, with the reason.
    async fn look_after(&self, instance: &Instance) -> String {
        if !self.instances.has_place_for(instance) {
            return "its client's session ended while it was being opened".to_owned();
        }
        loop {
            let idle_timeout = self.connector.config().idle_timeout;
            let until_idle = idle_timeout.saturating_sub(instance.idle_time()).max(LIST_SPACING);
            let pause = if self.watches_remote(&instance.key()) {
                LIST_LIFETIME
            } else {
                LIST_LIFETIME.min(until_idle)
            };
            let was_told = timeout(pause, instance.link().lists_changed.notified()).await.is_ok();
            let key = instance.key();
            if !self.watches_remote(&key) && instance.idle_time() >= idle_timeout {
                return "it was idle for its `idle_timeout`".to_owned();
            }
            if was_told
                || (self.reads_own_lists(&key)
                    && instance.listing_age() >= self.connector.context.spacing(LIST_LIFETIME))
            {
                match self.relist(instance).await {
                    Err(failure) if self.watches_remote(&key) => return failure.to_string(),
                    Err(failure) => {
                        tracing::debug!(server = self.name(), "could not be listed again: {failure}")
                    }
                    Ok(()) => {}
                }
                sleep(LIST_SPACING).await;
            }
        }
    }

    /// A stateless-era server announces changes only to those who listen.
    async fn hear_of_changes(&self, instance: &Instance) -> Infallible {
        let greeting = &instance.opened.greeting;
        let announces = |list: &List| {
            greeting
                .capability(list.capability())
                .and_then(|settings| settings.get("listChanged"))
                .and_then(Json::as_bool)
                == Some(true)
        };
        let wanted = [List::Tools, List::Prompts, List::Resources].into_iter().filter(announces);
        let wanted: Vec<String> = wanted.map(|list| format!(r#""{}":true"#, list.listen_key())).collect();
        if greeting.revision.era() == Era::Session
            || wanted.is_empty()
            || !self.connector.context.follows_changes
        {
            return std::future::pending().await;
        }
        let params = format!(r#"{{"notifications":{{{}}}}}"#, wanted.join(","));
        let mut pause = LISTEN_PAUSES.0;
        loop {
            let started = Instant::now();
            let _ = ask(instance.link(), method::LISTEN, &params, greeting.revision).await;
            pause = if started.elapsed() > LISTEN_PAUSES.1 { LISTEN_PAUSES.0 } else { pause };
            sleep(pause).await;
            pause = LISTEN_PAUSES.1.min(pause * 2);
            // Something may have changed while we were not listening.
            instance.link().announce_list_change();
        }
    }

    pub(super) async fn relist(&self, instance: &Instance) -> Result<(), Failure> {
        // One at a time, or an older answer could replace a newer one.
        let _relisting = instance.begin_relisting().await;
        if self.read_lists(instance).await? {
            Box::pin(sharing::note_list_change(instance.link())).await;
        }
        Ok(())
    }

    /// Tells whether they have changed for this instance alone.
    pub(super) async fn read_lists(&self, instance: &Instance) -> Result<bool, Failure> {
        let common = self.known.load().listing(&instance.key().dialect);
        let before = instance.listing.load_full().or(common.clone());
        let listing =
            Listing::read(&instance.opened, &[before.clone(), common, self.first_listing()]).await?;
        instance.listing.store(Some(listing.clone()));
        // Read after the answer: an instance that a party took over meanwhile speaks only for that party.
        let Key { holder, dialect } = instance.key();
        if holder == Holder::Everyone && !self.is_common(&dialect, &listing) {
            self.update(|known| known.set_listing(&dialect, &listing));
        } else if before.is_none_or(|before| before.id != listing.id) {
            self.connector.context.changes.announce();
            return Ok(true);
        }
        Ok(false)
    }

    pub(super) fn let_first_listing_stand_in(&self, dialect: &Dialect) {
        let Some(first) = self.first_listing() else { return };
        self.update(|known| {
            if known.listing(dialect).is_none() {
                known.set_listing(dialect, &first);
            }
        });
    }

    pub(super) fn log_last_words(&self, lines: &[String]) {
        for line in lines {
            tracing::warn!(server = self.name(), "stderr: {line}");
        }
    }

    pub(super) fn report_trouble(&self, message: &str, last_words: &[String]) {
        if self.status().is_up() && !self.stopped.is_cancelled() {
            tracing::warn!(server = self.name(), "{message}");
            self.log_last_words(last_words);
        }
        self.has_failed.store(true, Ordering::Release);
        self.trouble.notify_one();
    }

    fn is_common(&self, dialect: &Dialect, listing: &Listing) -> bool {
        self.known.load().listing(dialect).is_some_and(|common| common.id == listing.id)
    }

    /// A remote session for one party is listed only when it announces a change.
    fn reads_own_lists(&self, key: &Key) -> bool {
        self.is_process() || key.holder == Holder::Everyone
    }

    /// Whether this is the instance through which one dialect of a remote server is followed.
    fn watches_remote(&self, key: &Key) -> bool {
        !self.is_process()
            && key.holder == Holder::Everyone
            && self.known.load().listing(&key.dialect).is_some()
    }
}
