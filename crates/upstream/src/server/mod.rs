//! One configured server: which instance serves a party, and what it offers that party.

mod upkeep;

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use futures_util::FutureExt;
use tokio::sync::Notify;
use tokio::time::{timeout, timeout_at};
use tokio_util::sync::CancellationToken;
use tollhouse_config::{self as config, Instances};
use tollhouse_wire::{Era, Message};

use crate::connector::{Connector, Context, SetupError};
use crate::failure::Failure;
use crate::handshake::Speaks;
use crate::instance::{Instance, Table};
use crate::listing::Listing;
use crate::party::{Dialect, Holder, Key, Party};
use crate::request::Request;
use crate::status::Status;

const PATIENCE: Duration = Duration::from_secs(5);
/// While no server at all is up, an answer would be of no use, so it is worth waiting longer.
const FIRST_SERVER_PATIENCE: Duration = Duration::from_secs(45);

pub struct Server {
    connector: Arc<Connector>,
    known: ArcSwap<Known>,
    instances: Table,
    /// Asks for the server to be detected again.
    trouble: Notify,
    created: Instant,
    stopped: CancellationToken,
}

#[derive(Clone)]
struct Known {
    status: Status,
    /// Absent until the server has been up.
    speaks: Option<Speaks>,
    /// What it offers a newcomer, by dialect. The first is from detection. They are kept while it is down.
    listings: Vec<(Dialect, Arc<Listing>)>,
}

impl Server {
    /// Nothing is started or contacted before [`Self::start`].
    pub fn new(name: &str, config: config::Server, context: Context) -> Result<Arc<Self>, SetupError> {
        Ok(Arc::new(Self {
            connector: Arc::new(Connector::new(name, config, context)?),
            known: ArcSwap::from_pointee(Known {
                status: Status::Starting,
                speaks: None,
                listings: Vec::new(),
            }),
            instances: Table::default(),
            trouble: Notify::new(),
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
    }

    pub fn name(&self) -> &str {
        &self.connector.name
    }

    pub fn config(&self) -> &config::Server {
        &self.connector.config
    }

    pub fn status(&self) -> Status {
        self.known.load().status.clone()
    }

    /// Waits for the first attempt to start it.
    pub async fn settled(&self) -> Status {
        let changes = &self.connector.context.changes;
        loop {
            let seen = changes.count();
            match self.status() {
                Status::Starting => changes.after(seen).await,
                settled => return settled,
            }
        }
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
        self.status() == Status::Starting && Instant::now() < self.awaited_until()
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
        match (&known.status, known.speaks) {
            (Status::Starting, _) => !self.is_awaited(),
            (Status::Ready { .. }, Some(speaks)) => known.listing(&dialect(party, speaks)).is_some(),
            _ => true,
        }
    }

    /// Waits briefly for the server to start and to be listed in the dialect of `party`. The time counts from
    /// the first wait, so a server that hangs does not delay one request after another.
    pub async fn prepare(self: &Arc<Self>, party: &Party) {
        self.awaited().await;
        let Some(speaks) = self.known.load().speaks.filter(|_| !self.is_prepared(party)) else { return };
        // A failure is reported where it happens.
        let _ = timeout(PATIENCE, self.instance(|speaks| dialect(party, speaks).for_everyone())).await;
        if !self.is_prepared(party) {
            self.let_first_listing_stand_in(&dialect(party, speaks));
        }
    }

    /// Gives the server's own result or error. A request that may have arrived is never sent again.
    pub async fn call(self: &Arc<Self>, party: &Party, request: Request<'_>) -> Result<Message, Failure> {
        let limit = self.config().timeout;
        let attempts = async {
            let mut is_retry = false;
            loop {
                let instance = self.instance(|speaks| self.key(party, speaks)).await?;
                let _lease = instance.lease();
                match instance.link().request(request, instance.opened.greeting.revision).await {
                    Err(unsent @ (Failure::SessionForgotten | Failure::Closed(_))) if !is_retry => {
                        instance.link().close(&unsent.to_string());
                        is_retry = true;
                    }
                    outcome => return outcome.map(|answer| self.connector.secrets.hide_in_error(answer)),
                }
            }
        };
        timeout(limit, attempts).await.unwrap_or(Err(Failure::TimedOut(limit)))
    }

    /// Closes what was opened for a client's session alone.
    pub fn end_session(&self, party: &Party) {
        if let Some(speaks) = self.known.load().speaks
            && let key @ Key { holder: Holder::Session(_), .. } = self.key(party, speaks)
        {
            self.instances.close(&key, "its client's session ended");
        }
    }

    async fn instance(self: &Arc<Self>, key: impl Fn(Speaks) -> Key) -> Result<Arc<Instance>, Failure> {
        loop {
            let speaks = self.known.load().speaks;
            let Some(speaks) = speaks else {
                match self.settled().await {
                    Status::Down { cause } => return Err(Failure::Start(cause)),
                    _ => continue,
                }
            };
            let key = key(speaks);
            if let Some(instance) = self.instances.open_instance(&key) {
                return Ok(instance);
            }
            let cap = self.is_process().then_some(self.config().max_instances);
            let opening =
                self.instances.get_or_open(&key, cap, || self.clone().open(key.clone(), speaks).boxed())?;
            // It goes on if the caller gives up, or a slow server would never get to start.
            tokio::spawn(self.stopped.clone().run_until_cancelled_owned(opening.clone()));
            match opening.await {
                Ok(instance) => return Ok(instance),
                Err(failure) => {
                    self.instances.forget_if_finished(&key);
                    if self.known.load().speaks == Some(speaks) {
                        return Err(failure.before_sending());
                    }
                }
            }
        }
    }

    fn key(&self, party: &Party, speaks: Speaks) -> Key {
        let dialect = dialect(party, speaks);
        let instances = match dialect {
            _ if self.is_process() => self.config().instances,
            Dialect::Stateless => Instances::Shared,
            Dialect::Session => Instances::PerSession,
        };
        let holder = match (instances, party.session) {
            (Instances::Shared, _) => Holder::Everyone,
            (Instances::PerSession, Some(session)) => Holder::Session(session),
            _ => Holder::User(party.user.clone()),
        };
        Key { holder, dialect }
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
}

impl Known {
    fn listing(&self, dialect: &Dialect) -> Option<Arc<Listing>> {
        self.listings.iter().find(|(listed, _)| listed == dialect).map(|(_, listing)| listing.clone())
    }
}

/// A server that speaks both eras is addressed in the party's, so nothing has to be translated.
fn dialect(party: &Party, speaks: Speaks) -> Dialect {
    match party.era {
        Era::Stateless if speaks.stateless => Dialect::Stateless,
        Era::Session if speaks.session == Some(false) => Dialect::Stateless,
        _ => Dialect::Session,
    }
}
