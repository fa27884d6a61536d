//! A server process, spoken to in lines on its standard streams.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWriteExt, BufReader, BufWriter};
use tokio::process::ChildStdin;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tollhouse_runtime::Process;
use tollhouse_wire::{Frame, LineDecoder, Piece};

use super::{Link, Transport};
use crate::connector::Connector;
use crate::failure::Failure;

const QUEUED_LINES: usize = 16;
const LAST_WORDS: usize = 8;
const STDERR_LINE_LIMIT: usize = 4096;
/// For the exit status and the last output to arrive once either has. A descendant may hold the pipes open.
const AFTERMATH: Duration = Duration::from_millis(500);

pub(super) struct Stdio {
    lines: mpsc::Sender<Bytes>,
    remains: Arc<Remains>,
}

#[derive(Default)]
struct Remains {
    last_words: Mutex<VecDeque<String>>,
    has_crashed: AtomicBool,
}

impl Link {
    pub(crate) fn over_stdio(
        connector: Arc<Connector>,
        capabilities: Arc<str>,
        process: Process,
    ) -> Arc<Self> {
        let (lines, queued) = mpsc::channel(QUEUED_LINES);
        let remains = Arc::<Remains>::default();
        let link =
            Self::new(connector, capabilities, Transport::Stdio(Stdio { lines, remains: remains.clone() }));
        let attended = link.clone();
        tokio::spawn(link.closed.clone().run_until_cancelled_owned(async move {
            let cause = attend(&attended, process, queued, &remains.last_words).await;
            remains.has_crashed.store(true, Ordering::Release);
            attended.close(&cause);
        }));
        link
    }
}

impl Stdio {
    pub(super) async fn send(&self, link: &Link, frame: &Frame) -> Result<(), Failure> {
        if self.lines.send(frame.to_line()).await.is_err() {
            link.closed.cancelled().await;
            return Err(Failure::Closed(link.cause()));
        }
        Ok(())
    }

    pub(super) fn last_words(&self) -> Vec<String> {
        self.remains.last_words.lock().iter().cloned().collect()
    }

    pub(super) fn has_crashed(&self) -> bool {
        self.remains.has_crashed.load(Ordering::Acquire)
    }
}

/// Serves the three pipes until the process is gone, and says how it went.
async fn attend(
    link: &Arc<Link>,
    process: Process,
    queued: mpsc::Receiver<Bytes>,
    last_words: &Mutex<VecDeque<String>>,
) -> String {
    let Process { stdin, stdout, stderr, mut running } = process;
    let connector = &link.connector;
    let messages = read_lines(stdout, connector.context.limits().size, |piece| link.receive(piece));
    let words = read_lines(stderr, STDERR_LINE_LIMIT, |piece| {
        let Piece::Whole(line) = piece else { return };
        let line = connector.secrets.hide(String::from_utf8_lossy(&line).trim_end());
        tracing::debug!(server = connector.name, "stderr: {line}");
        let mut last_words = last_words.lock();
        if last_words.len() == LAST_WORDS {
            last_words.pop_front();
        }
        last_words.push_back(line);
    });
    let mut messages = std::pin::pin!(futures_util::future::maybe_done(messages));
    let mut words = std::pin::pin!(futures_util::future::maybe_done(words));
    tokio::select! {
        () = &mut messages => {}
        () = async { (&mut words).await; std::future::pending().await } => {}
        _ = write_lines(stdin, queued) => {}
        _ = running.exited() => {}
    }
    let mut status = None;
    let _ = timeout(AFTERMATH, async {
        tokio::join!(messages, words, async { status = running.exited().await })
    })
    .await;
    match status {
        Some(status) => format!("its process ended ({status})"),
        None => "its process closed its input or output".to_owned(),
    }
}

async fn read_lines(pipe: impl AsyncRead + Unpin, limit: usize, mut take: impl FnMut(Piece)) {
    let mut reader = BufReader::with_capacity(limit.min(64 * 1024), pipe);
    let mut decoder = LineDecoder::new(limit);
    while let Ok(mut chunk @ [_, ..]) = reader.fill_buf().await {
        let length = chunk.len();
        while let Some(piece) = decoder.decode(&mut chunk) {
            take(piece);
        }
        reader.consume(length);
        // A server that floods its pipe must not keep the thread to itself.
        tokio::task::yield_now().await;
    }
    decoder.finish().map(take);
}

async fn write_lines(stdin: ChildStdin, mut queued: mpsc::Receiver<Bytes>) -> std::io::Result<()> {
    let mut stdin = BufWriter::new(stdin);
    while let Some(line) = queued.recv().await {
        stdin.write_all(&line).await?;
        if queued.is_empty() {
            stdin.flush().await?;
        }
    }
    Ok(())
}
