//! Runs asynchronous work for a synchronous caller, who may be on a runtime's thread.

use std::time::Duration;
use std::{io, thread};

/// The thread and the runtime end with the work, and so does every task and connection that it started.
pub(crate) fn run_apart<T: Send>(work: impl AsyncFnOnce() -> T + Send) -> io::Result<T> {
    let run = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let outcome = runtime.block_on(work());
        // A blocking call that has outlived its time-out cannot be interrupted, and must not hold the caller.
        runtime.shutdown_timeout(Duration::from_secs(1));
        Ok(outcome)
    };
    thread::scope(|scope| {
        let thread = thread::Builder::new().name("secrets".into()).spawn_scoped(scope, run)?;
        thread.join().map_err(|_| io::Error::other("its thread failed"))?
    })
}
