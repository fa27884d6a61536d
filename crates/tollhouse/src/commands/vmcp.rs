//! ToolHive's `vmcp serve`, `init` and `validate`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow};
use clap::{Args, Subcommand};
use serde_json::json;
use tollhouse_config::{Document, Inputs, to_yaml};

use super::{files, observability_flags, serve};
use crate::cli::{ConfigFiles, Format, out_for_now, switch_with_value};
use crate::{home, logging, terminal};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Serve a vMCP file, or a group with none
    Serve(Box<Serve>),
    /// Write a first vMCP file for a group
    Init {
        #[arg(short, long)]
        group: String,
        /// The file to write, in place of stdout
        #[arg(short, long, short_alias = 'c', alias = "config", value_name = "FILE")]
        output: Option<PathBuf>,
    },
    /// Report every fault of a vMCP file
    Validate {
        #[arg(short, long, value_name = "FILE")]
        config: PathBuf,
    },
}

#[derive(Args)]
#[command(mut_args = switch_with_value)]
pub(crate) struct Serve {
    /// A vMCP file. Without `backends` it gets the workloads of its `groupRef`
    #[arg(short, long, value_name = "FILE", required_unless_present = "group")]
    config: Option<PathBuf>,
    /// The group to serve, with no file
    #[arg(long, conflicts_with = "config")]
    group: Option<String>,
    /// The address to listen on [default: 127.0.0.1]
    #[arg(long)]
    host: Option<String>,
    /// The port to listen on [default: 4483]
    #[arg(long)]
    port: Option<u16>,
    /// How long an unused session stays open
    #[arg(long, value_name = "DURATION", default_value = "30m", value_parser = crate::cli::parse_duration)]
    session_ttl: std::time::Duration,
    #[arg(long, hide = true, alias = "optimizer-embedding")]
    optimizer: bool,
    #[arg(long, hide = true, alias = "embedding-image")]
    embedding_model: Vec<String>,
    #[command(flatten)]
    log: logging::Options,
    #[command(flatten)]
    observability: observability_flags::Flags,
}

pub(crate) fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Serve(serve) if serve.optimizer || !serve.embedding_model.is_empty() => {
            Err(out_for_now("the optimizer"))
        }
        Command::Serve(serve) => {
            let Serve { config, group, host, port, session_ttl, log, observability, .. } = *serve;
            let limits = json!({"limits": {"session_idle": format!("{}ms", session_ttl.as_millis())}});
            let documents =
                Vec::from_iter((!session_ttl.is_zero()).then(|| Document::new("`--session-ttl`", &limits)));
            let inputs = Inputs {
                files: Vec::from_iter(config),
                documents,
                group,
                host,
                port,
                observability: observability.into(),
                ..Inputs::default()
            };
            serve::run_with(inputs, log, false, None)
        }
        Command::Validate { config } => files::check(files::CheckArguments {
            config: ConfigFiles::of(vec![config]),
            format: Format::Text,
        }),
        Command::Init { group, output } => {
            let members = home::members(&group).map_err(|cause| anyhow!(cause))?;
            let backends: Vec<_> = members
                .iter()
                .map(|member| json!({"name": member.name, "url": member.url, "transport": "streamable-http"}))
                .collect();
            let file = json!({
                "name": format!("{}-vmcp", group.replace(' ', "-")),
                "groupRef": group,
                "incomingAuth": {"type": "anonymous"},
                "outgoingAuth": {"source": "inline"},
                "aggregation": {"conflictResolution": "prefix", "conflictResolutionConfig": {"prefixFormat": "{workload}_"}},
                "backends": backends,
            });
            let text = format!(
                "# Without `backends`, the group's workloads are followed as they come and go.\n{}",
                to_yaml(&file)
            );
            match output {
                Some(path) => {
                    std::fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))?
                }
                None => terminal::print(&text)?,
            }
            Ok(ExitCode::SUCCESS)
        }
    }
}
