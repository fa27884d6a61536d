//! `client`: which apps are told of the workloads of which groups.

use std::process::ExitCode;

use anyhow::{Result, bail};
use clap::Subcommand;
use serde_json::json;
use tollhouse_clients::{CLIENTS, Client};
use tollhouse_workloads::DEFAULT_GROUP;

use crate::cli::Listing;
use crate::{home, terminal};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Keep a client's list of servers in step with the running workloads
    Register {
        /// Its id, as `client status` shows it
        #[arg(value_parser = find)]
        client: &'static Client,
        /// The groups whose workloads it gets
        #[arg(long, value_delimiter = ',', default_value = DEFAULT_GROUP)]
        group: Vec<String>,
    },
    /// Take the workloads out of a client's list, and keep them out
    Remove {
        #[arg(value_parser = find)]
        client: &'static Client,
        /// Only those of these groups
        #[arg(long, value_delimiter = ',')]
        group: Vec<String>,
    },
    /// List every client, and whether it is installed and registered
    Status(Listing),
    /// List the registered clients
    ListRegistered(Listing),
    /// Register installed clients, by a question
    Setup,
}

pub(crate) fn run(command: &Command) -> Result<ExitCode> {
    let (store, folders) = (home::workloads()?, home::client_folders()?);
    let groups = store.groups()?;
    let groups_of = |client: &Client| {
        groups
            .iter()
            .filter(|(_, ids)| ids.contains(client.id))
            .map(|(name, _)| name.as_str())
            .collect::<Vec<_>>()
    };
    match command {
        Command::Register { client, group } => {
            store.register(client, group, &folders)?;
            terminal::print_message(&format!(
                "{} gets the workloads of: {}.",
                client.title,
                group.join(", ")
            ));
        }
        Command::Remove { client, group } => store.unregister(client, group)?,
        Command::Status(listing) | Command::ListRegistered(listing) => {
            let shown = CLIENTS
                .iter()
                .filter(|client| matches!(command, Command::Status(_)) || !groups_of(client).is_empty());
            let data = shown.clone().map(|client| {
                json!({"client_type": client.id, "installed": client.is_installed(&folders), "registered": !groups_of(client).is_empty(), "groups": groups_of(client), "file": client.file(&folders)})
            });
            let word = |is_so| if is_so { "yes" } else { "no" }.to_owned();
            let rows = shown.map(|client| {
                [
                    client.id.to_owned(),
                    word(client.is_installed(&folders)),
                    word(!groups_of(client).is_empty()),
                    groups_of(client).join(", "),
                ]
            });
            terminal::print_listing(listing.format, &data.collect(), || {
                terminal::table(["CLIENT", "INSTALLED", "REGISTERED", "GROUPS"], rows)
            })?;
            return Ok(ExitCode::SUCCESS);
        }
        Command::Setup => {
            let found: Vec<_> = CLIENTS
                .iter()
                .filter(|client| client.is_installed(&folders) && groups_of(client).is_empty())
                .map(|client| client.id)
                .collect();
            if found.is_empty() {
                bail!(
                    "no client was found that is not registered yet; `tollhouse client register ID` takes one that is not installed"
                );
            }
            let answer = terminal::ask(
                &format!("Found: {}. Which shall be registered? [all]", found.join(", ")),
                "`tollhouse client register ID`",
            )?;
            let chosen = if matches!(&*answer, "" | "all") {
                found
            } else {
                answer.split([',', ' ']).filter(|id| !id.is_empty()).collect()
            };
            for client in chosen.into_iter().map(find).collect::<Result<Vec<_>>>()? {
                store.register(client, &[DEFAULT_GROUP.to_owned()], &folders)?;
            }
        }
    }
    Ok(if home::tell_clients(&store)? { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn find(id: &str) -> Result<&'static Client> {
    let known = || CLIENTS.iter().map(|client| client.id).collect::<Vec<_>>().join(", ");
    Client::find(id).ok_or_else(|| anyhow::anyhow!("there is no client `{id}`; the clients are: {}", known()))
}
