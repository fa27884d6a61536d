//! This node among the others.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use tokio::io::DuplexStream;
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, sleep, timeout};
use tollhouse_config::{RedisUrl, Storage};
use tollhouse_store::shelf::Shelf;
use tollhouse_store::{Heard, Inbox, Outage, Patience, Redis, StoreError, random};

use crate::NodeId;
use crate::envelope::{EVERYONE, Letter, Post, channel_of};
use crate::members::{Members, Standing};
use crate::pipe::Pipes;
use crate::relay::Lines;

const BEAT_INTERVAL: Duration = Duration::from_secs(1);
/// The store's state has no signal, so those who wait look at it this often.
const LOOK_INTERVAL: Duration = Duration::from_millis(100);
const QUEUED: usize = 8192;
const NOTICES_AT_ONCE: usize = 64;
const REMEMBERED_KEEPERS: usize = 100_000;
/// How long the store remembers a keeper that nobody asks for, and how often a node that uses one asks.
const KEEPER_LIFETIME: Duration = Duration::from_hours(24);
const KEEPER_RECHECK: Duration = Duration::from_mins(1);

pub struct Cluster {
    pub(crate) post: Post,
    pub(crate) pipes: Arc<Pipes>,
    pub(crate) lines: Lines,
    members: Mutex<Members>,
    members_changed: Notify,
    is_leaving: AtomicBool,
    has_left: AtomicBool,
    keepers: Cache<String, (NodeId, Instant)>,
    notices: mpsc::Sender<Bytes>,
    /// Held by [`Self::run`].
    queues: tokio::sync::Mutex<(mpsc::Receiver<Heard>, mpsc::Receiver<Bytes>)>,
}

pub enum Hearing {
    /// What another node has told everyone.
    Notice(Bytes),
    /// Notices may have been lost.
    Gap,
}

impl Cluster {
    /// The others hear of this node only once it [runs](Self::run).
    pub async fn join(storage: &Storage, url: &RedisUrl) -> Result<Arc<Self>, StoreError> {
        let (id, (heard, inbox), (notices, outbox)) =
            (NodeId::new(), mpsc::channel(QUEUED), mpsc::channel(QUEUED));
        let channels = vec![EVERYONE.to_owned(), channel_of(id)];
        let post = Post { redis: Redis::start(storage, url, Some(Inbox { channels, heard })).await?, id };
        Ok(Arc::new(Self {
            pipes: Pipes::new(post.clone()),
            post,
            lines: Lines::default(),
            members: Mutex::default(),
            members_changed: Notify::new(),
            is_leaving: AtomicBool::new(false),
            has_left: AtomicBool::new(false),
            keepers: Cache::new(REMEMBERED_KEEPERS),
            notices,
            queues: tokio::sync::Mutex::new((inbox, outbox)),
        }))
    }

    pub fn id(&self) -> NodeId {
        self.post.id
    }

    pub fn redis(&self) -> &Redis {
        &self.post.redis
    }

    pub async fn run(&self, hear: impl Fn(Hearing)) -> Infallible {
        let (inbox, outbox) = &mut *self.queues.lock().await;
        let is_asked_for_beat = Notify::new();
        let listen = async {
            let mut has_warned = false;
            while let Some(heard) = inbox.recv().await {
                let Heard::Message(message) = heard else {
                    self.members.lock().forgive_silence();
                    self.keepers.clear();
                    hear(Hearing::Gap);
                    self.beat(None, true).await;
                    continue;
                };
                match self.post.open(&message) {
                    Some((from, letter)) => self.take(from, letter, &hear, &is_asked_for_beat),
                    None if std::mem::replace(&mut has_warned, true) => {}
                    None => tracing::warn!(
                        "another replica cannot be understood; all must have the same `storage.key`"
                    ),
                }
            }
        };
        let beat = async {
            loop {
                sleep(BEAT_INTERVAL).await;
                self.beat(None, false).await;
            }
        };
        let answer = async {
            loop {
                is_asked_for_beat.notified().await;
                // Not on its own channel, where it would count as time that has passed.
                for node in self.others() {
                    self.beat(Some(node), false).await;
                }
            }
        };
        tokio::join!(listen, beat, answer, self.pass_on(outbox));
        std::future::pending().await
    }

    /// Tells the other nodes, if it can. Nothing may depend on their hearing it.
    pub fn tell(&self, notice: Bytes) {
        let _ = self.notices.try_send(notice);
    }

    /// [`Self::tell`] for what other notices must not crowd out.
    pub async fn tell_in_turn(&self, notice: Bytes) {
        let _ = self.notices.send(notice).await;
    }

    /// The next connection from another node, which speaks HTTP/2.
    pub async fn accept(&self) -> DuplexStream {
        self.pipes.accept().await
    }

    pub fn is_ready(&self) -> bool {
        !self.is_leaving() && !self.redis().is_lost() && self.members.lock().has_heard_itself()
    }

    pub fn is_leaving(&self) -> bool {
        self.is_leaving.load(Ordering::Relaxed)
    }

