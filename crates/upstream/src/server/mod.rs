//! One configured server: which instance serves a party, and what it offers that party.

mod calling;
mod health;
mod sharing;
mod subscribing;
mod upkeep;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout, timeout_at};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tollhouse_config::{self as config, Instances};
use tollhouse_wire::Era;

pub use self::calling::{Answered, Place};
pub use self::sharing::Affinity;
pub use self::subscribing::Subscription;
use crate::connector::{Connector, Context, SetupError};
use crate::credentials::Credentials;
use crate::failure::Failure;
use crate::handshake::Speaks;
use crate::instance::{Instance, Room, Table};
use crate::listing::Listing;
use crate::party::{Dialect, Holder, Key, Party};
use crate::status::{Breaker, Health, Status};

const PATIENCE: Duration = Duration::from_secs(5);
/// While no server at all is up, an answer would be of no use, so it is worth waiting longer.
const FIRST_SERVER_PATIENCE: Duration = Duration::from_secs(45);
/// For requests that were routed to a server just before it was taken out of the configuration.
const RETIREMENT_NOTICE: Duration = Duration::from_millis(500);
/// Clients with yet other capabilities see the first listing until they have an instance of their own.
const LISTED_DIALECTS: usize = 64;
/// Each costs a process or a session before any rule is asked, so one user cannot take them all.
const DIALECTS_PER_USER: usize = 16;
/// Each holds a connection open.
const REMOTE_SESSIONS: usize = 10_000;

pub struct Server {
    connector: Arc<Connector>,
    known: ArcSwap<Known>,
    instances: Table,
    /// The dialects that each user has had listed.
    introductions: Mutex<HashMap<Arc<str>, HashSet<Dialect>>>,
    calls: TaskTracker,
    /// Asks for a probe now.
    trouble: Notify,
    /// Whether a process has crashed or failed to start since the last probe.
    has_failed: AtomicBool,
    /// Crashes since a call was last answered.
    crashes: AtomicU32,
    reclassifications: AtomicU64,
    created: Instant,
    stopped: CancellationToken,
}

#[derive(Clone, Default)]
struct Known {
    status: Status,
    /// Absent until the server has been up.
    speaks: Option<Speaks>,
    /// What it offers a newcomer, by dialect. The first is from detection. They are kept while it is down.
    listings: Vec<(Dialect, Arc<Listing>)>,
}

impl Server {
    /// Nothing is started or contacted before [`Self::start`].
    pub fn new(
        name: &str,
        config: config::Server,
        context: Context,
        credentials: Option<Arc<dyn Credentials>>,
    ) -> Result<Arc<Self>, SetupError> {
        Ok(Arc::new(Self {
            connector: Arc::new(Connector::new(name, config, context, credentials)?),
            known: ArcSwap::default(),
            instances: Table::default(),
            introductions: Mutex::default(),
            calls: TaskTracker::new(),
            trouble: Notify::new(),
            has_failed: AtomicBool::new(false),
            crashes: AtomicU32::new(0),
            reclassifications: AtomicU64::new(0),
            created: Instant::now(),
            stopped: CancellationToken::new(),
        }))
    }

    /// Brings the server up in the background, and keeps it up until [`Self::stop`].
    pub fn start(self: &Arc<Self>) {
        tokio::spawn(self.stopped.clone().run_until_cancelled_owned(self.clone().supervise()));
    }

    pub fn stop(&self) {
        self.stopped.cancel();
        self.instances.close_all("the gateway stopped it");
        self.connector.hosted.store(None);
    }

    pub fn is_stopped(&self) -> bool {
        self.stopped.is_cancelled()
    }

    /// Stops it once its calls in flight have ended.
    pub async fn retire(self: Arc<Self>) {
        sleep(RETIREMENT_NOTICE).await;
        self.calls.close();
        self.calls.wait().await;
        self.stop();
    }

    /// Whether `config` names the same program or address in the same way, so that its instances can stay.
    pub fn can_become(&self, config: &config::Server) -> bool {
        self.connector.can_become(config)
    }

    pub fn reconfigure(&self, config: config::Server) {
        self.connector.reconfigure(config);
    }

    /// Has the server probed now, as after a change to how it is probed.
    pub fn probe_soon(&self) {
        self.trouble.notify_one();
    }

    /// Whether a remote server takes a connection. No request is sent.
    pub async fn knock(&self) -> Result<(), Failure> {
        let Some(remote) = &self.connector.remote else { return Ok(()) };
        self.connector.await_service().await?;
        Ok(remote.client.knock().await?)
    }

