//! `start` and `restart`, and the start of a proxy in the background.

use std::io::{ErrorKind, Write};
use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow, bail};
use clap::Args;
use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, BufReader};
use tollhouse_config::Server;
use tollhouse_runtime::{Processes, Program, own_command};
use tollhouse_workloads::{Log, RunConfig, Store, Turn};

use super::{Secrets, Selection, load, logs, remote, reporter, serving, stopping};
use crate::cli::wrong_usage;
use crate::commands::block_on;
use crate::{home, terminal};

#[derive(Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    selection: Selection,
    /// Stay until it is stopped, and show the log
    #[arg(short, long)]
    foreground: bool,
    /// It is the proxy that another command has started
    #[arg(long, hide = true)]
    detached: bool,
}

pub(super) struct Launch<'a> {
    pub(super) secrets: Secrets,
    pub(super) foreground: bool,
    pub(super) debug: bool,
    /// It is given up once the workload runs.
    pub(super) turn: Turn,
    /// For when it never does.
    pub(super) undo: &'a dyn Fn() -> Result<()>,
}

pub(super) fn run(store: &Store, arguments: &Arguments, is_restart: bool, debug: bool) -> Result<ExitCode> {
    let Arguments { selection, foreground, detached } = arguments;
    match &selection.names[..] {
        [name] if *detached => return serving::run_detached(store, name, debug),
        [] | [_, _, ..] if *foreground => {
            return Err(wrong_usage("`--foreground` takes one workload, by its name"));
        }
        _ => {}
    }
    selection.each(store, |name| {
        let (turn, workload) = (store.take_turn(name)?, store.get(name)?);
        if workload.status == tollhouse_workloads::Status::Running && !is_restart && !foreground {
            terminal::print_message(&format!("{name} is already running."));
            return Ok(());
        }
        // What is running stays so if its settings no longer load.
        let (loaded, secrets) = load(&workload)?;
        let server = loaded.config.servers.get(name).context("there is no server")?;
        let engine = block_on(async {
            remote::sign_in_if_needed(&workload.config, &loaded.config).await?;
            prepare(name, server).await
        })?;
        stopping::halt(store, name, stopping::PATIENCE)?;
        check_port(&workload.config)?;
        store.update(name, |workload| workload.engine = engine)?;
        launch(store, name, Launch { secrets, foreground: *foreground, debug, turn, undo: &|| Ok(()) })
    })
}

/// Pulls, builds or installs with progress in view, and gives the socket of the engine.
pub(super) async fn prepare(name: &str, server: &Server) -> Result<Option<PathBuf>> {
    if !server.is_isolated() {
        return Ok(None);
    }
    let processes = Processes::default();
    let prepared = Program::new(name, server, &processes, reporter()).prepare(false).await;
    processes.shutdown().await;
    terminal::end_progress();
    Ok(prepared?.map(|engine| engine.socket))
}

pub(super) fn check_port(config: &RunConfig) -> Result<()> {
    let (host, port) = (config.host(), config.port());
    match TcpListener::bind((host, port)) {
        Err(error) if error.kind() == ErrorKind::AddrInUse => bail!(
            "port {port} is already in use; stop what is using it, or run the workload with another `--proxy-port`"
        ),
        bound => bound
            .map(drop)
            .with_context(|| format!("cannot listen on {host}:{port}; check `--host` and `--proxy-port`")),
    }
}

pub(super) fn launch(store: &Store, name: &str, launch: Launch) -> Result<()> {
    let Launch { secrets, foreground, debug, turn, undo } = launch;
    let mut turn = Some(turn);
    let mut announce = || {
        turn = None;
        let url = store.get(name)?.config.url();
        terminal::print_message(&format!("{name} is running."));
        Ok(terminal::print(&url)?)
    };
    let outcome = if foreground {
        serving::serve(store, name, secrets, debug, &mut announce)
    } else {
        detach(store, name, &secrets, debug).and_then(|()| home::tell_clients(store)).and_then(|_| announce())
    };
    outcome.map_err(|error| {
        if turn.is_none() {
            return error;
        }
        let said = logs::last_lines(store, name);
        if let Err(fault) = undo() {
            terminal::print_warning(&fault.to_string());
        }
        anyhow!(
            "cannot start `{name}`: {error:#}{}",
            if said.is_empty() { said } else { format!(". It said: {said}") }
        )
    })
}

/// The secrets go by a socket, which also brings back how the start went.
fn detach(store: &Store, name: &str, secrets: &Secrets, debug: bool) -> Result<()> {
    let ((mut line, theirs), log) = (UnixStream::pair()?, store.open_log(name, Log::Proxy)?);
    let mut command = own_command()?;
    command.args(["start", "--foreground", "--detached"]).args(debug.then_some("--debug")).args(["--", name]);
    command.env("TOLLHOUSE_HOME", home::folder()?).current_dir("/");
    let mut proxy = command.stdin(OwnedFd::from(theirs)).stdout(log.try_clone()?).stderr(log).spawn()?;
    drop(command);
    let _ = writeln!(line, "{}", serde_json::to_string(secrets)?);
    let verdict = block_on(async {
        line.set_nonblocking(true)?;
        let (mut line, mut verdict) =
            (BufReader::new(tokio::net::UnixStream::from_std(line)?), String::new());
        tokio::select! {
            _ = line.read_line(&mut verdict) => {}
            _ = tokio::signal::ctrl_c() => {
                kill_process(Pid::from_child(&proxy), Signal::INT)?;
                return Ok(r#""it was interrupted""#.to_owned());
            }
        }
        Ok(verdict)
    })?;
    match serde_json::from_str::<Option<String>>(&verdict) {
        Ok(None) => Ok(()),
        failed => {
            let status = proxy.wait()?;
            Err(anyhow!(failed.ok().flatten().unwrap_or(format!("its proxy ended ({status})"))))
        }
    }
}
