//! Connects, listens, finds out when the store is gone, and connects again.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::StreamExt;
use redis::aio::PubSubStream;
use redis::{FromRedisValue, Value};
use tokio::sync::{Notify, oneshot, watch};
use tokio::time::{Instant, sleep, timeout};
use tollhouse_config::{Secret, Storage};

use super::link::{Dialler, Link, within};
use super::sentinel::Sentinels;
use super::{Heard, Inbox, Outage, State, script};
use crate::{Access, Keys, StoreError, random};

const PROBE_INTERVAL: Duration = Duration::from_secs(1);
const REDIAL_PAUSE: Duration = Duration::from_millis(100);
/// It also proves that the server is a master, and that the user may write and run scripts.
const KEEP: &str = "redis.call('SET', KEYS[1], ARGV[1], 'NX') return redis.call('GET', KEYS[1])";

type Started = Result<(watch::Receiver<State>, Arc<Keys>), StoreError>;

pub(super) struct Supervisor {
    dialler: Dialler,
    sentinels: Option<Sentinels>,
    prefix: String,
    inbox: Option<Inbox>,
    /// The channel on which it hears itself.
    echo: String,
    doubt: Arc<Notify>,
    /// Nothing, if the store is to keep the key.
    own_keys: Option<Arc<Keys>>,
    /// The key that the store keeps, or the one to offer it.
    kept_key: Secret,
}

impl Supervisor {
    pub(super) fn new(
        dialler: Dialler,
        storage: &Storage,
        prefix: &str,
        inbox: Option<Inbox>,
        doubt: Arc<Notify>,
    ) -> Result<Self, StoreError> {
        let is_kept = storage.key.is_empty() && storage.redis.keeps_key;
        Ok(Self {
            sentinels: dialler.sentinels(),
            dialler,
            prefix: prefix.to_owned(),
            inbox,
            echo: format!("{prefix}echo:{}", hex::encode(random::<8>())),
            doubt,
            own_keys: (!is_kept).then(|| Keys::open(storage, None, Access::Read)).transpose()?.map(Arc::new),
            kept_key: Secret::new(hex::encode(random::<32>())),
        })
    }

    pub(super) async fn run(mut self, report: oneshot::Sender<Started>) {
        let store = self.dialler.name();
        let first = self.connect().await;
        let keys = match (&first, &self.own_keys) {
            (Ok(_) | Err(Outage { may_pass: true, .. }), Some(keys)) => Ok(keys.clone()),
            (Ok((.., kept)), None) => {
                self.kept_key = kept.clone();
                Keys::only(kept).map(Arc::new)
            }
            (Err(outage), _) => Err(StoreError(format!("cannot use the session store at {store}: {outage}"))),
        };
        let (state, watched) = watch::channel(match &first {
            Ok((link, ..)) => State::Up(link.clone()),
            Err(cause) => State::Down { since: Instant::now(), cause: cause.clone() },
        });
        let _ = report.send(keys.map(|keys| (watched, keys)));
        let upkeep = async {
            let mut connected = first;
            loop {
                let cause = match connected {
                    Ok((link, messages, _)) => {
                        let cause = self.attend(&link, messages).await;
                        link.lost.cancel();
                        cause
                    }
                    Err(cause) => cause,
                };
                tracing::warn!(store, "the session store is away: {cause}");
                let since = Instant::now();
                connected = Err(cause);
                while let Err(cause) = &connected {
                    state.send_replace(State::Down { since, cause: cause.clone() });
                    sleep((since.elapsed() / 20).clamp(REDIAL_PAUSE, PROBE_INTERVAL)).await;
                    connected = self.connect().await;
                }
                if let Ok((link, _, kept)) = &connected {
                    state.send_replace(State::Up(link.clone()));
                    tracing::info!(store, "the session store is back");
                    if self.own_keys.is_none() && *kept != self.kept_key {
                        tracing::error!(
                            store,
                            "the session store lost its key and has another; restart this replica"
                        );
                    }
                }
            }
        };
        tokio::select! {
            biased;
            () = state.closed() => {}
            () = upkeep => {}
        }
    }

