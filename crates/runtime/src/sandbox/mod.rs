//! The sandbox: namespaces, Landlock and seccomp, with no privilege and no other program.
//!
//! The gateway starts `outer`, which makes the namespaces and is the relay. That starts `init`, the first process
//! inside, which builds the file system from a `plan`, confines itself, and starts the server.

mod confine;
mod filesystem;
mod indexes;
pub(crate) mod init;
mod install;
mod launch;
pub(crate) mod outer;
mod plan;
mod view;

use std::path::PathBuf;
use std::sync::Arc;

use tollhouse_config::Permissions;

use self::install::Installed;
use self::launch::launch;
use self::plan::{APP, Plan};
use self::view::View;
use crate::egress::{Gate, Policy};
use crate::error::{Result, fail};
use crate::mounts::Mounts;
use crate::program::blocking;
use crate::{Process, Processes, Program, Recipe, process};

#[derive(Clone)]
pub(crate) struct Prepared {
    view: View,
    command: Vec<String>,
    package: Option<Arc<Installed>>,
}

/// Starts one, to see whether this machine lets it be made.
pub async fn check() -> Result<()> {
    let (mut view, mounts, processes) = (View::default(), Mounts::default(), Processes::default());
    let command = vec![view.add_program("true".as_ref(), None, &mounts)?];
    let gate = Gate::new(Policy::new(&Permissions::default(), [].into_iter()), Vec::new(), Arc::new(drop));
    let started = launch(&processes, &Plan::new(command, Vec::new(), &view, mounts, true)?, Some(&gate), ())
        .await
        .map(drop);
    processes.shutdown().await;
    started
}

pub(crate) async fn prepare(
    program: &Arc<Program>,
    recipe: Option<Recipe>,
    is_fresh: bool,
) -> Result<Prepared> {
    if let Some(network) =
        program.permissions.network.as_deref().filter(|name| !matches!(*name, "host" | "bridge"))
    {
        fail!(
            "the network `{network}` is a container engine's, and this server runs in the sandbox; use a container"
        );
    }
    let args = &program.server.args;
    if let Some(recipe) = recipe {
        let (package, view, start) = install::install(program, &recipe, is_fresh).await?;
        return Ok(Prepared {
            view,
            command: [&[start], &args[recipe.consumed..]].concat(),
            package: Some(Arc::new(package)),
        });
    }
    let program = program.clone();
    blocking(move || {
        let (server, mounts, mut view) =
            (&program.server, Mounts::of(&program.permissions)?, View::default());
        let name = process::program(server.command.as_deref().unwrap_or_default(), server);
        let start =
            view.add_program(&name, server.env.get("PATH").map(tollhouse_config::Secret::expose), &mounts)?;
        view.add_script(&start, &server.args, server.cwd.as_deref(), &mounts);
        Ok(Prepared { view, command: [&[start], &server.args[..]].concat(), package: None })
    })
    .await
}

pub(crate) async fn start(program: &Arc<Program>, prepared: &Prepared) -> Result<Process> {
    // No engine's bridge is at hand, so the gate stands in for one and lets any host be reached.
    let gate = Some(&program.gate).filter(|_| program.permissions.network.as_deref() != Some("host"));
    let (own, Prepared { view, command, package }) = (program.clone(), prepared.clone());
    let needed = package.iter().flat_map(|package| package.variables.clone());
    let (variables, is_isolated) =
        (needed.chain(program.variables(gate.map(Arc::as_ref))).collect(), gate.is_some());
    let plan = blocking(move || {
        let mut plan = Plan::new(command, variables, &view, Mounts::of(&own.permissions)?, is_isolated)?;
        if let Some(package) = package {
            plan.add_package(&package.folder, false)?;
        }
        plan.cwd = own.server.cwd.clone().unwrap_or_else(|| PathBuf::from(APP));
        Ok(plan)
    });
    launch(&program.processes, &plan.await?, gate, prepared.package.clone()).await
}
