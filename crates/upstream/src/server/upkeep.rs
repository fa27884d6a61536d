//! The background work of a server: starting it, opening instances, and keeping their lists fresh.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::{sleep, sleep_until, timeout};
use tollhouse_wire::Era;
use tollhouse_wire::names::List;

use super::{Known, Server};
use crate::failure::Failure;
use crate::handshake::{self, NotOpened, Speaks};
use crate::instance::Instance;
use crate::listing::Listing;
use crate::party::{Dialect, Holder, Key};
use crate::status::Status;

const SHORTEST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A stateless-era server may ignore `initialize`.
const TRIAL_TIMEOUT: Duration = Duration::from_secs(10);
/// Lists are read again this often, since many servers never announce a change.
const LIST_LIFETIME: Duration = Duration::from_secs(30);
/// So that a server that announces changes without end is not listed without end.
const LIST_SPACING: Duration = Duration::from_millis(100);

impl Server {
    pub(super) async fn supervise(self: Arc<Self>) {
        let mut pause = SHORTEST_PAUSE;
        loop {
            let attempted = Instant::now();
            match self.detect().await {
                Ok(()) => self.trouble.notified().await,
                Err(not_opened) => self.report_down(&not_opened),
            }
            pause = if attempted.elapsed() > 2 * LONGEST_PAUSE { SHORTEST_PAUSE } else { pause };
            sleep_until((attempted + pause).into()).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    async fn detect(self: &Arc<Self>) -> Result<(), NotOpened> {
        let (opened, speaks) = handshake::detect(&self.connector).await?;
        let listing = Listing::read(&self.connector, &opened, &[self.first_listing()]).await;
        let listing =
            listing.map_err(|failure| NotOpened { failure, last_words: opened.link.0.last_words() })?;
        let revision = opened.greeting.revision;
        let dialect = if revision.era() == Era::Stateless { Dialect::Stateless } else { Dialect::Session };
        let instance = Instance::new(opened, dialect.for_everyone());
        instance.listing.store(Some(listing.clone()));
        let status = Status::Ready { revision, transport: instance.link().transport_name() };
        if self.instances.offer(&instance) {
            tokio::spawn(self.clone().tend(instance));
        }
        // A prompt first start is not news.
        if !self.is_awaited() && self.status() != status {
            tracing::info!(server = self.name(), "is up, with {} tools", listing.items(List::Tools).len());
        }
        self.connector.context.first_up.get_or_init(Instant::now);
        let listings = vec![(dialect, listing)];
        self.update(|known| {
            *known = Known { status: status.clone(), speaks: Some(speaks), listings: listings.clone() }
        });
        Ok(())
    }

    fn report_down(&self, not_opened: &NotOpened) {
        let status = Status::Down { cause: not_opened.failure.to_string() };
        if self.status() != status && !self.stopped.is_cancelled() {
            tracing::warn!(server = self.name(), "is down and will be tried again: {}", not_opened.failure);
            self.log_last_words(&not_opened.last_words);
            self.update(|known| known.status = status.clone());
        }
    }

    pub(super) async fn open(self: Arc<Self>, key: Key, speaks: Speaks) -> Result<Arc<Instance>, Failure> {
        let is_trial = key.dialect == Dialect::Session && speaks.session.is_none();
        let attempt = async {
            let opening = handshake::open(&self.connector, &key.dialect, speaks.over_sse);
            let opened = if is_trial {
                let opened =
                    timeout(TRIAL_TIMEOUT, opening).await.map_err(|_| Failure::TimedOut(TRIAL_TIMEOUT))??;
                self.update(|known| known.speaks = Some(Speaks { session: Some(true), ..speaks }));
                opened
            } else {
                opening.await?
            };
            let instance = Instance::new(opened, key.clone());
            if self.is_process() || key.holder == Holder::Everyone {
                self.relist(&instance).await?;
            }
            Ok::<_, NotOpened>(instance)
        };
        match attempt.await {
            Ok(instance) => {
                tokio::spawn(self.clone().tend(instance.clone()));
                Ok(instance)
            }
            Err(NotOpened { failure, last_words }) => {
                if is_trial && failure.is_about_protocol() {
                    self.update(|known| known.speaks = Some(Speaks { session: Some(false), ..speaks }));
                } else {
                    tracing::warn!(server = self.name(), "could not be opened: {failure}");
                    self.log_last_words(&last_words);
                    self.trouble.notify_one();
                }
                Err(failure)
            }
        }
    }

    /// Looks after an instance for as long as it is open.
    async fn tend(self: Arc<Self>, instance: Arc<Instance>) {
        let link = instance.link();
        let looking_after = link.closed.run_until_cancelled(self.look_after(&instance));
        match self.stopped.run_until_cancelled(looking_after).await {
            Some(Some(cause)) => link.close(&cause),
            None => link.close("the gateway stopped it"),
            Some(None) => {}
        }
        let key = instance.key();
        self.instances.forget_if_finished(&key);
        if self.stopped.is_cancelled() {
            return;
        }
        if let Some(cause) = link.crash() {
            tracing::warn!(server = self.name(), "{cause}; it will be started again when needed");
            self.log_last_words(&link.last_words());
        }
        if self.watches_remote(&key) {
            self.trouble.notify_one();
        }
        let common = self.known.load().listing(&key.dialect);
        if instance.listing.load_full().is_some_and(|own| common.is_none_or(|common| common.id != own.id)) {
            self.connector.context.changes.announce();
        }
    }

    /// Returns when the instance should be closed, with the reason.
    async fn look_after(&self, instance: &Instance) -> String {
        let idle_timeout = self.config().idle_timeout;
        loop {
            let pause =
                LIST_LIFETIME.min(idle_timeout.saturating_sub(instance.idle_time()).max(LIST_SPACING));
            let pause = if self.watches_remote(&instance.key()) { LIST_LIFETIME } else { pause };
            let was_told = timeout(pause, instance.link().lists_changed.notified()).await.is_ok();
            let key = instance.key();
            if !self.instances.contains(&key) {
                return "its client's session ended".to_owned();
            }
            if !self.watches_remote(&key) && instance.idle_time() >= idle_timeout {
                return "it was idle for its `idle_timeout`".to_owned();
            }
            let is_due = pause == LIST_LIFETIME && (self.is_process() || key.holder == Holder::Everyone);
            if was_told || is_due {
                match self.relist(instance).await {
                    Err(failure) if self.watches_remote(&key) => return failure.to_string(),
                    Err(failure) => {
                        tracing::debug!(server = self.name(), "could not be listed again: {failure}")
                    }
                    Ok(()) => sleep(LIST_SPACING).await,
                }
            }
        }
    }

    async fn relist(&self, instance: &Instance) -> Result<(), Failure> {
        let common = self.known.load().listing(&instance.key().dialect);
        let before = instance.listing.load_full().or(common.clone());
        let known = [before.clone(), common, self.first_listing()];
        let listing = Listing::read(&self.connector, &instance.opened, &known).await?;
        instance.listing.store(Some(listing.clone()));
        // Read after the answer: an instance that a party took over meanwhile speaks only for that party.
        let Key { holder, dialect } = instance.key();
        let is_common = |known: &Known| known.listing(&dialect).is_some_and(|common| common.id == listing.id);
        if holder == Holder::Everyone && !is_common(&self.known.load()) {
            self.update(|known| match known.listings.iter_mut().find(|(listed, _)| *listed == dialect) {
                Some((_, common)) => *common = listing.clone(),
                None => known.listings.push((dialect.clone(), listing.clone())),
            });
        } else if before.is_none_or(|before| before.id != listing.id) {
            self.connector.context.changes.announce();
        }
        Ok(())
    }

    pub(super) fn let_first_listing_stand_in(&self, dialect: &Dialect) {
        self.update(|known| {
            if let (None, Some((_, first))) = (known.listing(dialect), known.listings.first()) {
                known.listings.push((dialect.clone(), first.clone()));
            }
        });
    }

    /// Whether this is the instance through which a remote server's lists and health are followed.
    fn watches_remote(&self, key: &Key) -> bool {
        !self.is_process() && key.holder == Holder::Everyone
    }

    fn update(&self, change: impl Fn(&mut Known)) {
        self.known.rcu(|known| {
            let mut known = Known::clone(known);
            change(&mut known);
            known
        });
        self.connector.context.changes.announce();
    }

    fn log_last_words(&self, lines: &[String]) {
        for line in lines {
            tracing::warn!(server = self.name(), "stderr: {line}");
        }
    }
}
