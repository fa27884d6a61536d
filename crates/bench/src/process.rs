//! A child process that is ended with the benchmark, and whose messages explain its failures.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Error, Result, anyhow};
use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};
use tokio::time::{interval, timeout};

use crate::http::Connection;

const PATIENCE: Duration = Duration::from_secs(20);
const PROBE_PERIOD: Duration = Duration::from_millis(20);
const LOG_LINES_SHOWN: usize = 10;

pub(crate) struct Process {
    name: String,
    child: Child,
    id: u32,
    log: PathBuf,
}

pub(crate) fn free_address() -> Result<SocketAddr> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?)
}

impl Process {
    pub(crate) async fn start_and_read_line(
        name: &str,
        command: Command,
        folder: &Path,
    ) -> Result<(Self, String)> {
        let mut process = Self::start(name, command, folder, Stdio::piped())?;
        let mut lines = BufReader::new(process.child.stdout.take().context("stdout is not a pipe")?).lines();
        match timeout(PATIENCE, lines.next_line()).await {
            Ok(Ok(Some(line))) => Ok((process, line)),
            _ => Err(process.blame(anyhow!("it printed nothing"))),
        }
    }

    /// Starts a server, and waits until `/readyz` at `address` gives 200.
    pub(crate) async fn start_until_ready(
        name: &str,
        command: Command,
        folder: &Path,
        address: SocketAddr,
    ) -> Result<Self> {
        let mut process = Self::start(name, command, folder, Stdio::null())?;
        let ready = async {
            let mut probes = interval(PROBE_PERIOD);
            while !matches!(readiness(address).await, Ok(Some(200))) {
                probes.tick().await;
            }
        };
        let outcome = tokio::select! {
            ready = timeout(PATIENCE, ready) => ready.context("`/readyz` never gave 200"),
            status = process.child.wait() => Err(anyhow!("it ended early with {}", status?)),
        };
        outcome.map_err(|error| process.blame(error))?;
        Ok(process)
    }

    pub(crate) fn id(&self) -> u32 {
        self.id
    }

    /// Names this process in `error`, with the end of its log.
    pub(crate) fn blame(&self, error: Error) -> Error {
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        let mut lines: Vec<_> = log.lines().rev().take(LOG_LINES_SHOWN).collect();
        lines.reverse();
        if lines.is_empty() {
            return error.context(format!("{} failed", self.name));
        }
        error.context(format!("{} failed, and its log ends:\n{}", self.name, lines.join("\n")))
    }

    pub(crate) async fn stop(mut self) -> Result<()> {
        self.terminate();
        if timeout(PATIENCE, self.child.wait()).await.is_err() {
            self.child.kill().await?;
            return Err(self.blame(anyhow!("it did not end on SIGTERM")));
        }
        Ok(())
    }

    pub(crate) fn start(name: &str, mut command: Command, folder: &Path, stdout: Stdio) -> Result<Self> {
        let log = folder.join(format!("{name}.log"));
        command.current_dir(folder).stdin(Stdio::null()).stdout(stdout).stderr(File::create(&log)?);
        let child = command.spawn().with_context(|| format!("cannot start {name}"))?;
        let id = child.id().with_context(|| format!("{name} has no process id"))?;
        Ok(Self { name: name.to_owned(), child, id, log })
    }

    /// SIGKILL would orphan nginx's worker.
    fn terminate(&self) {
        // The child forgets its id once reaped, so this cannot hit a process that has reused it.
        if let Some(pid) = self.child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
            kill_process(pid, Signal::TERM).ok();
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.terminate();
    }
}

async fn readiness(address: SocketAddr) -> Result<Option<u16>> {
    let mut connection = Connection::open(address).await?;
    connection.send([&format!("GET /readyz HTTP/1.1\r\nHost: {address}\r\n\r\n")]).await?;
    Ok(connection.receive().await?.head.status())
}
