//! A server process, spoken to in lines on its standard streams.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::io::{AsyncWrite, AsyncWriteExt, BufWriter};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tollhouse_runtime::Process;
use tollhouse_wire::Frame;

use super::{Link, Transport};
use crate::connector::Connector;
use crate::failure::Failure;
use crate::output::{note_output, read_lines};

const QUEUED_LINES: usize = 16;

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
    let Process { stdin, stdout, stderr, mut running, route: _route } = process;
    let connector = &link.connector;
    let messages = read_lines(stdout, connector.context.limits().size, |piece| link.receive(piece));
    let words = note_output(stderr, &connector.name, &connector.secrets, last_words);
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

async fn write_lines(
    stdin: impl AsyncWrite + Unpin,
    mut queued: mpsc::Receiver<Bytes>,
) -> std::io::Result<()> {
    let mut stdin = BufWriter::new(stdin);
    while let Some(line) = queued.recv().await {
        stdin.write_all(&line).await?;
        if queued.is_empty() {
            stdin.flush().await?;
        }
    }
    Ok(())
}
