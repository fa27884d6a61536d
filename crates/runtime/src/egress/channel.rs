//! Many streams over the one line between the gate and the relay. Each starts with a message and its answer.

use std::future::poll_fn;
use std::io;
use std::net::Ipv4Addr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio_util::compat::{Compat, FuturesAsyncReadCompatExt, TokioAsyncReadCompatExt};
use tollhouse_net::Duplex;

/// Each side stays well below half of it, since going over ends the line.
const MOST_STREAMS: usize = 4096;
const MOST_OPENED: usize = 1800;
const LONGEST_MESSAGE: u32 = 4 << 20;

/// From the gate.
#[derive(Serialize, Deserialize)]
pub(crate) enum Order {
    Begin { addresses: Vec<(Ipv4Addr, Vec<u16>)>, own_ports: Vec<u16> },
    Dial(u16),
}

/// From the relay.
#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    Resolve(String),
    Connect(String, u16),
    /// The server tried a port at which nothing listens.
    Missed(String, u16),
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Answer {
    Open,
    Ports(Vec<u16>),
    Refused(String),
    Failed(String),
}

#[derive(Clone)]
pub struct Opener {
    wishes: mpsc::Sender<oneshot::Sender<yamux::Stream>>,
    room: Arc<Semaphore>,
}

pub(crate) struct Stream {
    inner: Compat<yamux::Stream>,
    _place: Option<OwnedSemaphorePermit>,
}

/// The line is served until it closes, or every [`Opener`] is dropped.
pub(crate) fn start(line: impl Duplex + 'static, mode: yamux::Mode) -> (Opener, mpsc::Receiver<Stream>) {
    let mut config = yamux::Config::default();
    config.set_max_num_streams(MOST_STREAMS);
    let mut connection = yamux::Connection::new(line.compat(), config, mode);
    let (wishes, mut wished) = mpsc::channel::<oneshot::Sender<_>>(16);
    let (arrive, arrivals) = mpsc::channel(MOST_OPENED);
    let mut waiting = None;
    tokio::spawn(poll_fn(move |context| {
        loop {
            if waiting.is_none()
                && let Poll::Ready(wish) = wished.poll_recv(context)
            {
                let Some(wish) = wish else { return Poll::Ready(()) };
                waiting = Some(wish);
            }
            if waiting.is_some()
                && let Poll::Ready(opened) = connection.poll_new_outbound(context)
            {
                let (Some(wish), Ok(stream)) = (waiting.take(), opened) else { return Poll::Ready(()) };
                let _ = wish.send(stream);
                continue;
            }
            let Some(Ok(stream)) = std::task::ready!(connection.poll_next_inbound(context)) else {
                return Poll::Ready(());
            };
            let _ = arrive.try_send(Stream { inner: stream.compat(), _place: None });
        }
    }));
    (Opener { wishes, room: Arc::new(Semaphore::new(MOST_OPENED)) }, arrivals)
}

impl Opener {
    pub(crate) async fn ask(&self, message: &impl Serialize) -> io::Result<(Answer, Stream)> {
        let place = self
            .room
            .clone()
            .try_acquire_owned()
            .map_err(|_| io::Error::other("there are too many connections"))?;
        let (wish, opened) = oneshot::channel();
        let _ = self.wishes.send(wish).await;
        let opened = opened.await.map_err(|_| io::Error::other("the server has ended"))?;
        let mut stream = Stream { inner: opened.compat(), _place: Some(place) };
        send(&mut stream, message).await?;
        Ok((receive(&mut stream).await?, stream))
    }

    pub(crate) async fn dial(&self, port: u16) -> io::Result<Box<dyn Duplex>> {
        match self.ask(&Order::Dial(port)).await? {
            (Answer::Open, stream) => Ok(Box::new(stream)),
            _ => Err(io::ErrorKind::ConnectionRefused.into()),
        }
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.wishes.is_closed()
    }
}

/// With its length before it.
pub(crate) fn encode(message: &impl Serialize) -> io::Result<Vec<u8>> {
    let text = serde_json::to_vec(message)?;
    Ok([&u32::try_from(text.len()).map_err(io::Error::other)?.to_be_bytes(), &text[..]].concat())
}

pub(crate) async fn send(stream: &mut (impl AsyncWrite + Unpin), message: &impl Serialize) -> io::Result<()> {
    stream.write_all(&encode(message)?).await?;
    stream.flush().await
}

pub(crate) async fn receive<T: DeserializeOwned>(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<T> {
    let (length, mut text) = (stream.read_u32().await?.min(LONGEST_MESSAGE), Vec::new());
    stream.take(length.into()).read_to_end(&mut text).await?;
    Ok(serde_json::from_slice(&text)?)
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_read(context, buffer)
    }
}

impl AsyncWrite for Stream {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(context)
    }
}
