//! `stop` and `rm`.

use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use tollhouse_runtime::Engine;
use tollhouse_workloads::{Error, Status, Store, Workload};

use super::{Selection, load, remote};
use crate::commands::{block_on, login};
use crate::{home, terminal};

pub(super) const PATIENCE: Duration = Duration::from_secs(30);
pub(super) const OWNER_LABEL: &str = "tollhouse-workload";

#[derive(Args)]
pub(crate) struct StopArguments {
    #[command(flatten)]
    selection: Selection,
    /// How long calls in flight may take
    #[arg(long, value_name = "SECONDS", default_value_t = PATIENCE.as_secs())]
    timeout: u64,
}

pub(super) fn run(store: &Store, arguments: &StopArguments) -> Result<ExitCode> {
    arguments.selection.each(store, |name| {
        let _turn = store.take_turn(name)?;
        halt(store, name, Duration::from_secs(arguments.timeout))?;
        terminal::print_message(&format!("{name} is stopped."));
        Ok(())
    })
}

pub(in crate::commands) fn remove(store: &Store, name: &str) -> Result<()> {
    let _turn = store.take_turn(name)?;
    discard(store, name)?;
    terminal::print_message(&format!("{name} is removed."));
    Ok(())
}

/// Ends the proxy, and removes what one that died has left. The caller has the turn.
pub(super) fn halt(store: &Store, name: &str, patience: Duration) -> Result<()> {
    let workload = store.get(name)?;
    store.update(name, |workload| workload.set_status(Status::Stopping, ""))?;
    store.end_proxy(name, patience)?;
    store.update(name, |workload| workload.set_status(Status::Stopped, ""))?;
    if let Some(socket) = &workload.engine {
        let label = format!("{OWNER_LABEL}={}", owner(name)?);
        // An engine that is not running has no running containers, and removes ours as it starts.
        block_on(async {
            if let Ok(engine) = Engine::connect("", socket).await {
                Ok(engine.sweep(&label).await?)
            } else {
                Ok(())
            }
        })?;
    }
    home::tell_clients(store).map(drop)
}

/// The caller has the turn.
pub(super) fn discard(store: &Store, name: &str) -> Result<()> {
    match store.get(name) {
        Err(Error::Damaged(_)) => store.end_proxy(name, PATIENCE)?,
        workload => {
            let workload = workload?;
            halt(store, name, PATIENCE)?;
            let loaded =
                workload.config.remote().and_then(|_| load(&workload).ok()).map(|(loaded, _)| loaded.config);
            if let Some(loaded) = loaded.filter(remote::uses_oauth) {
                block_on(login::sign_out(&loaded, name))?;
            }
            forget_secrets(&workload);
        }
    }
    store.remove(name)?;
    home::tell_clients(store).map(drop)
}

pub(super) fn forget_secrets(workload: &Workload) {
    for name in &workload.own_secrets {
        if let Err(fault) = home::delete_secret(name) {
            terminal::print_warning(&format!("the secret `{name}` was not deleted: {fault}"));
        }
    }
}

/// Tells a workload's containers from those of its namesake in another state folder.
pub(super) fn owner(name: &str) -> Result<String> {
    Ok(home::folder()?.join(name).display().to_string())
}