    async fn connect(&mut self) -> Result<(Arc<Link>, PubSubStream, Secret), Outage> {
        let master = match &mut self.sentinels {
            Some(sentinels) => Some(sentinels.find_master().await?),
            None => None,
        };
        let (link, mut listener) = self.dialler.dial(master).await?;
        let kept = self.keep(&link).await?;
        self.dialler.check_topology(&link, &self.prefix).await?;
        // Every call in a session needs this command, and would go on without it.
        link.query(redis::cmd("GETEX").arg(format!("{}mark", self.prefix))).await?;
        for channel in self.inbox.iter().flat_map(|inbox| &inbox.channels).chain([&self.echo]) {
            within(self.dialler.timeout(), listener.subscribe(channel)).await?;
        }
        link.query(redis::cmd("PUBLISH").arg(&self.echo).arg("")).await?;
        Ok((Arc::new(link), listener.into_on_message(), kept))
    }

    /// Makes a mark, and puts the key back into a store that has lost it. Gives the key that is there.
    async fn keep(&self, link: &Link) -> Result<Secret, Outage> {
        let [mark, key] = ["mark", "key"].map(|name| format!("{}{name}", self.prefix));
        match link.query(script(KEEP, &[mark]).arg("")).await {
            // A full store still serves what it has.
            Err(outage) if !outage.to_string().contains("OOM") => return Err(outage),
            _ if self.own_keys.is_some() => return Ok(Secret::new("")),
            _ => {}
        }
        let kept = match link.query(redis::cmd("GET").arg(&key)).await? {
            Value::Nil => link.query(script(KEEP, &[key]).arg(self.kept_key.expose())).await?,
            kept => kept,
        };
        String::from_redis_value(kept).map(Secret::new).map_err(|_| Outage::unreadable())
    }

    /// Until the link fails.
    async fn attend(&mut self, link: &Link, mut messages: PubSubStream) -> Outage {
        let (echo, echoed, heard) =
            (self.echo.clone(), Notify::new(), self.inbox.as_ref().map(|inbox| inbox.heard.clone()));
        let listen = async {
            let deliver = async |what| {
                if let Some(heard) = &heard {
                    let _ = heard.send(what).await;
                }
            };
            deliver(Heard::Connected).await;
            while let Some(message) = messages.next().await {
                if message.get_channel_name() == echo {
                    echoed.notify_one();
                } else {
                    deliver(Heard::Message(message.get_payload_bytes().to_vec())).await;
                }
            }
            Outage::connection("it closed the connection")
        };
        let mut sentinels = self.sentinels.take();
        let cause = tokio::select! {
            cause = listen => cause,
            cause = self.probe(link, &echoed) => cause,
            cause = follow(sentinels.as_mut(), link) => cause,
        };
        self.sentinels = sentinels;
        cause
    }

    async fn probe(&self, link: &Link, echoed: &Notify) -> Outage {
        let round = async || -> Result<Value, Outage> {
            timeout(self.dialler.timeout(), echoed.notified()).await.map_err(|_| Outage::timeout())?;
            sleep(REDIAL_PAUSE).await;
            let _ = timeout(PROBE_INTERVAL, self.doubt.notified()).await;
            self.keep(link).await?;
            link.write_probe().await?;
            link.query(redis::cmd("PUBLISH").arg(&self.echo).arg("")).await
        };
        loop {
            if let Err(cause) = round().await {
                return cause;
            }
        }
    }
}

/// Until the sentinels name another master. While none answers, the known one stays.
async fn follow(sentinels: Option<&mut Sentinels>, link: &Link) -> Outage {
    let (Some(sentinels), Some(master)) = (sentinels, &link.master) else {
        return std::future::pending().await;
    };
    loop {
        sleep(PROBE_INTERVAL / 4).await;
        match sentinels.find_master().await {
            Ok((address, _)) if address != master.address => {
                return Outage::connection(format!("{address} is now the master"));
            }
            Ok((_, replicas)) => master.replicas.store(replicas, Ordering::Relaxed),
            Err(_) => {}
        }
    }
}
