use std::io;
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};

use tokio::process::{ChildStderr, ChildStdin, ChildStdout, Command};
use tokio::sync::watch;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

use crate::{environment, tree};

/// How to start a server. It has no `Debug`, because arguments and variables hold secrets.
pub struct Launch<'a> {
    pub command: &'a str,
    pub args: &'a [String],
    pub env: Vec<(&'a str, &'a str)>,
    pub cwd: Option<&'a Path>,
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("the program `{0}` was not found; install it, or give its full path in `command`")]
    NotFound(String),
    #[error(
        "`command` must be the program alone, and no program has that name; move what follows `{0}` to `args`"
    )]
    ArgumentsInCommand(String),
    #[error("`{0}` is not executable; check its permissions")]
    NotExecutable(String),
    #[error("`{0}` could not be started: {1}")]
    Other(String, io::Error),
}

/// All the processes of one gateway.
#[derive(Debug, Clone, Default)]
pub struct Processes {
    keepers: TaskTracker,
    stopping: CancellationToken,
}

pub struct Process {
    pub stdin: ChildStdin,
    pub stdout: ChildStdout,
    pub stderr: ChildStderr,
    pub running: Running,
}

/// Dropping it ends the process and everything that it started.
pub struct Running {
    exit: watch::Receiver<Option<ExitStatus>>,
    _stop: DropGuard,
}

impl Processes {
    pub fn spawn(&self, launch: &Launch) -> Result<Process, StartError> {
        let other = |cause: &str| StartError::Other(launch.command.to_owned(), io::Error::other(cause));
        // Held from here, so that a shutdown waits for a process that is being started.
        let _starting = self.keepers.token();
        if self.stopping.is_cancelled() {
            return Err(other("the gateway is stopping"));
        }
        let mut command = Command::new(program(launch));
        command.args(launch.args).env_clear().envs(environment::inherited()).envs(launch.env.iter().copied());
        if let Some(cwd) = launch.cwd {
            command.current_dir(cwd);
        }
        // A group of its own lets one signal reach `npx`, its shell and the server alike.
        command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().map_err(|error| explain(launch.command, error))?;
        let pipes = (child.stdin.take(), child.stdout.take(), child.stderr.take());

        let stop = self.stopping.child_token();
        let (exited, exit) = watch::channel(None);
        self.keepers.spawn(tree::keep(child, stop.clone(), exited));
        let running = Running { exit, _stop: stop.drop_guard() };
        match pipes {
            (Some(stdin), Some(stdout), Some(stderr)) => Ok(Process { stdin, stdout, stderr, running }),
            _ => Err(other("its pipes were not opened")),
        }
    }

    /// Ends every process, and waits until they are gone.
    pub async fn shutdown(&self) {
        self.stopping.cancel();
        self.keepers.close();
        self.keepers.wait().await;
    }
}

impl Running {
    pub async fn exited(&mut self) -> Option<ExitStatus> {
        self.exit.wait_for(Option::is_some).await.ok().and_then(|status| *status)
    }
}

/// A path such as `./server` starts from the server's folder, on every platform.
fn program(launch: &Launch) -> PathBuf {
    match launch.cwd {
        Some(cwd) if launch.command.contains('/') => cwd.join(launch.command),
        _ => launch.command.into(),
    }
}

fn explain(command: &str, error: io::Error) -> StartError {
    match (error.kind(), command.split_once(' ')) {
        (io::ErrorKind::NotFound, Some((first, _))) if !first.contains('/') => {
            StartError::ArgumentsInCommand(first.to_owned())
        }
        (io::ErrorKind::NotFound, _) => StartError::NotFound(command.to_owned()),
        (io::ErrorKind::PermissionDenied, _) => StartError::NotExecutable(command.to_owned()),
        _ => StartError::Other(command.to_owned(), error),
    }
}
