//! An HTTP client for one origin. It never leaves that origin, so its credentials cannot either.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use http::header::{HOST, LOCATION};
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri};
use http_body_util::Full;
use hyper::body::{Body as _, Incoming};
use tollhouse_config::Reach;
use url::{Position, Url};

use crate::connection::{Connection, Dialer, Request, Tunnel};
use crate::error::SendError;
use crate::pool::Pool;
use crate::tls::{TlsError, Trust};

const MAX_REDIRECTS: usize = 5;
const DRAIN_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Client(Arc<Origin>);

struct Origin {
    url: Url,
    host_header: Option<HeaderValue>,
    dialer: Dialer,
    pool: Pool,
}

pub struct Response {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Body,
}

/// Dropping it before its end closes the connection.
pub struct Body {
    incoming: Incoming,
    connection: Option<Connection>,
    origin: Arc<Origin>,
}

impl Client {
    pub fn new(url: &Url, trust: Trust, reach: Reach) -> Result<Self, TlsError> {
        Ok(Self::with(url, Dialer::new(url, trust, reach, None)?))
    }

    /// The same origin, reached by `tunnel`.
    pub fn through(&self, tunnel: Tunnel) -> Self {
        Self::with(&self.0.url, Dialer::through(&self.0.dialer, tunnel))
    }

    fn with(url: &Url, dialer: Dialer) -> Self {
        let is_tls = url.scheme() == "https";
        let host_header = HeaderValue::from_str(&url[Position::BeforeHost..Position::AfterPort]).ok();
        Self(Arc::new(Origin { url: url.clone(), host_header, dialer, pool: Pool::new(is_tls) }))
    }

    /// Sends one request, following redirects that keep its method and stay on this origin. `headers` is asked
    /// again for each hop, so the usual single hop copies nothing.
    pub async fn send(
        &self,
        method: Method,
        target: &Uri,
        headers: impl Fn() -> HeaderMap,
        body: Bytes,
    ) -> Result<Response, SendError> {
        self.follow(method, target, headers, body, false).await
    }

    /// Gives a redirect back as it is.
    pub async fn send_direct(
        &self,
        method: Method,
        target: &Uri,
        headers: HeaderMap,
        body: Bytes,
    ) -> Result<Response, SendError> {
        self.send_once(self.request(method, target.clone(), headers, body), false).await
    }

    /// Whether the origin takes a connection. No request is sent.
    pub async fn knock(&self) -> Result<(), SendError> {
        self.0.dialer.open_stream().await.map(drop)
    }

    fn request(&self, method: Method, target: Uri, headers: HeaderMap, body: Bytes) -> Request {
        let mut request = Request::new(Full::new(body));
        (*request.method_mut(), *request.uri_mut(), *request.headers_mut()) = (method, target, headers);
        if let Some(host) = &self.0.host_header {
            request.headers_mut().insert(HOST, host.clone());
        }
        request
    }

    /// A request that `is_repeatable` is sent again if a kept connection turns out to have been closed.
    pub(crate) async fn follow(
        &self,
        method: Method,
        target: &Uri,
        headers: impl Fn() -> HeaderMap,
        body: Bytes,
        is_repeatable: bool,
    ) -> Result<Response, SendError> {
        let mut target = target.clone();
        for _ in 0..=MAX_REDIRECTS {
            let request = self.request(method.clone(), target.clone(), headers(), body.clone());
            let response = self.send_once(request, is_repeatable).await?;
            // After 301 or 302 a POST may already have been acted on.
            let keeps_method = matches!(response.status.as_u16(), 307 | 308) || method == Method::GET;
            match response.headers.get(LOCATION) {
                Some(location) if response.status.is_redirection() && keeps_method => {
                    target = self.resolve(&target, location.to_str().map_err(|_| SendError::BadRedirect)?)?;
                    response.body.release();
                }
                _ => return Ok(response),
            }
        }
        Err(SendError::BadRedirect)
    }

