//! `registry`, `search` and `config`: catalogs of servers, as a user of this machine has them.

mod consent;
mod files;
mod hosting;
mod library;
mod listing;
mod lookup;
mod sources;

use std::process::ExitCode;

use anyhow::Result;
use clap::Subcommand;

pub(super) use self::consent::{Found, count_run};
pub(super) use self::hosting::Hosting;
pub(super) use self::library::Library;
pub(crate) use self::listing::{SearchArguments, search};
pub(crate) use self::lookup::resolve;
pub(crate) use self::sources::{ConfigCommand, configure};
use crate::cli::{Ignored, Listing, out_for_now};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// List the servers of every source
    #[command(alias = "ls")]
    List(listing::ListArguments),
    /// Show one server, and what it asks for
    Info(listing::InfoArguments),
    /// Add a source: a file, the URL of one or of a registry, or a git repository
    Add(sources::AddArguments),
    /// Remove a source
    #[command(alias = "rm")]
    Remove {
        /// Its name
        name: String,
    },
    /// List the sources, in the order in which a name is looked up
    Sources(Listing),
    /// Write a catalog of any format in ToolHive's upstream one
    Convert(files::ConvertArguments),
    /// Check a catalog or a server.json, and report every fault with its place
    Validate(files::ValidateArguments),
    #[command(hide = true, alias = "logout")]
    Login(Ignored),
}

pub(crate) fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::List(arguments) => listing::list(&arguments)?,
        Command::Info(arguments) => listing::info(&arguments)?,
        Command::Add(arguments) => sources::add(&arguments)?,
        Command::Remove { name } => sources::remove(&name)?,
        Command::Sources(listing) => sources::list(listing.format)?,
        Command::Convert(arguments) => return files::convert(&arguments),
        Command::Validate(arguments) => return files::validate(&arguments),
        Command::Login(_) => return Err(out_for_now("signing in to a registry by OAuth")),
    }
    Ok(ExitCode::SUCCESS)
}

/// For a caller that may be on a runtime's thread already.
fn wait_for<T: Send, Work: Future<Output = Result<T>>>(work: impl FnOnce() -> Work + Send) -> Result<T> {
    let done = std::thread::scope(|scope| scope.spawn(|| super::block_on(work())).join());
    done.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
