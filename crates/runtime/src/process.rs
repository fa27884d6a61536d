use std::io;
use std::path::PathBuf;
use std::process::{ExitStatus, Stdio};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::process::{Child, Command};
use tokio::sync::watch;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;
use tollhouse_config::Server;

use crate::error::{Result, fail};
use crate::{Error, Route, environment, tree};

/// All the processes and containers of one gateway.
#[derive(Debug, Clone, Default)]
pub struct Processes {
    pub(crate) keepers: TaskTracker,
    pub(crate) stopping: CancellationToken,
}

pub struct Process {
    pub stdin: Box<dyn AsyncWrite + Send + Unpin>,
    pub stdout: Box<dyn AsyncRead + Send + Unpin>,
    pub stderr: Box<dyn AsyncRead + Send + Unpin>,
    pub route: Route,
    pub running: Running,
}

/// Dropping it ends the process and everything that it started.
pub struct Running {
    exit: watch::Receiver<Option<ExitStatus>>,
    stop: DropGuard,
}

/// The other side of a [`Running`], for the task that ends the process.
pub(crate) struct Keeper {
    pub(crate) stop: CancellationToken,
    pub(crate) exited: watch::Sender<Option<ExitStatus>>,
    /// So that a shutdown also waits for a process that is being started.
    _counted: TaskTrackerToken,
}

impl Processes {
    /// Ends every process, and waits until they are gone.
    pub async fn shutdown(&self) {
        self.stopping.cancel();
        self.keepers.close();
        self.keepers.wait().await;
    }

    pub(crate) fn enter(&self) -> Result<(Keeper, Running)> {
        let counted = self.keepers.token();
        if self.stopping.is_cancelled() {
            fail!("it was not started, since the gateway is stopping");
        }
        let (stop, (exited, exit)) = (self.stopping.child_token(), watch::channel(None));
        Ok((
            Keeper { stop: stop.clone(), exited, _counted: counted },
            Running { exit, stop: stop.drop_guard() },
        ))
    }

    /// Starts a server that is not isolated.
    pub(crate) fn spawn(&self, server: &Server) -> Result<Process> {
        let (keeper, running) = self.enter()?;
        let name = server.command.as_deref().unwrap_or_default();
        let mut command = Command::new(program(name, server));
        let declared = server.env.iter().map(|(name, value)| (name, value.expose()));
        command.args(&server.args).env_clear().envs(environment::inherited()).envs(declared);
        if let Some(cwd) = &server.cwd {
            command.current_dir(cwd);
        }
        let mut child = in_own_group(&mut command)
            .stdin(Stdio::piped())
            .spawn()
            .map_err(|error| explain(name, &error))?;
        let stdin = child.stdin.take();
        keeper.keep(child, stdin, Route::None, running, ())
    }
}

impl Keeper {
    /// `held` is dropped when nothing of `child` is left.
    pub(crate) fn keep(
        self,
        mut child: Child,
        stdin: Option<impl AsyncWrite + Send + Unpin + 'static>,
        route: Route,
        running: Running,
        held: impl Send + 'static,
    ) -> Result<Process> {
        let pipes = (stdin, child.stdout.take(), child.stderr.take());
        tokio::spawn(async move {
            tree::keep(child, &self.stop, &self.exited).await;
            drop((held, self));
        });
        let (Some(stdin), Some(stdout), Some(stderr)) = pipes else { fail!("its pipes were not opened") };
        Ok(Process {
            stdin: Box::new(stdin),
            stdout: Box::new(stdout),
            stderr: Box::new(stderr),
            route,
            running,
        })
    }
}

impl Running {
    pub(crate) fn stop_after(&self, cause: impl Future<Output = ()> + Send + 'static) {
        let stop = self.stop.token().clone();
        tokio::spawn(async move {
            stop.run_until_cancelled(cause).await;
            stop.cancel();
        });
    }

    pub async fn exited(&mut self) -> Option<ExitStatus> {
        self.exit.wait_for(Option::is_some).await.ok().and_then(|status| *status)
    }
}

/// A group of its own lets one signal reach `npx`, its shell and the server alike.
pub(crate) fn in_own_group(command: &mut Command) -> &mut Command {
    command.process_group(0).stdout(Stdio::piped()).stderr(Stdio::piped())
}

/// A path such as `./server` starts from the server's folder, on every platform.
pub(crate) fn program(name: &str, server: &Server) -> PathBuf {
    match &server.cwd {
        Some(cwd) if name.contains('/') => cwd.join(name),
        _ => name.into(),
    }
}

pub(crate) fn explain(command: &str, error: &io::Error) -> Error {
    Error(match (error.kind(), command.split_once(' ')) {
        (io::ErrorKind::NotFound, Some((first, _))) if !first.contains('/') => {
            format!(
                "`command` must be the program alone, and no program has that name; move what follows `{first}` to `args`"
            )
        }
        (io::ErrorKind::NotFound, _) => {
            format!("the program `{command}` was not found; install it, or give its full path in `command`")
        }
        (io::ErrorKind::PermissionDenied, _) => {
            format!("`{command}` is not executable; check its permissions")
        }
        _ => format!("`{command}` could not be started: {error}"),
    })
}
