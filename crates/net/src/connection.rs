//! One HTTP/1.1 connection, driven by whichever task is using it.
//!
//! A task per connection, as general-purpose clients have, costs two task switches per request.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::task::{Context, Waker};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::client::conn::{TrySendError, http1};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_util::either::Either;
use tollhouse_config::Reach;
use url::Url;

use crate::error::SendError;
use crate::reach;
use crate::tls::{self, TlsError, Trust};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long one address may take while there are others to try.
const ADDRESS_TIMEOUT: Duration = Duration::from_secs(3);

pub(crate) type Request = http::Request<Full<Bytes>>;
type Stream = Either<TcpStream, Box<dyn Duplex>>;
/// Opens a connection to a server that has no address on this machine's network.
pub type Tunnel =
    Box<dyn Fn() -> Pin<Box<dyn Future<Output = io::Result<Box<dyn Duplex>>> + Send>> + Send + Sync>;
type Driver = Pin<Box<dyn Future<Output = hyper::Result<()>> + Send>>;

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

/// Where connections go, and how.
pub(crate) struct Dialer {
    host: String,
    port: u16,
    tls: Option<TlsConnector>,
    reach: Reach,
    tunnel: Option<Tunnel>,
}

pub(crate) struct Connection {
    sender: http1::SendRequest<Full<Bytes>>,
    /// Gone once the connection has closed.
    driver: Option<Driver>,
}

impl Dialer {
    /// `protocol` is offered in the TLS handshake.
    pub(crate) fn new(
        url: &Url,
        trust: Trust,
        reach: Reach,
        protocol: Option<&[u8]>,
    ) -> Result<Self, TlsError> {
        Ok(Self {
            host: url.host_str().unwrap_or_default().trim_matches(['[', ']']).to_owned(),
            port: url.port_or_known_default().unwrap_or_default(),
            tls: (url.scheme() == "https").then(|| tls::connector(trust, protocol)).transpose()?,
            reach,
            tunnel: None,
        })
    }

    pub(crate) fn through(&self, tunnel: Tunnel) -> Self {
        Self { host: self.host.clone(), tls: None, tunnel: Some(tunnel), ..*self }
    }

    pub(crate) async fn dial(&self) -> Result<Connection, SendError> {
        Connection::over(self.open_stream().await?).await.map_err(|error| self.failed(&error))
    }

    pub(crate) async fn open_stream(&self) -> Result<Stream, SendError> {
        let attempt = async {
            if let Some(tunnel) = &self.tunnel {
                return tunnel().await.map(Either::Right).map_err(|error| self.failed(&error));
            }
            let stream = self.connect().await?;
            let Some(tls) = &self.tls else { return Ok(Either::Left(stream)) };
            let name = ServerName::try_from(self.host.clone()).map_err(|error| self.failed(&error))?;
            let stream = tls.connect(name, stream).await.map_err(|error| {
                self.failed(&format_args!("{error}; a private certificate authority goes in `ca_file`"))
            })?;
            Ok(Either::Right(Box::new(stream) as _))
        };
        timeout(CONNECT_TIMEOUT, attempt).await.unwrap_or_else(|_| Err(self.failed(&"timed out")))
    }

    async fn connect(&self) -> Result<TcpStream, SendError> {
        let addresses: Vec<SocketAddr> = lookup_host((self.host.as_str(), self.port))
            .await
            .map_err(|error| self.failed(&error))?
            .collect();
        if let Some(refused) = addresses.iter().find(|address| !reach::allows(self.reach, address.ip())) {
            return Err(SendError::OutOfReach { host: self.host.clone(), address: refused.ip() });
        }
        let mut failure = io::Error::other("the name has no address");
        for (index, address) in addresses.iter().enumerate() {
            let patience = if index + 1 == addresses.len() { CONNECT_TIMEOUT } else { ADDRESS_TIMEOUT };
            match timeout(patience, TcpStream::connect(address)).await.unwrap_or_else(|late| Err(late.into()))
            {
                Ok(stream) => {
                    stream.set_nodelay(true).map_err(|error| self.failed(&error))?;
                    return Ok(stream);
                }
                Err(error) => failure = error,
            }
        }
        Err(self.failed(&failure))
    }

    fn failed(&self, cause: &dyn std::fmt::Display) -> SendError {
        SendError::Connect { authority: format!("{}:{}", self.host, self.port), cause: cause.to_string() }
    }
}

impl Connection {
    async fn over(stream: Stream) -> hyper::Result<Self> {
        // Requests are mostly small, and one plain write costs the kernel less than a vectored one.
        let (sender, driver) = http1::Builder::new().writev(false).handshake(TokioIo::new(stream)).await?;
        Ok(Self { sender, driver: Some(Box::pin(driver)) })
    }

    /// On failure the request comes back if none of it was written.
    pub(crate) async fn send(
        &mut self,
        request: Request,
    ) -> Result<http::Response<Incoming>, TrySendError<Request>> {
        let mut response = pin!(self.sender.try_send_request(request));
        poll_fn(|context| {
            self.drive(context);
            // Only the driver can complete it, so it needs no waker of its own.
            response.as_mut().poll(&mut Context::from_waker(Waker::noop()))
        })
        .await
    }

    /// Notices a close that arrived while nobody was using the connection.
    pub(crate) fn is_reusable(&mut self) -> bool {
        self.drive(&mut Context::from_waker(Waker::noop()));
        self.sender.is_ready()
    }

    pub(crate) fn drive(&mut self, context: &mut Context) {
        // A failure also reaches the response or its body, which is where it is reported.
        if self.driver.as_mut().is_some_and(|driver| driver.as_mut().poll(context).is_ready()) {
            self.driver = None;
        }
    }
}
