//! `secret`: a value is only ever read from stdin or a prompt.

use std::io::{self, IsTerminal, Read};
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use clap::Subcommand;
use serde_json::json;
use tollhouse_secrets::{Provider, Reset, SYSTEM_PREFIX};

use crate::cli::{Listing, wrong_usage};
use crate::{home, terminal};

/// More than the store takes, so that it is the store that says so.
const LONGEST_VALUE: u64 = 5 << 20;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Store a secret, which is read from stdin or asked for
    Set {
        name: String,
        #[arg(hide = true, allow_hyphen_values = true)]
        misplaced: Vec<String>,
    },
    /// Print a secret
    Get { name: String },
    /// List the secrets' names
    #[command(alias = "ls")]
    List {
        /// List those that Tollhouse keeps for itself
        #[arg(long)]
        system: bool,
        #[command(flatten)]
        listing: Listing,
    },
    /// Delete a secret
    Delete {
        name: String,
        /// It is one that Tollhouse keeps for itself
        #[arg(long)]
        system: bool,
    },
    /// Choose where secrets come from, or print that
    Provider {
        /// `encrypted`, `1password` or `environment`
        name: Option<Provider>,
    },
    /// Choose where secrets come from, by a question
    Setup,
    /// Replace the store's key in the OS keyring
    ResetKeyring,
}

pub(crate) fn run(command: Command) -> Result<ExitCode> {
    let secrets = home::secrets()?;
    match command {
        Command::Set { misplaced, .. } if !misplaced.is_empty() => {
            return Err(wrong_usage(
                "a value on the command line can be read by others; pipe it in, or type it when asked",
            ));
        }
        Command::Set { name, .. } => secrets.set(&name, &read_value()?)?,
        Command::Get { name } => terminal::print(&(home::secret(&name)? + "\n"))?,
        Command::List { system, listing } => {
            let mut names = secrets.list(system)?;
            names.extend(
                home::spare_secrets(false)?.map(|spare| spare.list(system)).transpose()?.unwrap_or_default(),
            );
            let data = names.iter().map(|name| json!({"key": name})).collect();
            terminal::print_listing(listing.format, &data, || {
                terminal::table(["NAME"], names.iter().map(|name| [name.clone()]))
            })?;
        }
        Command::Delete { name, system } if system != name.starts_with(SYSTEM_PREFIX) => {
            bail!("`--system` is for the secrets whose names start with `{SYSTEM_PREFIX}`, and they need it")
        }
        Command::Delete { name, .. } => home::delete_secret(&name)?,
        Command::Provider { name: Some(provider) } => secrets.set_provider(provider)?,
        Command::Provider { name: None } => terminal::print(&secrets.provider()?.to_string())?,
        Command::Setup => {
            let answer = terminal::ask(
                "Where do secrets come from: encrypted, 1password or environment? [encrypted]",
                "`tollhouse secret provider NAME`",
            )?;
            secrets.set_provider(if answer.is_empty() { Provider::Encrypted } else { answer.parse()? })?;
        }
        Command::ResetKeyring => terminal::print_message(&match secrets.reset_keyring()? {
            Reset::NotInKeyring => "The keyring holds no key for the secrets.".to_owned(),
            Reset::Rekeyed => "The secrets have a new key.".to_owned(),
            Reset::SetAside(path) => {
                format!("The key was lost, so the secrets were moved to {}.", path.display())
            }
        }),
    }
    Ok(ExitCode::SUCCESS)
}

fn read_value() -> Result<String> {
    if io::stdin().is_terminal() {
        return Ok(rpassword::prompt_password("Value (not shown): ")?);
    }
    let mut value = String::new();
    io::stdin().take(LONGEST_VALUE).read_to_string(&mut value).context("the value must be UTF-8 text")?;
    // The line ending that `echo` adds is not part of it.
    Ok(value.strip_suffix("\r\n").or(value.strip_suffix('\n')).unwrap_or(&value).to_owned())
}