    /// Whether it has a call, a subscription or a task.
    pub fn is_in_use(&self) -> bool {
        !self.calls.is_empty()
            || self.instances.open_instances().iter().any(|instance| instance.idle_time().is_zero())
    }

    pub fn name(&self) -> &str {
        &self.connector.name
    }

    pub fn status(&self) -> Status {
        self.known.load().status.clone()
    }

    /// `stdio`, `sse` or `streamable-http`, once that is known.
    pub fn transport(&self) -> Option<&'static str> {
        self.known.load().status.speaks.map(|(_, transport)| transport)
    }

    /// How often it has turned out to speak another revision than before.
    pub fn reclassifications(&self) -> u64 {
        self.reclassifications.load(Ordering::Relaxed)
    }

    /// Waits for the first attempt to start it.
    pub async fn settled(&self) -> Status {
        let changes = &self.connector.context.changes;
        while let (seen, Health::Unknown) = (changes.count(), self.status().health) {
            if self.stopped.run_until_cancelled(changes.after(seen)).await.is_none() {
                return Status {
                    health: Health::Unhealthy,
                    cause: Some("the gateway stopped it".into()),
                    ..Status::default()
                };
            }
        }
        self.status()
    }

    /// What the server offered when it was detected.
    pub fn first_listing(&self) -> Option<Arc<Listing>> {
        self.known.load().listings.first().map(|(_, listing)| listing.clone())
    }

    /// The best that is known now of what the server offers `party`. [`Self::prepare`] makes it exact.
    pub fn listing(&self, party: &Party) -> Option<Arc<Listing>> {
        let known = self.known.load();
        let key = self.key(party, known.speaks?);
        let own = self.instances.open_instance(&key).and_then(|instance| instance.listing.load_full());
        own.or_else(|| known.listing(&key.dialect)).or_else(|| self.first_listing())
    }

    /// Whether it is starting, and has not been for so long that it should be done without.
    pub fn is_awaited(&self) -> bool {
        self.known.load().status.health == Health::Unknown && Instant::now() < self.awaited_until()
    }

    /// Waits for as long as [`Self::is_awaited`].
    pub async fn awaited(&self) {
        let changes = &self.connector.context.changes;
        while let (seen, true) = (changes.count(), self.is_awaited()) {
            let _ = timeout_at(self.awaited_until().into(), changes.after(seen)).await;
        }
    }

    pub fn is_prepared(&self, party: &Party) -> bool {
        let known = self.known.load();
        match known.speaks {
            Some(speaks) if known.status.is_up() && known.status.cause.is_none() => {
                let dialect = self.dialect(party, speaks);
                known.listing(&dialect).is_some()
                    || known.listings.len() >= LISTED_DIALECTS
                    || !self.may_introduce(party, dialect)
            }
            _ => !self.is_awaited(),
        }
    }

    /// Waits briefly for the server to start and to be listed in the dialect of `party`. The time counts from
    /// the first wait, so a server that hangs does not delay one request after another.
    pub async fn prepare(self: &Arc<Self>, party: &Party) {
        self.awaited().await;
        if self.is_prepared(party) {
            return;
        }
        // A failure is reported where it happens.
        let _ =
            timeout(PATIENCE, self.instance(|speaks| self.dialect(party, speaks).for_everyone(), None)).await;
        if let Some(speaks) = self.known.load().speaks.filter(|_| !self.is_prepared(party)) {
            self.let_first_listing_stand_in(&self.dialect(party, speaks));
        }
    }

    /// Closes what was opened for a client's session alone.
    pub fn end_session(&self, party: &Party) {
        if let Some(speaks) = self.known.load().speaks
            && let key @ Key { holder: Holder::Session(_), .. } = self.key(party, speaks)
        {
            self.instances.close(&key, "its client's session ended");
        }
    }

    async fn instance_for(self: &Arc<Self>, party: &Party) -> Result<Arc<Instance>, Failure> {
        loop {
            let instance = self.instance(|speaks| self.key(party, speaks), Some(party)).await?;
            if !instance.link().is_outlived() || Box::pin(self.keep_in_step(&instance)).await {
                return Ok(instance);
            }
            instance.link().close("another replica has opened a new session");
        }
    }

    async fn instance(
        self: &Arc<Self>,
        key: impl Fn(Speaks) -> Key,
        party: Option<&Party>,
    ) -> Result<Arc<Instance>, Failure> {
        loop {
            let (speaks, breaker) = {
                let known = self.known.load();
                (known.speaks, known.status.breaker)
            };
            let Some(speaks) = speaks.filter(|_| breaker == Breaker::Closed) else {
                let status = Box::pin(self.settled()).await;
                match status.down_cause() {
                    Some(cause) if status.breaker != Breaker::Closed => {
                        return Err(Failure::BreakerOpen(cause.into()));
                    }
                    Some(cause) => return Err(Failure::Start(cause.into())),
                    None => continue,
                }
            };
            let key = key(speaks);
            if let Some(instance) = self.instances.open_instance(&key) {
                return Ok(instance);
            }
            match Box::pin(self.open_once(&key, speaks, party)).await {
                // The attempt showed that the server has to be addressed otherwise.
                Err(_) if self.known.load().speaks != Some(speaks) => {}
                outcome => return outcome.map_err(Failure::before_sending),
            }
        }
    }

    /// However many ask at once, one instance is opened.
    async fn open_once(
        self: &Arc<Self>,
        key: &Key,
        speaks: Speaks,
        party: Option<&Party>,
    ) -> Result<Arc<Instance>, Failure> {
        let room = Room {
            cap: if self.is_process() { self.connector.config().max_instances } else { REMOTE_SESSIONS },
            are_processes: self.is_process(),
            user: party.map(|party| &party.user),
        };
        let roaming =
            party.and_then(|party| party.roaming.clone()).filter(|_| self.is_shareable(key, speaks.over_sse));
        let opening = self
            .instances
            .get_or_open(key, &room, || self.clone().open(key.clone(), speaks, roaming).boxed())?;
        // It goes on if the caller gives up, or a slow server would never get to start.
        tokio::spawn(self.stopped.clone().run_until_cancelled_owned(opening.clone()));
        opening.await.inspect_err(|_| self.instances.forget_if_finished(key))
    }

    fn key(&self, party: &Party, speaks: Speaks) -> Key {
        let dialect = self.dialect(party, speaks);
        let instances = match dialect.era {
            _ if self.is_process() => self.connector.config().instances,
            Era::Stateless => Instances::Shared,
            Era::Session => Instances::PerSession,
        };
        let holder = match (instances, party.session) {
            (Instances::Shared, _) => Holder::Everyone,
            (Instances::PerSession, Some(session)) => Holder::Session(session),
            _ => Holder::User(party.user.clone()),
        };
        Key { holder, dialect }
    }

    /// A server that speaks both eras is addressed in the party's, so nothing has to be translated.
    fn dialect(&self, party: &Party, speaks: Speaks) -> Dialect {
        let era = match party.era {
            Era::Stateless if speaks.stateless => Era::Stateless,
            Era::Session if speaks.session == Some(false) => Era::Stateless,
            _ => Era::Session,
        };
        Dialect { era, capabilities: party.capabilities.for_dialect(era, &self.connector.config().may_ask) }
    }

    fn may_introduce(&self, party: &Party, dialect: Dialect) -> bool {
        let mut introductions = self.introductions.lock();
        let own = introductions.entry(party.user.clone()).or_default();
        own.contains(&dialect) || (own.len() < DIALECTS_PER_USER && own.insert(dialect))
    }

    fn awaited_until(&self) -> Instant {
        match self.connector.context.first_up.get() {
            Some(first_up) => self.created.max(*first_up) + PATIENCE,
            None => self.created + FIRST_SERVER_PATIENCE,
        }
    }

    fn is_process(&self) -> bool {
        self.connector.remote.is_none()
    }

    fn update(&self, change: impl Fn(&mut Known)) {
        self.known.rcu(|known| {
            let mut known = Known::clone(known);
            change(&mut known);
            known
        });
        self.connector.context.changes.announce();
    }
}

impl Known {
    fn listing(&self, dialect: &Dialect) -> Option<Arc<Listing>> {
        self.listings.iter().find(|(listed, _)| listed == dialect).map(|(_, listing)| listing.clone())
    }

    fn set_listing(&mut self, dialect: &Dialect, listing: &Arc<Listing>) {
        let has_room = self.listings.len() < LISTED_DIALECTS;
        match self.listings.iter_mut().find(|(listed, _)| listed == dialect) {
            Some((_, common)) => *common = listing.clone(),
            None if has_room => self.listings.push((dialect.clone(), listing.clone())),
            None => {}
        }
    }
}
