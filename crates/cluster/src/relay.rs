//! Carries an HTTP request to another node, at most once.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response, Uri};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::{Cluster, NodeId, Standing};

/// A node answers it with anything, at once.
const PING_PATH: &str = "/.ping";
/// HTTP/2's, for a stream and for the connection. With the latter so wide, a client that stalls holds up no other.
pub const WINDOWS: (u32, u32) = (256 << 10, (1 << 31) - 1);
const REDIAL_PAUSE: Duration = Duration::from_millis(50);

/// To a node that has just answered.
#[derive(Clone)]
pub struct Line(SendRequest<Full<Bytes>>);

#[derive(Default)]
pub(crate) struct Lines(Mutex<HashMap<NodeId, Arc<tokio::sync::Mutex<Option<Line>>>>>);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Undelivered {
    #[error("the replica is gone")]
    Gone,
    #[error("the session store is away")]
    NoStore,
    /// Only with this one may the request have arrived.
    #[error("the replica went away without an answer")]
    Interrupted,
}

impl Cluster {
    /// A node that has died is not known as gone for a few seconds. So it is pinged first, and a request that never
    /// left can be served elsewhere. `patience` is for a store that is lost.
    pub async fn reach(&self, to: NodeId, patience: Duration) -> Result<Line, Undelivered> {
        let deadline = Instant::now() + patience;
        let is_gone = || self.standing_of(to) == Some(Standing::Gone);
        let reach = async {
            // A client may have made the node up.
            self.until(|| self.standing_of(to).is_some()).await;
            loop {
                if let Some(line) = self.ping(to).await {
                    return line;
                }
                sleep(REDIAL_PAUSE).await;
            }
        };
        tokio::select! {
            biased;
            () = self.until(is_gone) => Err(Undelivered::Gone),
            () = self.until(|| self.redis().is_lost() && Instant::now() >= deadline) => Err(Undelivered::NoStore),
            line = reach => Ok(line),
        }
    }

    async fn ping(&self, to: NodeId) -> Option<Line> {
        let place = self.lines.0.lock().entry(to).or_default().clone();
        let mut kept = place.lock().await;
        if kept.as_ref().is_none_or(|line| line.0.is_closed()) {
            let mut builder = Builder::new(TokioExecutor::new());
            builder.initial_stream_window_size(WINDOWS.0).initial_connection_window_size(WINDOWS.1);
            let (line, connection) = builder.handshake(TokioIo::new(self.pipes.connect(to))).await.ok()?;
            tokio::spawn(connection);
            *kept = Some(Line(line));
        }
        let mut line = kept.clone()?;
        drop(kept);
        let mut ping = Request::default();
        *ping.uri_mut() = address(PING_PATH);
        line.0.send_request(ping).await.ok().map(|_| line)
    }
}

impl Line {
    pub async fn send(
        mut self,
        mut request: Request<Full<Bytes>>,
    ) -> Result<Response<Incoming>, Undelivered> {
        *request.uri_mut() = address(request.uri().path_and_query().map_or("/", |path| path.as_str()));
        self.0.send_request(request).await.map_err(|_| Undelivered::Interrupted)
    }
}

impl Lines {
    pub(crate) fn keep_only(&self, is_there: impl Fn(NodeId) -> bool) {
        self.0.lock().retain(|node, _| is_there(*node));
    }
}

fn address(path: &str) -> Uri {
    Uri::builder().scheme("http").authority("replica").path_and_query(path).build().unwrap_or_default()
}