    pub async fn begin_leaving(&self) {
        self.is_leaving.store(true, Ordering::Relaxed);
        self.beat(None, false).await;
    }

    /// From now on this node looks after nothing, and so undoes nothing when it lets go.
    pub fn leave(&self) {
        self.is_leaving.store(true, Ordering::Relaxed);
        self.has_left.store(true, Ordering::Relaxed);
    }

    pub fn has_left(&self) -> bool {
        self.has_left.load(Ordering::Relaxed)
    }

    /// Spares the others the wait for beats that do not come.
    pub async fn say_goodbye(&self) {
        let _ = timeout(BEAT_INTERVAL, self.pipes.flushed()).await;
        let _ = self.post.send(None, &Letter::Goodbye, Patience::None).await;
    }

    /// Those that are not gone.
    pub fn others(&self) -> Vec<NodeId> {
        self.members.lock().with_standing(&[Standing::Ready, Standing::Leaving])
    }

    /// Who should keep something new: this node, or another if this one is leaving.
    pub fn volunteer(&self) -> NodeId {
        let ready = if self.is_leaving() {
            self.members.lock().with_standing(&[Standing::Ready])
        } else {
            Vec::new()
        };
        usize::from_le_bytes(random()).checked_rem(ready.len()).map_or(self.id(), |index| ready[index])
    }

    /// Nothing, if this node has only just connected and has not heard of `node`.
    pub fn standing_of(&self, node: NodeId) -> Option<Standing> {
        if node == self.id() {
            return Some(if self.is_leaving() { Standing::Leaving } else { Standing::Ready });
        }
        self.members.lock().standing_of(node)
    }

    /// Whether `node` is ready, and has missed no beat.
    pub fn is_reliable(&self, node: NodeId) -> bool {
        self.standing_of(node) == Some(Standing::Ready) && !self.members.lock().is_overdue(node)
    }

    /// Whether what `node` keeps should pass to a [volunteer](Self::volunteer).
    pub async fn should_replace(&self, node: NodeId) -> bool {
        self.until(|| self.standing_of(node).is_some() || self.redis().is_lost()).await;
        match self.standing_of(node) {
            Some(Standing::Ready) => false,
            // Among those who leave, nothing is gained by moving.
            Some(Standing::Leaving) => !self.is_leaving() || self.volunteer() != self.id(),
            Some(Standing::Gone) | None => true,
        }
    }

    /// The one node that keeps what belongs to `name`.
    pub async fn keeper_of(&self, name: &str) -> Result<NodeId, Outage> {
        let known = self.keepers.get(name).filter(|(_, since)| since.elapsed() < KEEPER_RECHECK);
        let mut keeper = known.map(|(keeper, _)| keeper);
        loop {
            if let Some(keeper) = keeper
                && !self.should_replace(keeper).await
            {
                return Ok(keeper);
            }
            let (claim, displaced) = (format!("keeper {name}"), keeper.map(|node| node.0));
            let chosen =
                NodeId(self.redis().claim(&claim, self.volunteer().0, displaced, KEEPER_LIFETIME).await?);
            self.keepers.insert(name.to_owned(), (chosen, Instant::now()));
            keeper = Some(chosen);
        }
    }

    pub(crate) async fn until(&self, is_so: impl Fn() -> bool) {
        while let (changed, false) = (self.members_changed.notified(), is_so()) {
            let _ = timeout(LOOK_INTERVAL, changed).await;
        }
    }

    async fn pass_on(&self, notices: &mut mpsc::Receiver<Bytes>) {
        let mut batch = Vec::new();
        while notices.recv_many(&mut batch, NOTICES_AT_ONCE).await > 0 {
            let letters: Vec<_> = batch.drain(..).map(Letter::Notice).collect();
            let sending: Vec<_> =
                letters.iter().map(|letter| self.post.send(None, letter, Patience::Failover)).collect();
            join_all(sending).await;
        }
    }

    async fn beat(&self, to: Option<NodeId>, wants_beats: bool) {
        let _ = self
            .post
            .send(to, &Letter::Beat { is_leaving: self.is_leaving(), wants_beats }, Patience::None)
            .await;
    }

    fn take(&self, from: NodeId, letter: Letter, hear: &impl Fn(Hearing), is_asked_for_beat: &Notify) {
        match letter {
            Letter::Beat { .. } if from == self.id() => self.members.lock().hear_itself(),
            _ if from == self.id() => return,
            Letter::Beat { is_leaving, wants_beats } => {
                self.members.lock().hear(from, if is_leaving { Standing::Leaving } else { Standing::Ready });
                if wants_beats {
                    is_asked_for_beat.notify_one();
                }
            }
            Letter::Goodbye => self.members.lock().hear(from, Standing::Gone),
            Letter::Notice(notice) => return hear(Hearing::Notice(notice)),
            Letter::Segment(segment) => return self.pipes.take(from, segment),
        }
        let is_there = |node| self.standing_of(node) != Some(Standing::Gone);
        self.pipes.keep_only(is_there);
        self.lines.keep_only(is_there);
        self.members_changed.notify_waiters();
    }
}
