//! Byte streams between two nodes. Publish/subscribe loses what is sent during a failover, so each segment is sent
//! again until it is acknowledged, and the next waits for that. So the store never holds more than one.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex, split};
use tokio::sync::{mpsc, watch};
use tokio::time::{sleep, timeout};
use tollhouse_store::Patience;

use crate::NodeId;
use crate::envelope::{Content, Letter, Post, Segment};

const SEGMENT: usize = 256 << 10;
const RESEND_PAUSE: Duration = Duration::from_millis(250);
/// A pipe whose segment gets no acknowledgement for this long is closed.
const GIVE_UP_AFTER: Duration = Duration::from_secs(30);
const FLUSH_LOOK_INTERVAL: Duration = Duration::from_millis(20);
const MOST_NODES: usize = 4096;

/// The other node, the pipe's id there or here, and whether it is this node that opened it.
type Key = (NodeId, u64, bool);

pub(crate) struct Pipes {
    post: Post,
    /// Dropping an end closes its pipe.
    open: Mutex<HashMap<Key, End>>,
    last_id: Mutex<u64>,
    /// The newest pipe of each node. An older one is never opened again, or a repeated segment could repeat a request.
    newest: Cache<NodeId, u64>,
    unacknowledged: AtomicUsize,
    arrivals: (mpsc::Sender<DuplexStream>, tokio::sync::Mutex<mpsc::Receiver<DuplexStream>>),
}

struct End {
    data: mpsc::Sender<(u64, Bytes)>,
    /// How many segments the other end has.
    received: watch::Sender<u64>,
}

struct Counted<'a>(&'a AtomicUsize);

impl Pipes {
    pub(crate) fn new(post: Post) -> Arc<Self> {
        let (arrived, arrivals) = mpsc::channel(MOST_NODES);
        Arc::new(Self {
            post,
            open: Mutex::default(),
            last_id: Mutex::new(0),
            newest: Cache::new(MOST_NODES),
            unacknowledged: AtomicUsize::new(0),
            arrivals: (arrived, arrivals.into()),
        })
    }

    pub(crate) fn connect(self: &Arc<Self>, to: NodeId) -> DuplexStream {
        let mut last_id = self.last_id.lock();
        *last_id += 1;
        self.lay((to, *last_id, true))
    }

    pub(crate) async fn accept(&self) -> DuplexStream {
        match self.arrivals.1.lock().await.recv().await {
            Some(stream) => stream,
            None => std::future::pending().await,
        }
    }

    pub(crate) fn keep_only(&self, is_there: impl Fn(NodeId) -> bool) {
        self.open.lock().retain(|(node, ..), _| is_there(*node));
    }

    /// Waits until nothing has been on its way for a moment.
    pub(crate) async fn flushed(&self) {
        let mut quiet_looks = 0;
        while quiet_looks < 2 && !self.open.lock().is_empty() {
            sleep(FLUSH_LOOK_INTERVAL).await;
            quiet_looks = if self.unacknowledged.load(Ordering::Relaxed) == 0 { quiet_looks + 1 } else { 0 };
        }
    }

    pub(crate) fn take(
        self: &Arc<Self>,
        from: NodeId,
        Segment { pipe, is_from_opener, number, content }: Segment,
    ) {
        let key = (from, pipe, !is_from_opener);
        let is_first = is_from_opener && number == 0 && matches!(content, Content::Data(_));
        if is_first && self.newest.get(&from).is_none_or(|newest| newest < pipe) {
            self.newest.insert(from, pipe);
            let _ = self.arrivals.0.try_send(self.lay(key));
        }
        let mut open = self.open.lock();
        match (open.get(&key), content) {
            // One that finds no room is sent again.
            (Some(end), Content::Data(data)) => drop(end.data.try_send((number, data))),
            (Some(end), Content::Received) => end.received.send_modify(|count| *count = number.max(*count)),
            (Some(_), Content::Closed) => drop(open.remove(&key)),
            (None, Content::Data(_)) => {
                let pipes = self.clone();
                tokio::spawn(async move { pipes.send(key, 0, Content::Closed).await });
            }
            (None, _) => {}
        }
    }

    fn lay(self: &Arc<Self>, key: Key) -> DuplexStream {
        let ((near, far), (data, arriving), (received, acknowledged)) =
            (duplex(SEGMENT), mpsc::channel(2), watch::channel(0));
        self.open.lock().insert(key, End { data, received });
        let pipes = self.clone();
        tokio::spawn(async move {
            pipes.pump(key, far, arriving, acknowledged).await;
            if pipes.open.lock().remove(&key).is_some() {
                pipes.send(key, 0, Content::Closed).await;
            }
        });
        near
    }

    async fn pump(
        &self,
        key: Key,
        stream: DuplexStream,
        mut arriving: mpsc::Receiver<(u64, Bytes)>,
        mut acknowledged: watch::Receiver<u64>,
    ) {
        let (mut reader, mut writer) = split(stream);
        let inward = async {
            let mut count = 0;
            while let Some((number, data)) = arriving.recv().await {
                if number == count {
                    writer.write_all(&data).await.ok()?;
                    count += 1;
                }
                self.send(key, count, Content::Received).await;
            }
            Some(())
        };
        let outward = async {
            let mut buffer = BytesMut::new();
            for number in 0.. {
                buffer.reserve(SEGMENT / 2);
                reader.read_buf(&mut buffer).await.ok().filter(|length| *length > 0)?;
                let (data, _counted) =
                    (Content::Data(buffer.split().freeze()), Counted::new(&self.unacknowledged));
                let deliver = async {
                    loop {
                        self.send(key, number, data.clone()).await;
                        match timeout(RESEND_PAUSE, acknowledged.wait_for(|count| *count > number))
                            .await
                            .map(|count| count.is_ok())
                        {
                            Ok(true) => return,
                            // What has arrived is still handed on.
                            Ok(false) => break,
                            Err(_) => {}
                        }
                    }
                    std::future::pending().await
                };
                timeout(GIVE_UP_AFTER, deliver).await.ok()?;
            }
            Some(())
        };
        tokio::select! {
            _ = inward => {}
            _ = outward => {}
        }
    }

    async fn send(&self, (node, pipe, is_from_opener): Key, number: u64, content: Content) {
        let letter = Letter::Segment(Segment { pipe, is_from_opener, number, content });
        let _ = self.post.send(Some(node), &letter, Patience::None).await;
    }
}

impl<'a> Counted<'a> {
    fn new(count: &'a AtomicUsize) -> Self {
        count.fetch_add(1, Ordering::Relaxed);
        Self(count)
    }
}

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}