    /// The target that `reference` names when it is read at `base`, if that is on this origin.
    pub fn resolve(&self, base: &Uri, reference: &str) -> Result<Uri, SendError> {
        let origin = self.0.url.origin();
        let url = Url::parse(&format!("{}{base}", origin.ascii_serialization()))
            .and_then(|base| base.join(reference))
            .map_err(|_| SendError::BadRedirect)?;
        if url.origin() != origin {
            return Err(SendError::ForeignRedirect(display_url(&url)));
        }
        target_of(&url).ok_or(SendError::BadRedirect)
    }

    async fn send_once(&self, mut request: Request, is_repeatable: bool) -> Result<Response, SendError> {
        let mut trusts_pool = true;
        loop {
            let pooled = if trusts_pool { self.0.pool.take() } else { None };
            let spare = (is_repeatable && pooled.is_some()).then(|| Box::new(request.clone()));
            let is_fresh = pooled.is_none();
            let mut connection = match pooled {
                Some(connection) => connection,
                None => Box::pin(self.0.dialer.dial()).await?,
            };
            match connection.send(request).await {
                Ok(response) => {
                    let (head, incoming) = response.into_parts();
                    let body = Body { incoming, connection: Some(connection), origin: self.0.clone() };
                    return Ok(Response { status: head.status, headers: head.headers, body });
                }
                Err(mut failure) => match (failure.take_message(), spare) {
                    (Some(unsent), _) if !is_fresh => request = unsent,
                    (_, Some(spare)) => (request, trusts_pool) = (*spare, false),
                    _ => return Err(SendError::interrupted(&failure.into_error())),
                },
            }
        }
    }
}

impl Body {
    /// Nothing once the body has ended.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, SendError> {
        poll_fn(|context| self.poll_chunk(context)).await
    }

    /// The whole body, or nothing if it is longer than `limit`.
    pub async fn collect(mut self, limit: usize) -> Result<Option<Bytes>, SendError> {
        let (mut chunks, mut size) = (Vec::new(), 0);
        while let Some(chunk) = self.chunk().await? {
            size += chunk.len();
            if size > limit {
                return Ok(None);
            }
            chunks.push(chunk);
        }
        Ok(if chunks.len() == 1 { chunks.pop() } else { Some(chunks.concat().into()) })
    }

    /// Discards the rest, and keeps the connection if the end comes soon.
    pub fn release(mut self) {
        if !matches!(self.poll_chunk(&mut Context::from_waker(Waker::noop())), Poll::Ready(Ok(None) | Err(_)))
        {
            tokio::spawn(tokio::time::timeout(DRAIN_TIMEOUT, self.collect(64 * 1024)));
        }
    }

    fn poll_chunk(&mut self, context: &mut Context) -> Poll<Result<Option<Bytes>, SendError>> {
        let mut has_driven = false;
        loop {
            match Pin::new(&mut self.incoming).poll_frame(&mut Context::from_waker(Waker::noop())) {
                Poll::Ready(Some(Ok(frame))) => match frame.into_data() {
                    Ok(data) => return Poll::Ready(Ok(Some(data))),
                    Err(_trailers) => has_driven = false,
                },
                Poll::Ready(Some(Err(error))) => {
                    self.connection = None;
                    return Poll::Ready(Err(SendError::interrupted(&error)));
                }
                Poll::Ready(None) => {
                    if let Some(connection) = self.connection.take() {
                        self.origin.pool.put(connection);
                    }
                    return Poll::Ready(Ok(None));
                }
                Poll::Pending if has_driven => return Poll::Pending,
                Poll::Pending => {
                    let Some(connection) = &mut self.connection else { return Poll::Ready(Ok(None)) };
                    connection.drive(context);
                    has_driven = true;
                }
            }
        }
    }
}

/// The path and query of `url`, as a request names them.
pub fn target_of(url: &Url) -> Option<Uri> {
    url[Position::BeforePath..Position::AfterQuery].parse().ok()
}

/// Only the origin: hosted servers put keys in the path as well as in the query.
pub fn display_url(url: &Url) -> String {
    url.origin().ascii_serialization()
}
