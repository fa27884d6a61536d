//! `version` and `runtime check`.

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::{Args, Subcommand};
use serde_json::json;
use tollhouse_config::Runtime;
use tollhouse_runtime::{Engine, check_sandbox};

use crate::cli::{Format, Listing};
use crate::terminal;

#[derive(Args)]
pub(crate) struct VersionArguments {
    #[command(flatten)]
    listing: Listing,
    #[arg(long, hide = true)]
    json: bool,
}

#[derive(Subcommand)]
pub(crate) enum RuntimeCommand {
    /// Try the container engine and the sandbox; it fails if neither works, or a socket that you named does not
    Check {
        /// How long to wait for them
        #[arg(long, value_name = "SECONDS", default_value_t = 30)]
        timeout: u64,
        #[command(flatten)]
        listing: Listing,
    },
}

pub(crate) fn version(arguments: &VersionArguments) -> Result<ExitCode> {
    let (version, platform) =
        (env!("CARGO_PKG_VERSION"), format!("{}/{}", std::env::consts::OS, std::env::consts::ARCH));
    let format = if arguments.json { Format::Json } else { arguments.listing.format };
    terminal::print_listing(format, &json!({"version": version, "platform": platform}), || {
        format!("tollhouse {version} ({platform})")
    })?;
    Ok(ExitCode::SUCCESS)
}

pub(crate) fn check_runtimes(
    RuntimeCommand::Check { timeout, listing }: &RuntimeCommand,
) -> Result<ExitCode> {
    let (engine, sandbox) = super::block_on(async {
        let both = async { tokio::join!(Engine::find(Runtime::Auto), check_sandbox()) };
        tokio::time::timeout(Duration::from_secs(*timeout), both)
            .await
            .context("there was no answer within `--timeout`")
    })?;
    let found = [
        ("container", engine.map(|engine| format!("{} at {}", engine.name, engine.socket.display()))),
        ("sandbox", sandbox.map(|()| "namespaces, Landlock and seccomp".to_owned())),
    ];
    let rows = found
        .clone()
        .map(|(name, outcome)| (name, outcome.is_ok(), outcome.unwrap_or_else(|error| error.to_string())));
    let data = rows
        .iter()
        .map(|(name, works, detail)| json!({"runtime": name, "works": works, "detail": detail}))
        .collect();
    let cells = rows.iter().map(|(name, works, detail)| {
        [(*name).to_owned(), if *works { "yes" } else { "no" }.to_owned(), detail.clone()]
    });
    terminal::print_listing(listing.format, &data, || {
        terminal::table(["RUNTIME", "WORKS", "DETAIL"], cells)
    })?;
    match found {
        [(_, Err(error)), (_, sandbox)] if sandbox.is_err() || Engine::is_named() => bail!(error),
        _ => Ok(ExitCode::SUCCESS),
    }
}
