//! A single-threaded runtime for each core. A connection stays on one, with its calls and their connections
//! to servers. With a work-stealing runtime, waking the other threads made a small call cost 40% more.

use std::io;
use std::num::NonZero;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use tokio::runtime::{Builder, Handle};

pub(super) struct Workers {
    runtimes: Vec<Handle>,
    next: AtomicUsize,
}

impl Workers {
    /// The threads last as long as the process, since the servers that they start must be ended on them.
    pub(super) fn start() -> io::Result<Self> {
        let start_one = |_| {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            let handle = runtime.handle().clone();
            thread::Builder::new()
                .name("worker".into())
                .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
            Ok(handle)
        };
        let count = thread::available_parallelism().map_or(1, NonZero::get);
        Ok(Self {
            runtimes: (0..count).map(start_one).collect::<io::Result<_>>()?,
            next: AtomicUsize::new(0),
        })
    }

    pub(super) fn spawn(&self, connection: impl Future<Output = ()> + Send + 'static) {
        self.runtimes[self.next.fetch_add(1, Ordering::Relaxed) % self.runtimes.len()].spawn(connection);
    }
}
