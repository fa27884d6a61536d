//! `init`: a first file, from the servers that client apps list.

use std::fs::OpenOptions;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use clap::Args;
use serde_json::{Map, Value, json};
use tollhouse_clients::{CLIENTS, Client};
use tollhouse_config::{Converted, Diagnostic, Document, Environment, Report, convert_document};

use crate::home;
use crate::terminal::{self, counted};

#[derive(Args)]
pub(crate) struct Arguments {
    /// The file to write; `-` is stdout
    #[arg(
        short,
        long,
        short_alias = 'c',
        alias = "config",
        value_name = "FILE",
        default_value = "tollhouse.yaml"
    )]
    output: PathBuf,
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
}

pub(crate) fn run(arguments: &Arguments) -> Result<ExitCode> {
    let (folders, store, path) = (home::client_folders()?, home::workloads()?, &arguments.output);
    if path.exists() && !arguments.force {
        bail!("{} exists; choose another file with `--output`, or replace it with `--force`", path.display());
    }
    let mut servers = Map::new();
    for client in CLIENTS {
        let found = client
            .servers(&folders)
            .inspect_err(|fault| terminal::print_warning(&format!("left out: {fault}")))
            .unwrap_or_default();
        let workloads = if found.is_empty() { Vec::new() } else { store.told_to(client)? };
        for (name, entry) in
            found.into_iter().filter(|(name, entry)| !workloads.contains(name) && !is_this_gateway(entry))
        {
            add(&mut servers, client, &name, entry);
        }
    }
    let yaml = if servers.is_empty() { "servers: {}\n".to_owned() } else { convert(&servers)?.yaml };
    if path == "-" {
        terminal::print(&yaml)?;
        return Ok(ExitCode::SUCCESS);
    }
    // Entries often hold keys.
    let file = OpenOptions::new()
        .write(true)
        .create(true)
        .truncate(true)
        .create_new(!arguments.force)
        .mode(0o600)
        .open(path);
    file.and_then(|mut file| file.write_all(yaml.as_bytes()))
        .with_context(|| format!("cannot write {}", path.display()))?;
    terminal::print_message(&format!(
        "Wrote {} with {}. Look it over, and then run `tollhouse serve`.",
        path.display(),
        counted(servers.len(), "server")
    ));
    Ok(ExitCode::SUCCESS)
}

/// Each is converted alone, so that one that cannot be carried over safely costs only itself.
fn add(servers: &mut Map<String, Value>, client: &Client, name: &str, entry: Value) {
    let alone = |entry: &Value| convert(&Map::from_iter([(name.to_owned(), entry.clone())]));
    let said = |report: &Report| report.iter().map(Diagnostic::message).collect::<Vec<_>>().join("; ");
    match alone(&entry) {
        Err(faults) => {
            terminal::print_warning(&format!("`{name}` of {} is left out: {}", client.title, said(&faults)))
        }
        Ok(new) if servers.values().any(|known| alone(known).is_ok_and(|known| known.yaml == new.yaml)) => {}
        Ok(new) => {
            if !new.warnings.is_empty() {
                terminal::print_warning(&format!("`{name}` of {}: {}", client.title, said(&new.warnings)));
            }
            servers.insert(
                if servers.contains_key(name) { format!("{name}-{}", client.id) } else { name.to_owned() },
                entry,
            );
        }
    }
}

fn convert(servers: &Map<String, Value>) -> Result<Converted, Report> {
    convert_document(
        &Environment::of_process(),
        &Document::new("the clients' files", &json!({"mcpServers": servers})),
    )
}

/// It would call itself without end.
fn is_this_gateway(entry: &Value) -> bool {
    let is_usual_address = |url: &str| {
        ["http://127.0.0.1:4483/", "http://localhost:4483/"].iter().any(|own| url.starts_with(own))
    };
    entry["url"].as_str().is_some_and(is_usual_address)
        || entry["command"].as_str().is_some_and(|command| command.rsplit('/').next() == Some("tollhouse"))
}
