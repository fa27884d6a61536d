//! Writes the log from a thread of its own, so that a slow or stuck stderr never holds up a call.

use std::io::{self, Write};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

const BACKLOG_LIMIT: usize = 4 << 20;
/// Under load, the lines of this long go out in one system call.
const GATHERING_TIME: Duration = Duration::from_millis(10);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

static BACKLOG: Mutex<Backlog> = Mutex::new(Backlog { text: Vec::new(), dropped: 0, is_writing: false });
static FILLED: Condvar = Condvar::new();
static EMPTIED: Condvar = Condvar::new();

struct Backlog {
    text: Vec<u8>,
    dropped: u64,
    is_writing: bool,
}

pub(super) fn start() -> io::Result<()> {
    std::thread::Builder::new().name("log".into()).spawn(drain).map(drop)
}

pub(crate) fn write(text: &str) {
    let mut backlog = BACKLOG.lock();
    if backlog.text.len() + text.len() > BACKLOG_LIMIT {
        backlog.dropped += 1;
    } else {
        backlog.text.extend_from_slice(text.as_bytes());
    }
    drop(backlog);
    FILLED.notify_one();
}

pub(crate) fn flush() {
    let is_pending = |backlog: &mut Backlog| backlog.is_writing || !backlog.text.is_empty();
    EMPTIED.wait_while_for(&mut BACKLOG.lock(), is_pending, FLUSH_TIMEOUT);
}

fn drain() {
    let mut batch = Vec::new();
    loop {
        let mut backlog = BACKLOG.lock();
        FILLED.wait_while(&mut backlog, |backlog| backlog.text.is_empty());
        std::mem::swap(&mut backlog.text, &mut batch);
        let dropped = std::mem::take(&mut backlog.dropped);
        backlog.is_writing = true;
        drop(backlog);

        let _ = io::stderr().write_all(&batch);
        batch.clear();
        if dropped > 0 {
            tracing::warn!("{dropped} log lines were dropped, because stderr was not read fast enough");
        }
        BACKLOG.lock().is_writing = false;
        EMPTIED.notify_all();
        std::thread::sleep(GATHERING_TIME);
    }
}
