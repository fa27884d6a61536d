//! Accepts connections, with or without TLS.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tollhouse_cluster::WINDOWS;
use tollhouse_config::Config;

use super::workers::Workers;
use super::{Peer, relay, respond};
use crate::gateway::Gateway;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// It also ends idle connections. Balancers keep theirs for 60 s, and must be the ones to close.
const HEADER_TIMEOUT: Duration = Duration::from_secs(75);
const HEADER_LIMIT: u32 = 64 * 1024;
/// Above what HTTP/1 lets in, so that one client cannot break a connection that others share.
const RELAYED_HEADER_LIMIT: u32 = 1 << 20;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    is_tls: bool,
    workers: Workers,
}

#[derive(Debug, thiserror::Error)]
pub enum ListenError {
    #[error(
        "cannot listen on {0}: the port is already in use; stop what is using it, or choose another with `--port`"
    )]
    Taken(String),
    #[error("cannot listen on {0}: {1}; check `listen`, `--host` and `--port`")]
    Other(String, io::Error),
}

impl Listener {
    pub async fn bind(config: &Config) -> Result<Self, ListenError> {
        let explain = |error: io::Error| match error.kind() {
            io::ErrorKind::AddrInUse => ListenError::Taken(config.listen.to_string()),
            _ => ListenError::Other(config.listen.to_string(), error),
        };
        let socket =
            TcpListener::bind((config.listen.host.as_str(), config.listen.port)).await.map_err(explain)?;
        Ok(Self {
            address: socket.local_addr().map_err(explain)?,
            socket,
            is_tls: config.tls.is_some(),
            workers: Workers::start().map_err(explain)?,
        })
    }

    /// The scheme, address and port at which this machine reaches it.
    pub fn local_url(&self) -> String {
        let scheme = if self.is_tls { "https" } else { "http" };
        if self.address.ip().is_unspecified() {
            return format!("{scheme}://localhost:{}", self.address.port());
        }
        format!("{scheme}://{}", self.address)
    }

    /// It goes on accepting during a drain, since the answers to servers' questions come as new requests. With
    /// replicas it stops, and those answers come through the others.
    pub async fn serve(self, gateway: Arc<Gateway>) -> Infallible {
        let Self { socket, is_tls, workers, .. } = self;
        let clients = async {
            let accept = async || {
                loop {
                    match socket
                        .accept()
                        .await
                        .and_then(|(stream, address)| Ok((stream.into_std()?, address)))
                    {
                        Ok((stream, address)) => workers.spawn(attend(
                            stream,
                            Peer { address, is_tls, hops: 0, is_by_mark: false },
                            gateway.clone(),
                        )),
                        Err(error) => {
                            tracing::warn!("could not accept a connection: {error}");
                            sleep(ACCEPT_PAUSE).await;
                        }
                    }
                }
            };
            gateway.handed_over.run_until_cancelled(accept()).await;
            ignore_new_connections(&socket);
            let _ = timeout(ACCEPT_PAUSE, accept()).await;
            drop(socket);
        };
        let replicas = async {
            let Some(cluster) = &gateway.cluster else { return std::future::pending().await };
            loop {
                workers.spawn(attend_replica(cluster.accept().await, gateway.clone()));
            }
        };
        tokio::join!(clients, replicas).1
    }
}

/// Closing a listener resets the connections in its backlog, whose requests may have been sent. With this filter
/// no more get there, and those that try again are refused, which a balancer can safely retry.
#[cfg(target_os = "linux")]
fn ignore_new_connections(socket: &TcpListener) {
    use socket2::{SockFilter, SockRef};
    const LOAD_BYTE: u16 = 0x30;
    const JUMP_IF_SET: u16 = 0x45;
    const KEEP_BYTES: u16 = 0x06;
    const TCP_FLAGS: u32 = 13;
    const SYN: u32 = 0x02;
    let program =
        [(LOAD_BYTE, 0, TCP_FLAGS), (JUMP_IF_SET, 1, SYN), (KEEP_BYTES, 0, u32::MAX), (KEEP_BYTES, 0, 0)];
    let _ = SockRef::from(socket)
        .attach_filter(&program.map(|(code, jump, operand)| SockFilter::new(code, jump, 0, operand)));
}

#[cfg(not(target_os = "linux"))]
fn ignore_new_connections(_: &TcpListener) {}

async fn attend_replica(stream: DuplexStream, gateway: Arc<Gateway>) {
    let (_counted, closing) = (gateway.connections.token(), gateway.closing.child_token());
    let service = service_fn(move |request| relay::serve(gateway.clone(), request).map(Ok::<_, Infallible>));
    let mut builder = http2::Builder::new(TokioExecutor::new());
    builder.initial_stream_window_size(WINDOWS.0).initial_connection_window_size(WINDOWS.1);
    // Each stream is a client's, which the other replica has counted, and which may be cancelled at any time.
    builder
        .max_concurrent_streams(None)
        .max_pending_accept_reset_streams(usize::MAX)
        .max_local_error_reset_streams(None);
    builder.max_header_list_size(RELAYED_HEADER_LIMIT);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    if closing.run_until_cancelled(&mut connection).await.is_none() {
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}

async fn attend(stream: std::net::TcpStream, peer: Peer, gateway: Arc<Gateway>) {
    let Ok(stream) = stream.set_nodelay(true).and_then(|()| TcpStream::from_std(stream)) else { return };
    let tls = gateway.snapshot().tls.clone();
    let Some(tls) = tls else {
        // The protocol is told from the first bytes, and nothing else limits the wait for those.
        if timeout(HEADER_TIMEOUT, stream.readable()).await.is_ok() {
            speak_http(stream, peer, gateway).await;
        }
        return;
    };
    match timeout(HANDSHAKE_TIMEOUT, Box::pin(tls.accept(stream))).await {
        Ok(Ok(stream)) => Box::pin(speak_http(stream, peer, gateway)).await,
        Ok(Err(error)) => tracing::debug!("a TLS handshake failed: {error}"),
        Err(_) => {}
    }
}

async fn speak_http(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    peer: Peer,
    gateway: Arc<Gateway>,
) {
    let (_counted, closing) = (gateway.connections.token(), gateway.closing.child_token());
    let service = service_fn(move |request| respond(gateway.clone(), request, peer).map(Ok::<_, Infallible>));
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT);
    builder
        .http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(HEADER_TIMEOUT)
        .max_header_list_size(HEADER_LIMIT);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    let outcome = tokio::select! {
        biased;
        outcome = &mut connection => outcome,
        () = closing.cancelled() => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(error) = outcome {
        tracing::debug!("a connection ended: {error}");
    }
}
