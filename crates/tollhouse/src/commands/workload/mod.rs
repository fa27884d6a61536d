//! ToolHive's commands for workloads. A workload is the gateway with one server, kept as a RunConfig.

mod build;
mod creating;
mod embedding;
mod entry;
mod export;
mod flags;
mod identity_flags;
mod listing;
mod logs;
mod preview;
mod proxy;
mod remote;
mod serving;
mod starting;
mod stopping;

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::Result;
use clap::{Args, Subcommand};
use tollhouse_config::{Document, Environment, Inputs, Loaded, Report};
use tollhouse_runtime::Reporter;
use tollhouse_workloads::{RunConfig, Store, Workload};

pub(super) use self::remote::manner_of;
pub(super) use self::stopping::remove;
use crate::cli::wrong_usage;
use crate::{home, terminal};

/// By name.
type Secrets = BTreeMap<String, String>;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Run a server in isolation, or connect to a remote one, behind a proxy of its own
    Run(Box<creating::Arguments>),
    /// List the running workloads
    #[command(alias = "ls")]
    List(listing::ListArguments),
    /// Show one workload
    Status(listing::StatusArguments),
    /// Stop workloads, and keep their settings
    Stop(stopping::StopArguments),
    /// Start workloads that were stopped
    Start(starting::Arguments),
    /// Stop workloads if they are running, and start them
    Restart(starting::Arguments),
    /// Stop and forget workloads
    Rm(Selection),
    /// Print what a workload's server or proxy has written
    Logs(logs::Arguments),
    /// Write a workload's settings, for `run --from-config` or Kubernetes
    Export(export::Arguments),
    /// Build a package's image anew
    Build(build::Arguments),
    /// Put a proxy in front of a URL, or bridge stdio to a workload
    Proxy(Box<proxy::Arguments>),
}

#[derive(Args)]
#[group(required = true, multiple = false)]
pub(crate) struct Selection {
    /// The workloads
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// Every workload
    #[arg(short, long)]
    all: bool,
    /// Those of this group
    #[arg(short, long)]
    group: Option<String>,
}

pub(crate) fn run(command: Command, debug: bool) -> Result<ExitCode> {
    let store = &home::workloads()?;
    match command {
        Command::Run(arguments) => creating::run(store, *arguments, debug),
        Command::List(arguments) => listing::list(store, &arguments),
        Command::Status(arguments) => listing::status(store, &arguments),
        Command::Stop(arguments) => stopping::run(store, &arguments),
        Command::Start(arguments) => starting::run(store, &arguments, false, debug),
        Command::Restart(arguments) => starting::run(store, &arguments, true, debug),
        Command::Rm(selection) => selection.each(store, |name| remove(store, name)),
        Command::Logs(arguments) => logs::run(store, &arguments),
        Command::Export(arguments) => export::run(store, &arguments),
        Command::Build(arguments) => build::run(&arguments),
        Command::Proxy(arguments) => proxy::run(store, *arguments, debug),
    }
}

impl Selection {
    /// One that fails does not keep `work` from the others.
    fn each(&self, store: &Store, work: impl Fn(&str) -> Result<()>) -> Result<ExitCode> {
        let names = match &self.group {
            Some(group) => store.members(group)?.iter().map(|member| member.config.name()).collect(),
            None if self.all => store.names()?,
            None => self.names.clone(),
        };
        let failures =
            names.iter().filter(|name| work(name).inspect_err(terminal::print_error).is_err()).count();
        Ok(if failures == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}

/// Also gives the secrets that it took.
pub(super) fn load(workload: &Workload) -> Result<(Loaded, Secrets), Report> {
    load_in(&home::environment().in_folder(&workload.folder), &inputs_of(&workload.config))
}

fn load_in(environment: &Environment, inputs: &Inputs) -> Result<(Loaded, Secrets), Report> {
    let loaded = tollhouse_config::load_in(environment, inputs, &tollhouse_policy::diagnose)?;
    Ok((loaded, environment.secrets_used()))
}

fn inputs_of(config: &RunConfig) -> Inputs {
    Inputs { documents: vec![Document::new("the workload's settings", &config.0)], ..Inputs::default() }
}

/// For work that is done before there is a proxy.
fn reporter() -> Reporter {
    Reporter {
        progress: Arc::new(terminal::print_progress),
        refusal: Arc::new(|refusal| terminal::print_warning(&refusal.to_string())),
    }
}

/// The values of a flag that is written `NAME=VALUE`. A fault quotes none of them.
fn pairs(flag: &str, given: &[String]) -> Result<serde_json::Map<String, serde_json::Value>> {
    let pair = |text: &String| {
        text.split_once('=')
            .filter(|(name, _)| !name.is_empty())
            .map(|(name, value)| (name.to_owned(), value.into()))
    };
    given
        .iter()
        .map(pair)
        .collect::<Option<_>>()
        .ok_or_else(|| wrong_usage(&format!("write `--{flag}` as `NAME=VALUE`")))
}
