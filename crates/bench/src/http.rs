//! Just enough HTTP/1.1 for both ends of a keep-alive connection, at little cost.

use std::io::IoSlice;
use std::net::SocketAddr;

use anyhow::{Context, Result, anyhow, ensure};
use httparse::Status;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const BODY_LIMIT: usize = 64 << 20;
const READ_SIZE: usize = 16 << 10;

pub(crate) struct Connection<Stream = TcpStream> {
    stream: Stream,
    buffer: Vec<u8>,
    /// How much of `buffer` has been parsed.
    position: usize,
    dechunked: Vec<u8>,
}

/// A request or a response.
pub(crate) struct Message<'a> {
    pub(crate) head: Head,
    pub(crate) body: &'a [u8],
}

pub(crate) struct Head {
    pub(crate) start_line: String,
    pub(crate) headers: Vec<(String, String)>,
}

impl Connection {
    pub(crate) async fn open(address: SocketAddr) -> Result<Self> {
        Self::over(TcpStream::connect(address).await.with_context(|| format!("cannot connect to {address}"))?)
    }

    pub(crate) fn over(stream: TcpStream) -> Result<Self> {
        stream.set_nodelay(true)?;
        Ok(Self::new(stream))
    }

    /// Writes the parts together, since a message in several packets would cost the proxy extra reads.
    pub(crate) async fn send<const N: usize>(&mut self, parts: [&str; N]) -> Result<()> {
        let mut slices = parts.map(|part| IoSlice::new(part.as_bytes()));
        let mut unsent = &mut slices[..];
        while !unsent.is_empty() {
            let written = self.stream.write_vectored(unsent).await?;
            IoSlice::advance_slices(&mut unsent, written);
        }
        Ok(())
    }
}

impl<Stream: AsyncRead + Unpin> Connection<Stream> {
    fn new(stream: Stream) -> Self {
        Self { stream, buffer: Vec::new(), position: 0, dechunked: Vec::new() }
    }

    pub(crate) async fn receive(&mut self) -> Result<Message<'_>> {
        self.buffer.drain(..self.position);
        self.position = 0;

        let head = self.parse(parse_head).await?;
        if head.header("transfer-encoding").is_some_and(|coding| coding.eq_ignore_ascii_case("chunked")) {
            self.read_chunks().await?;
            return Ok(Message { head, body: &self.dechunked });
        }
        let length = head.header("content-length").map_or(Ok(0), str::parse).context("bad Content-Length")?;
        let start = self.advance(length).await?;
        Ok(Message { head, body: &self.buffer[start..self.position] })
    }

    async fn read_chunks(&mut self) -> Result<()> {
        self.dechunked.clear();
        loop {
            let size =
                self.parse(|bytes| httparse::parse_chunk_size(bytes).map_err(|_| anyhow!("bad chunk size")));
            let size = usize::try_from(size.await?)?;
            let start = self.advance(size).await?;
            self.dechunked.extend_from_slice(&self.buffer[start..self.position]);
            let end = self.advance(2).await?;
            ensure!(self.buffer[end..].starts_with(b"\r\n"), "a chunk is longer than its size");
            if size == 0 {
                return Ok(());
            }
        }
    }

    /// Reads until `parser` is satisfied, and steps past what it used.
    async fn parse<T>(&mut self, parser: impl Fn(&[u8]) -> Result<Status<(usize, T)>>) -> Result<T> {
        loop {
            if let Status::Complete((used, parsed)) = parser(&self.buffer[self.position..])? {
                self.position += used;
                return Ok(parsed);
            }
            self.read_more(0).await?;
        }
    }

    /// Reads the next `length` bytes, steps past them and returns where they start.
    async fn advance(&mut self, length: usize) -> Result<usize> {
        ensure!(length <= BODY_LIMIT, "a body of {length} bytes is too large");
        let start = self.position;
        self.position += length;
        while self.buffer.len() < self.position {
            self.read_more(self.position - self.buffer.len()).await?;
        }
        Ok(start)
    }

    async fn read_more(&mut self, missing: usize) -> Result<()> {
        self.buffer.reserve(missing.max(READ_SIZE));
        ensure!(self.stream.read_buf(&mut self.buffer).await? > 0, "the connection was closed");
        Ok(())
    }
}

impl Head {
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value.as_str())
    }

    /// The status of a response.
    pub(crate) fn status(&self) -> Option<u16> {
        self.start_line.split(' ').nth(1)?.parse().ok()
    }
}

fn parse_head(bytes: &[u8]) -> Result<Status<(usize, Head)>> {
    let Some(line_end) = bytes.iter().position(|&byte| byte == b'\n') else { return Ok(Status::Partial) };
    let (start_line, rest) = bytes.split_at(line_end + 1);
    let mut slots = [httparse::EMPTY_HEADER; 32];
    let Status::Complete((used, headers)) = httparse::parse_headers(rest, &mut slots)? else {
        return Ok(Status::Partial);
    };
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes.trim_ascii()).into_owned();
    let headers = headers.iter().map(|header| (header.name.to_owned(), text(header.value))).collect();
    Ok(Status::Complete((start_line.len() + used, Head { start_line: text(start_line), headers })))
}

#[cfg(test)]
mod tests {
    use super::*;

    const REPLIES: &[u8] =
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n1\r\nc\r\n0\r\n\r\n\
        HTTP/1.1 404 Not Found\r\ncontent-length: 2\r\n\r\nde";

    #[tokio::test]
    async fn messages_are_read_wherever_the_packets_split() {
        for split in 0..REPLIES.len() {
            let (first, second) = REPLIES.split_at(split);
            let mut connection = Connection::new(first.chain(second));
            for (status, body) in [(200, "abc"), (404, "de")] {
                let reply = connection.receive().await.unwrap();
                assert_eq!((reply.head.status(), reply.body), (Some(status), body.as_bytes()));
            }
        }
    }

    #[tokio::test]
    async fn a_truncated_message_is_an_error() {
        for length in 0..REPLIES.len() {
            let mut connection = Connection::new(&REPLIES[..length]);
            assert!(connection.receive().await.is_err() || connection.receive().await.is_err());
        }
    }
}
