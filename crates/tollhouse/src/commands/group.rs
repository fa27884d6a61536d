//! `group create`, `list` and `rm`.

use std::process::ExitCode;

use anyhow::Result;
use clap::Subcommand;
use serde_json::json;
use tollhouse_workloads::DEFAULT_GROUP;

use crate::cli::Listing;
use crate::{home, terminal};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Make a group
    Create { name: String },
    /// List the groups
    #[command(alias = "ls")]
    List(Listing),
    /// Remove a group, and move its workloads to `default`
    Rm {
        name: String,
        /// Remove its workloads instead
        #[arg(long)]
        with_workloads: bool,
    },
}

pub(crate) fn run(command: Command) -> Result<ExitCode> {
    let store = home::workloads()?;
    match command {
        Command::Create { name } => store.add_group(&name)?,
        Command::List(Listing { format }) => {
            let (groups, workloads) = (store.groups()?, store.all()?.0);
            let members = |group: &str| {
                workloads
                    .iter()
                    .filter(|one| one.config.group() == group)
                    .map(|one| one.config.name())
                    .collect::<Vec<_>>()
            };
            let data = groups.iter().map(|(name, clients)| json!({"name": name, "workloads": members(name), "registered_clients": clients})).collect();
            let rows = groups.iter().map(|(name, clients)| {
                [name.clone(), members(name).join(", "), Vec::from_iter(clients.clone()).join(", ")]
            });
            terminal::print_listing(format, &data, || {
                terminal::table(["NAME", "WORKLOADS", "CLIENTS"], rows)
            })?;
        }
        Command::Rm { name, with_workloads } => {
            if with_workloads && name != DEFAULT_GROUP {
                store
                    .members(&name)?
                    .iter()
                    .try_for_each(|member| super::workload::remove(&store, &member.config.name()))?;
            }
            store.remove_group(&name)?;
            home::tell_clients(&store)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}
