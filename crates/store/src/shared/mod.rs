//! The Redis or Valkey that replicas share.

mod buckets;
mod link;
mod outage;
mod sentinel;
mod supervisor;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use redis::{Cmd, FromRedisValue, Value};
use tokio::sync::{Notify, mpsc, oneshot, watch};
use tokio::time::{Instant, sleep, timeout_at};
use tollhouse_config::{RedisUrl, Storage, Topology};

pub use self::buckets::Bucket;
use self::link::{Dialler, Link};
pub use self::outage::Outage;
use self::supervisor::Supervisor;
use crate::{Keys, StoreError};

const RETRY_PAUSE: Duration = Duration::from_millis(50);
const WARNING_INTERVAL: Duration = Duration::from_mins(1);
const IN_NAMES: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// A thread of its own keeps the connections, and makes them again, until the last clone is dropped.
#[derive(Clone)]
pub struct Redis(Arc<Inner>);

struct Inner {
    /// What every key begins with.
    prefix: String,
    /// Channels are common to all databases of a server, so this also has the database's number.
    channel_prefix: String,
    warned_at: Mutex<Option<Instant>>,
    keys: Arc<Keys>,
    failover_wait: Duration,
    has_sentinels: bool,
    state: watch::Receiver<State>,
    /// Asks the supervisor to look now.
    doubt: Arc<Notify>,
}

#[derive(Clone)]
enum State {
    Up(Arc<Link>),
    Down { since: Instant, cause: Outage },
}

/// The channels to listen on, and where what is heard goes.
pub struct Inbox {
    pub channels: Vec<String>,
    pub heard: mpsc::Sender<Heard>,
}

pub enum Heard {
    Message(Vec<u8>),
    /// The channels are subscribed to. What was published before is lost.
    Connected,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Patience {
    /// For a caller who can do without the store.
    None,
    /// Until `failover_wait` after the store went away.
    Failover,
}

impl Redis {
    /// Fails on what waiting does not mend, such as a wrong password. A store that is only away is waited for.
    pub async fn start(storage: &Storage, url: &RedisUrl, inbox: Option<Inbox>) -> Result<Self, StoreError> {
        let prefix =
            format!("{}{}:", storage.redis.key_prefix, utf8_percent_encode(&storage.replica_set, IN_NAMES));
        let (doubt, (report, reported)) = (Arc::new(Notify::new()), oneshot::channel());
        let channel_prefix = format!("{prefix}{}:", url.database);
        let inbox = inbox.map(|Inbox { channels, heard }| Inbox {
            channels: channels.iter().map(|channel| format!("{channel_prefix}{channel}")).collect(),
            heard,
        });
        let supervisor =
            Supervisor::new(Dialler::new(url, &storage.redis)?, storage, &prefix, inbox, doubt.clone())?;
        let work = move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().ok()?;
            runtime.block_on(supervisor.run(report));
            Some(())
        };
        let failed = || StoreError("no thread could be started for the session store".to_owned());
        std::thread::Builder::new().name("redis".into()).spawn(work).map_err(|_| failed())?;
        let (state, keys) = reported.await.map_err(|_| failed())??;
        let usual = Duration::from_secs(if url.topology == Topology::Standalone { 1 } else { 10 });
        let failover_wait = storage.redis.failover_wait.unwrap_or(usual);
        let has_sentinels = matches!(url.topology, Topology::Sentinel { .. });
        Ok(Self(Arc::new(Inner {
            prefix,
            channel_prefix,
            warned_at: Mutex::default(),
            keys,
            failover_wait,
            has_sentinels,
            state,
            doubt,
        })))
    }

    /// The same on every replica.
    pub fn keys(&self) -> &Arc<Keys> {
        &self.0.keys
    }

    /// Why the store cannot be used right now.
    pub fn outage(&self) -> Option<Outage> {
        match &*self.0.state.borrow() {
            State::Up(_) => None,
            State::Down { cause, .. } => Some(cause.clone()),
        }
    }

