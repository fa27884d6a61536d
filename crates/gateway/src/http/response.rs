//! The responses that the gateway gives, and their bodies.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{BoxStream, Stream, StreamExt, iter, unfold};
use http::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderValue, StatusCode};
use hyper::body::SizeHint;
use tokio::time::timeout;
use tollhouse_llm::Failure;
use tollhouse_observe::InFlight;
use tollhouse_wire::{Frame, RpcError, code, sse};

use crate::answer::Reply;
use crate::running::{Running, Step};

/// Well within the idle time-outs of common proxies and clients.
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(10);

/// After this long without a word, the headers are sent and the reply follows on a stream.
const QUIET_START: Duration = Duration::from_secs(3);

pub(super) type Response = http::Response<Body>;

pub(super) enum Body {
    Whole([Bytes; 3]),
    Events(BoxStream<'static, Bytes>),
    /// A failure breaks the connection, so that the client cannot take a part for the whole.
    Relayed(BoxStream<'static, Result<Bytes, Failure>>),
}

pub(super) fn empty(status: StatusCode) -> Response {
    let mut response = Response::new(Body::Whole(Default::default()));
    *response.status_mut() = status;
    response
}

pub(super) fn json(status: StatusCode, text: Frame) -> Response {
    let mut response = Response::new(Body::Whole(text.into_parts()));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}

/// A JSON-RPC error that answers no request in particular.
pub(super) fn problem(status: StatusCode, message: &str) -> Reply {
    Reply::rejected(status, "null", &RpcError::new(code::INVALID_REQUEST, message))
}

pub(super) fn method_not_allowed(allowed: &'static str) -> Response {
    let mut response = Response::from(problem(StatusCode::METHOD_NOT_ALLOWED, "Method not allowed"));
    response.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
    response
}

/// Sends `first`, which gets the headers out, then `messages` as they come, and a comment whenever there has been none for a while.
pub(super) fn event_stream(
    first: Bytes,
    messages: impl Stream<Item = Frame> + Send + 'static,
    open: Option<InFlight>,
) -> Response {
    of_events(iter([first]).chain(messages.map(|frame| frame.to_event())), open)
}

/// Each of `events` is one or more whole ones.
pub(super) fn of_events(
    events: impl Stream<Item = Bytes> + Send + 'static,
    open: Option<InFlight>,
) -> Response {
    let kept_alive = unfold((events.boxed(), open), async |(mut events, open)| {
        let next = timeout(KEEP_ALIVE_INTERVAL, events.next()).await;
        Some((next.unwrap_or(Some(Bytes::from_static(sse::KEEP_ALIVE)))?, (events, open)))
    });
    let mut response = Response::new(Body::Events(kept_alive.boxed()));
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/event-stream"));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-cache, no-transform"));
    headers.insert("x-accel-buffering", HeaderValue::from_static("no"));
    response
}

/// One JSON body if the reply comes first and soon, so that its status can be its own. Otherwise a stream.
pub(super) async fn of(mut running: Running, can_stream: bool) -> Response {
    if !can_stream {
        while let Some(step) = running.next().await {
            if let Step::Reply(reply) = step {
                return reply.into();
            }
        }
        return empty(StatusCode::ACCEPTED);
    }
    let first = match timeout(QUIET_START, running.next()).await {
        Ok(Some(Step::Reply(reply))) => return reply.into(),
        Ok(Some(Step::Message(frame))) => frame.to_event(),
        Ok(None) | Err(_) => Bytes::from_static(sse::KEEP_ALIVE),
    };
    event_stream(first, running.in_background().map(Step::into_frame), None)
}

impl From<Reply> for Response {
    fn from(reply: Reply) -> Self {
        let mut response = json(reply.status, reply.frame);
        response.headers_mut().extend(reply.retry_after.map(|seconds| (RETRY_AFTER, seconds.into())));
        response
    }
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<hyper::body::Frame<Bytes>, Failure>>> {
        let chunk = match self.get_mut() {
            Self::Whole(parts) => {
                Poll::Ready(parts.iter_mut().find(|part| !part.is_empty()).map(std::mem::take))
            }
            Self::Events(events) => events.poll_next_unpin(context),
            Self::Relayed(chunks) => return chunks.poll_next_unpin(context).map_ok(hyper::body::Frame::data),
        };
        chunk.map(|chunk| chunk.map(|chunk| Ok(hyper::body::Frame::data(chunk))))
    }

    fn is_end_stream(&self) -> bool {
        matches!(self, Self::Whole(parts) if parts.iter().all(Bytes::is_empty))
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(parts) => SizeHint::with_exact(parts.iter().map(|part| part.len() as u64).sum()),
            Self::Events(_) | Self::Relayed(_) => SizeHint::default(),
        }
    }
}
