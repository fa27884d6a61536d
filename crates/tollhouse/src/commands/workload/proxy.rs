//! `proxy` and `proxy stdio`, which keep nothing.

use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use clap::{Args, Subcommand};
use serde_json::json;
use tollhouse_config::{Document, Environment, Inputs};
use tollhouse_workloads::{RunConfig, Store};
use url::Url;

use super::flags::extend;
use super::identity_flags::{Callers, Credentials};
use super::{inputs_of, load_in, remote};
use crate::cli::{Ignored, out_for_now, switch_with_value};
use crate::commands::{block_on, mcp, serve};
use crate::{home, logging, terminal};

#[derive(Args)]
#[command(mut_args = switch_with_value, args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    other: Option<Other>,
    /// What records and logs call the server
    #[arg(required = true)]
    name: Option<String>,
    /// The server's endpoint. Without a path, `/mcp` and `/sse` are tried
    #[arg(long, value_name = "URL", required = true)]
    target_uri: Option<Url>,
    /// The address to listen on
    #[arg(long, default_value = "127.0.0.1")]
    host: String,
    /// The port to listen on [default: a free one]
    #[arg(long)]
    port: Option<u16>,
    #[command(flatten)]
    callers: Callers,
    #[command(flatten)]
    credentials: Credentials,
}

#[derive(Subcommand)]
enum Other {
    /// Speak to a running workload on stdin and stdout, for a client that only starts programs
    Stdio { name: String },
    #[command(hide = true)]
    Tunnel(Ignored),
}

pub(super) fn run(store: &Store, arguments: Arguments, debug: bool) -> Result<ExitCode> {
    let log = logging::Options::plain(debug);
    match arguments.other {
        Some(Other::Tunnel(_)) => Err(out_for_now("`proxy tunnel`")),
        Some(Other::Stdio { name }) => serve::run_with(bridge(store, &name)?, log, true, None),
        None => {
            let mut config = RunConfig(
                json!({"name": arguments.name, "remote_url": arguments.target_uri, "host": arguments.host}),
            );
            for part in [
                json!({"port": arguments.port}),
                arguments.callers.as_run_config()?,
                arguments.credentials.as_run_config()?,
            ] {
                extend(&mut config, part);
            }
            let environment = home::environment();
            load_in(&environment, &inputs_of(&config))?;
            block_on(async {
                find_path(&mut config, &environment).await?;
                // A target that is down may come up later.
                if let Err(fault) = remote::connect(&mut config, &environment).await {
                    if remote::uses_oauth(&load_in(&environment, &inputs_of(&config))?.0.config) {
                        return Err(fault);
                    }
                    terminal::print_warning(&fault.to_string());
                }
                Ok(())
            })?;
            serve::run_with(inputs_of(&config), log, false, None)
        }
    }
}

/// The workload's own proxy decides and records each call.
fn bridge(store: &Store, name: &str) -> Result<Inputs> {
    let workload = store.get(name)?;
    if !workload.is_serving() {
        bail!("the workload `{name}` is not running; start it with `tollhouse start {name}`");
    }
    let mut server = json!({"url": workload.config.origin() + "/mcp"});
    if let Some(token) = std::env::var("TOLLHOUSE_TOKEN").ok().filter(|token| !token.is_empty()) {
        server["headers"] = json!({"Authorization": format!("Bearer {token}")});
    }
    let settings = json!({"name": name, "servers": {name: server}, "audit": {"enabled": false}});
    Ok(Inputs { documents: vec![Document::new("the bridge", &settings)], ..Inputs::default() })
}

/// ToolHive's proxy passes each client's path on, so its targets often have none.
async fn find_path(config: &mut RunConfig, environment: &Environment) -> Result<()> {
    let Some(mut url) = config.remote().filter(|url| url.path() == "/") else { return Ok(()) };
    for path in ["/mcp", "/sse", "/", "/mcp"] {
        url.set_path(path);
        config.0["remote_url"] = url.as_str().into();
        let (name, server) =
            load_in(environment, &inputs_of(config))?.0.config.servers.pop().context("there is no server")?;
        if !mcp::obstacle(&name, server).await?.is_some_and(|cause| cause.contains("HTTP 404")) {
            break;
        }
    }
    Ok(())
}
