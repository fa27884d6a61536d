//! A workload's proxy.

use std::convert::Infallible;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, bail};
use tollhouse_config::Environment;
use tollhouse_gateway::Gateway;
use tollhouse_upstream::Health;
use tollhouse_workloads::{Log, Status, Store};

use super::stopping::OWNER_LABEL;
use super::{Secrets, inputs_of, logs};
use crate::cli::Format;
use crate::commands::reload::Source;
use crate::commands::{block_on, serve};
use crate::{home, logging};

const STARTING_LOOK: Duration = Duration::from_millis(10);
const RUNNING_LOOK: Duration = Duration::from_millis(500);

pub(super) fn run_detached(store: &Store, name: &str, debug: bool) -> Result<ExitCode> {
    // Closing the terminal must not end it.
    rustix::process::setsid()?;
    let (line, mut given) = (UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?), String::new());
    io::stdin().read_line(&mut given)?;
    // Whoever started it may have gone.
    let tell = |fault: Option<String>| drop(writeln!(&line, "{}", serde_json::json!(fault)));
    let served = serve(store, name, serde_json::from_str(&given)?, debug, &mut || {
        tell(None);
        Ok(())
    });
    served.inspect_err(|error| tell(Some(format!("{error:#}")))).map(|()| ExitCode::SUCCESS)
}

/// `announce` is called once the server answers.
pub(super) fn serve(
    store: &Store,
    name: &str,
    secrets: Secrets,
    debug: bool,
    announce: &mut dyn FnMut() -> Result<()>,
) -> Result<()> {
    let _claim = store.claim(name)?;
    let mut workload = store.get(name)?;
    logging::start(logging::Options::plain(debug), Some(store.open_log(name, Log::Server)?))?;
    if workload.config.remote().is_none() {
        let labels = &mut workload.config.0["container_labels"];
        labels[OWNER_LABEL] = super::stopping::owner(name)?.into();
    }
    let inputs = inputs_of(&workload.config);
    let environment = move || {
        let secrets = secrets.clone();
        let find = move |name: &str| {
            secrets
                .get(name)
                .cloned()
                .ok_or_else(|| format!("secret `{name}` is not set; restart the workload"))
        };
        Environment::of_process().in_folder(&workload.folder).with_secrets(find)
    };
    let mut source = Source::new(inputs, Format::Text, true, Box::new(environment));
    let outcome = block_on(serve::serve(&mut source, false, None, async |gateway: &Gateway, _| {
        watch(store, name, gateway, announce).await
    }));
    store.update(name, |workload| match &outcome {
        Ok(()) => workload.set_status(Status::Stopped, ""),
        Err(error) => workload.set_status(Status::Error, &format!("{error:#}")),
    })?;
    home::tell_clients(store)?;
    outcome
}

/// Returns only if the server does not start.
async fn watch(
    store: &Store,
    name: &str,
    gateway: &Gateway,
    announce: &mut dyn FnMut() -> Result<()>,
) -> Result<Infallible> {
    let look = || {
        let status = gateway.servers().pop().map(|server| server.status).unwrap_or_default();
        let own = match status.health {
            Health::Unknown => Status::Starting,
            Health::Healthy | Health::Degraded => Status::Running,
            Health::Unhealthy => Status::Unhealthy,
            Health::Unauthenticated => Status::Unauthenticated,
        };
        (own, status.down_cause().unwrap_or_default().to_owned())
    };
    let mut known = loop {
        match look() {
            (Status::Starting, _) => tokio::time::sleep(STARTING_LOOK).await,
            up @ (Status::Running, _) => break up,
            (_, cause) => bail!(cause),
        }
    };
    store.update(name, |workload| workload.set_status(Status::Running, ""))?;
    home::tell_clients(store)?;
    announce()?;
    loop {
        tokio::time::sleep(RUNNING_LOOK).await;
        logs::rotate(store, name);
        let now = look();
        let note = |workload: &mut tollhouse_workloads::Workload| {
            if workload.status != Status::Stopping {
                workload.set_status(now.0, &now.1);
            }
        };
        if now != known && store.update(name, note).is_ok() {
            known = now;
        }
    }
}
