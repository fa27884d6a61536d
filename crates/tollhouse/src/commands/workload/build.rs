//! `build`. It never uses an earlier build, so it is also how a package without a version is brought up to date.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Args;
use serde_json::json;
use tollhouse_config::{Environment, Runtime, Server};
use tollhouse_runtime::{Engine, Processes, Program, Recipe, dockerfile};
use tollhouse_workloads::RunConfig;

use super::flags::{Packaging, extend};
use super::{inputs_of, load_in, reporter};
use crate::cli::wrong_usage;
use crate::commands::block_on;
use crate::terminal;

#[derive(Args)]
pub(crate) struct Arguments {
    /// `npx://PACKAGE`, `uvx://PACKAGE` or `go://MODULE`
    package: String,
    /// Arguments that the image always gives the server
    #[arg(last = true)]
    args: Vec<String>,
    /// The image's name
    #[arg(short, long)]
    tag: Option<String>,
    /// Only write the Dockerfile, to this file
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Only print the Dockerfile
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    packaging: Packaging,
}

pub(super) fn run(arguments: &Arguments) -> Result<ExitCode> {
    let (environment, mut config) = (Environment::of_process(), RunConfig(json!({"transport": "stdio"})));
    extend(&mut config, arguments.packaging.as_run_config(&arguments.package, &environment)?);
    let (_, server) =
        load_in(&environment, &inputs_of(&config))?.0.config.servers.pop().context("there is no server")?;
    let recipe =
        Recipe::of(&server)?.ok_or_else(|| wrong_usage("only `npx://`, `uvx://` and `go://` are built"))?;
    match &arguments.output {
        Some(path) => std::fs::write(path, dockerfile(&recipe, &arguments.args))
            .with_context(|| format!("cannot write {}", path.display()))?,
        None if arguments.dry_run => terminal::print(&dockerfile(&recipe, &arguments.args))?,
        None => {
            let built = block_on(build(arguments, &server, &recipe));
            terminal::end_progress();
            built?.map_or(Ok(()), |image| terminal::print(&image))?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// Gives the image's name, unless the package was installed for the sandbox.
async fn build(arguments: &Arguments, server: &Server, recipe: &Recipe) -> Result<Option<String>> {
    let needs_image = arguments.tag.is_some() || !arguments.args.is_empty();
    if server.runtime != Runtime::Sandbox {
        match Engine::find(server.runtime).await {
            Ok(engine) => {
                return Ok(Some(
                    engine
                        .build(recipe, &arguments.args, arguments.tag.as_deref(), true, &reporter())
                        .await?,
                ));
            }
            Err(missing) if needs_image => return Err(missing.into()),
            // Whether the sandbox may stand in is decided as for `run`.
            Err(_) => {}
        }
    } else if needs_image {
        return Err(wrong_usage("a tag and arguments are for an image, and the sandbox has none"));
    }
    let processes = Processes::default();
    let installed = Program::new("build", server, &processes, reporter()).prepare(true).await;
    processes.shutdown().await;
    Ok(installed.map(|_| None)?)
}