    /// Whether it has been away for longer than a failover takes.
    pub fn is_lost(&self) -> bool {
        matches!(&*self.0.state.borrow(), State::Down { since, .. } if since.elapsed() >= self.0.failover_wait)
    }

    /// Success does not mean that anybody heard it.
    pub async fn publish(&self, channel: &str, message: &[u8], patience: Patience) -> Result<(), Outage> {
        self.run::<Value>(redis::cmd("PUBLISH").arg(self.channel(channel)).arg(message), patience)
            .await
            .map(drop)
    }

    /// Its whole name, which no other set of replicas has.
    pub fn channel(&self, channel: &str) -> String {
        [&self.0.channel_prefix, channel].concat()
    }

    pub(crate) fn name(&self, rest: &str) -> String {
        [&self.0.prefix, rest].concat()
    }

    /// A command may be carried out twice. At worst, that costs a rate limit a second token.
    pub(crate) async fn run<T: FromRedisValue>(
        &self,
        command: &Cmd,
        patience: Patience,
    ) -> Result<T, Outage> {
        self.persist(patience, |link, _| async move { link.query(command).await }).await
    }

    /// [`Self::run`] for what a failover must not lose.
    pub(crate) async fn write<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, Outage> {
        self.persist(Patience::Failover, |link, deadline| async move { link.write(command, deadline).await })
            .await
    }

    /// A master that has just been replaced lacks what was written to the new one, so its "nothing" is not enough.
    pub(crate) async fn look_up<T: FromRedisValue>(
        &self,
        command: &Cmd,
        patience: Patience,
        is_nothing: fn(&T) -> bool,
    ) -> Result<T, Outage> {
        let found = self.run(command, patience).await?;
        if self.0.has_sentinels && is_nothing(&found) {
            Box::pin(self.write(command)).await
        } else {
            Ok(found)
        }
    }

    async fn persist<T: FromRedisValue, Attempt: Future<Output = Result<Value, Outage>>>(
        &self,
        patience: Patience,
        attempt: impl Fn(Arc<Link>, Instant) -> Attempt,
    ) -> Result<T, Outage> {
        let wait = if patience == Patience::None { Duration::ZERO } else { self.0.failover_wait };
        let deadline = Instant::now() + wait;
        loop {
            match attempt(self.link(wait).await?, deadline).await {
                Ok(value) => return T::from_redis_value(value).map_err(|_| Outage::unreadable()),
                Err(outage) => {
                    self.0.doubt.notify_one();
                    if !outage.may_pass {
                        self.warn_of(&outage);
                    }
                    if !outage.may_pass || Instant::now() >= deadline {
                        return Err(outage);
                    }
                }
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    /// The supervisor does not notice a store that refuses only some commands, as a full one does.
    fn warn_of(&self, refusal: &Outage) {
        let mut warned_at = self.0.warned_at.lock();
        if warned_at.is_none_or(|last| last.elapsed() >= WARNING_INTERVAL) {
            *warned_at = Some(Instant::now());
            tracing::warn!("the session store refuses a command: {refusal}");
        }
    }

    async fn link(&self, wait: Duration) -> Result<Arc<Link>, Outage> {
        let mut changes = None;
        loop {
            let (since, cause) = match &*self.0.state.borrow() {
                State::Up(link) => return Ok(link.clone()),
                State::Down { since, cause } => (*since, cause.clone()),
            };
            let changes = changes.get_or_insert_with(|| self.0.state.clone());
            if since.elapsed() >= wait
                || !matches!(timeout_at(since + wait, changes.changed()).await, Ok(Ok(())))
            {
                return Err(cause);
            }
        }
    }
}

/// A Lua script runs as one step. It is sent whole, so a new master needs no preparing.
pub(crate) fn script(text: &str, keys: &[String]) -> Cmd {
    let mut command = redis::cmd("EVAL");
    command.arg(text).arg(keys.len()).arg(keys);
    command
}
