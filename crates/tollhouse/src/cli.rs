//! The commands and their flags.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueEnum};

use crate::commands::{
    audit, client, files, group, hook, init, login, mcp, policy, registry, secret, serve, system, vmcp,
    workload,
};

/// An MCP gateway: many servers at one endpoint, and every call decided by your rules.
#[derive(Parser)]
#[command(name = "tollhouse", version, max_term_width = 110)]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub(crate) command: Command,
    /// Log more, with what servers write to stderr
    #[arg(long, global = true, display_order = 900)]
    pub(crate) debug: bool,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Run the gateway
    Serve(Box<serve::Arguments>),
    /// Write a first tollhouse.yaml from the servers in this machine's client apps
    Init(init::Arguments),
    /// Validate a configuration and report every fault, without starting anything
    Check(files::CheckArguments),
    /// Print a client's or ToolHive's file as a tollhouse.yaml
    Convert {
        /// The file to convert
        file: PathBuf,
    },
    /// Print the JSON Schema of tollhouse.yaml
    Schema,
    /// Try any MCP endpoint as a client
    #[command(subcommand)]
    Mcp(mcp::Command),
    /// Sign in to a remote server with OAuth
    Login(login::Arguments),
    /// Read and verify the audit log
    #[command(subcommand)]
    Audit(audit::Command),
    /// Try message policies on examples, and see their violations
    #[command(subcommand)]
    Policy(policy::Command),
    /// Try a hook
    #[command(subcommand)]
    Hook(hook::Command),
    #[command(flatten)]
    Workload(Box<workload::Command>),
    /// Find servers in the registry's sources
    Search(registry::SearchArguments),
    /// List servers, manage sources, and check catalogs
    #[command(subcommand)]
    Registry(registry::Command),
    /// Set the registry, as in ToolHive
    #[command(subcommand)]
    Config(registry::ConfigCommand),
    /// Sort workloads into groups
    #[command(subcommand)]
    Group(group::Command),
    /// Serve a group of workloads at one endpoint, as ToolHive's `vmcp` does
    #[command(subcommand)]
    Vmcp(vmcp::Command),
    /// Keep secrets for servers
    #[command(subcommand)]
    Secret(secret::Command),
    /// Tell client apps of running workloads
    #[command(subcommand)]
    Client(client::Command),
    /// See what can run isolated servers here
    #[command(subcommand)]
    Runtime(system::RuntimeCommand),
    /// Print the version
    Version(system::VersionArguments),
    #[command(hide = true, aliases = ["tui", "skill", "ai-plugin", "inspector", "llm"], disable_help_flag = true)]
    Upgrade(Ignored),
}

/// The arguments of a command that this version does not have.
#[derive(Args)]
pub(crate) struct Ignored {
    #[arg(trailing_var_arg = true, allow_hyphen_values = true, hide = true)]
    _words: Vec<String>,
}

#[derive(Args)]
pub(crate) struct Listing {
    /// `json` prints data
    #[arg(long, value_enum, default_value_t)]
    pub(crate) format: Format,
}

/// For what ToolHive has and this version does not.
pub(crate) fn out_for_now(what: &str) -> anyhow::Error {
    anyhow::anyhow!(
        "{what} is not available in this version; docs/migrating.md lists what is out for now, and what to use instead"
    )
}

/// It exits with 2.
pub(crate) fn wrong_usage(message: &str) -> anyhow::Error {
    clap::Error::raw(clap::error::ErrorKind::ValueValidation, format!("{message}\n")).into()
}

/// Lets a switch be written `--flag=false` too, as in ToolHive.
pub(crate) fn switch_with_value(argument: clap::Arg) -> clap::Arg {
    if matches!(argument.get_action(), clap::ArgAction::SetTrue) && argument.get_short().is_none() {
        argument.num_args(0..=1).require_equals(true).value_name("BOOL").hide_possible_values(true)
    } else {
        argument
    }
}

pub(crate) fn parse_duration(text: &str) -> Result<std::time::Duration, &'static str> {
    tollhouse_config::parse_duration(text).ok_or("write a duration such as `30s` or `2h`")
}

#[derive(Args)]
pub(crate) struct ConfigFiles {
    /// A tollhouse.yaml, a client's file or a ToolHive vMCP file; later ones override earlier ones by key
    #[arg(short = 'c', long = "config", value_name = "FILE", default_value = "tollhouse.yaml")]
    pub(crate) files: Vec<PathBuf>,
    /// A ToolHive authorization file, to be used as the policy
    #[arg(long, value_name = "FILE")]
    pub(crate) authz_config: Option<PathBuf>,
    /// A ToolHive webhook file, whose hooks come after those of the configuration; several are merged by name
    #[arg(long, value_name = "FILE")]
    pub(crate) webhook_config: Vec<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq, Default, ValueEnum)]
pub(crate) enum Format {
    #[default]
    Text,
    Json,
}
