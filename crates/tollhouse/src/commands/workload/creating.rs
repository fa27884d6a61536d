//! `run`. All that can fail is tried before anything is kept, and a start that fails takes the workload with it.

use std::hash::{BuildHasher, RandomState};
use std::net::TcpListener;
use std::ops::Range;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow};
use clap::Args;
use tollhouse_config::{Config, Document, Environment, Inputs, Package, Runtime};
use tollhouse_secrets::SYSTEM_PREFIX;
use tollhouse_workloads::{RunConfig, Store, Workload};

use super::embedding::embed_files;
use super::entry::{Choice, Chosen};
use super::flags::Flags;
use super::starting::{self, Launch};
use super::{Secrets, inputs_of, load_in, preview, remote, reporter, stopping};
use crate::cli::{Format, switch_with_value, wrong_usage};
use crate::commands::block_on;
use crate::commands::registry::count_run;
use crate::{home, terminal};

/// Below those that the kernel hands out by itself, so that a free one stays free until the proxy has it.
const PORTS: Range<u16> = 10_000..32_768;

#[derive(Args)]
#[command(mut_args = switch_with_value)]
pub(crate) struct Arguments {
    /// A name in a registry, an image, `npx://PACKAGE`, `uvx://PACKAGE`, `dnx://PACKAGE`, `go://MODULE`, or the URL of a remote server
    #[arg(required_unless_present = "from_config")]
    target: Option<String>,
    /// The server's arguments
    #[arg(last = true)]
    args: Vec<String>,
    /// Stay until it is stopped, and show the log
    #[arg(short, long)]
    foreground: bool,
    /// Run a RunConfig, as `export` writes it, in place of a target and flags
    #[arg(long, value_name = "FILE", conflicts_with_all = ["target", "args"])]
    from_config: Option<PathBuf>,
    /// Print what would be run and how, and start nothing
    #[arg(long)]
    dry_run: bool,
    /// With `--dry-run`, `json` prints data
    #[arg(long, value_enum, default_value_t, requires = "dry_run")]
    format: Format,
    #[command(flatten)]
    flags: Flags,
    #[command(flatten)]
    choice: Choice,
}

pub(super) fn run(store: &Store, arguments: Arguments, debug: bool) -> Result<ExitCode> {
    let Arguments { target, args, foreground, from_config, dry_run, format, mut flags, choice } = arguments;
    let (environment, mut chosen) = (home::environment(), None);
    let (mut config, inputs) = match &from_config {
        Some(_) if flags != Flags::default() || choice != Choice::default() => {
            return Err(wrong_usage("`--from-config` takes no other flag but `--foreground` and `--debug`"));
        }
        Some(path) => {
            let (document, data) = Document::read(path, &environment)?;
            if data.get("servers").is_some()
                || ["image", "remote_url"].iter().all(|key| data[key].as_str().is_none_or(str::is_empty))
            {
                return Err(anyhow!(
                    "{} is no RunConfig, which has `image` or `remote_url`; other files are for `tollhouse serve`",
                    path.display()
                ));
            }
            (RunConfig(data), Inputs { documents: vec![document], ..Inputs::default() })
        }
        None => {
            let target = target.as_deref().unwrap_or_default();
            chosen = choice.choose(target, !args.is_empty(), &flags, !dry_run, &environment)?;
            chosen.as_ref().inspect(|chosen| flags.adapt(target, |name| chosen.takes_as_input(name)));
            let mut config =
                flags.as_run_config(chosen.as_ref().map_or(target, Chosen::target), &args, &environment)?;
            chosen.as_ref().inspect(|chosen| chosen.fill(&mut config));
            let inputs = Inputs { webhook_files: flags.webhook_config.clone(), ..inputs_of(&config) };
            (config, inputs)
        }
    };
    if dry_run {
        return preview::print(&config, chosen.as_ref(), format).map(|()| ExitCode::SUCCESS);
    }
    if let Some(chosen @ Chosen { found, plan }) = &chosen {
        chosen.require_inputs()?;
        terminal::print_progress(
            &format!(
                "Running {} {} of the source {}, as {}",
                found.entry.name,
                found.entry.version,
                found.source(),
                config.package()
            ),
            false,
        );
        plan.notes.iter().for_each(|note| terminal::print_warning(note));
        found.ask(plan, choice.yes)?;
    }
    let (loaded, _) = load_in(&environment, &inputs)?;
    terminal::print_report(&loaded.warnings);
    embed_files(&mut config, &flags.webhook_config, &environment)?;
    config.write_out_secrets(|name| std::env::var(name).ok());
    let name = config.name();
    config.0["name"] = name.as_str().into();
    let turn = store.take_turn(&name)?;
    store.check_new(&name, config.group())?;
    choose_ports(store, &mut config)?;

    let (loaded, mut secrets) = load_in(&environment, &inputs_of(&config))?;
    if flags.isolation.print_resolved_overlays || config.0["ignore_config"]["PrintOverlays"] == true {
        for place in loaded
            .config
            .servers
            .values()
            .map(tollhouse_runtime::hidden_paths)
            .collect::<Result<Vec<_>, _>>()?
            .concat()
        {
            terminal::print_message(&format!("Hidden: {}", terminal::one_line(&place.to_string_lossy())));
        }
    }
    let engine = block_on(try_out(&mut config, loaded.config, &environment))?;
    let own_secrets = keep_secrets(
        &mut config,
        &mut secrets,
        &chosen.as_ref().map(Chosen::secret_names).unwrap_or_default(),
    )?;
    let workload =
        Workload { engine, ..Workload::new(config, environment.current_dir().to_owned(), own_secrets) };
    store.add(&workload).inspect_err(|_| stopping::forget_secrets(&workload))?;
    chosen.inspect(|chosen| count_run(chosen.found.key()));
    let undo = || stopping::discard(store, &name).and_then(|()| Ok(store.remove_logs(&name)?));
    starting::launch(store, &name, Launch { secrets, foreground, debug, turn, undo: &undo })?;
    Ok(ExitCode::SUCCESS)
}

/// Settles what only the server can tell, and gives the socket of its engine.
async fn try_out(
    config: &mut RunConfig,
    loaded: Config,
    environment: &Environment,
) -> Result<Option<PathBuf>> {
    if config.remote().is_some() {
        return remote::connect(config, environment).await.map(|()| None);
    }
    let (name, server) = loaded.servers.first().context("there is no server")?;
    let is_bare = server.image.as_ref().is_some_and(|image| !image.contains(['/', ':']));
    let engine = starting::prepare(name, server).await.map_err(|error| {
        if is_bare {
            anyhow!("{error}. No source has a server of this name either; `tollhouse search` finds names")
        } else {
            error
        }
    })?;
    // An engine that comes or goes later must not move it, since each runtime has its own volumes.
    if server.runtime == Runtime::Auto && server.image.as_deref().and_then(Package::parse).is_some() {
        config.0["runtime"] = if engine.is_some() { "container" } else { "sandbox" }.into();
    }
    if config.text("transport").is_none() {
        let quiet = tollhouse_runtime::Reporter { progress: std::sync::Arc::new(|_, _| {}), ..reporter() };
        let is_stdio = tollhouse_upstream::answers_on_stdio(name, server, quiet)
            .await
            .map_err(|cause| anyhow!("cannot start `{name}`: {cause}"))?;
        config.0["transport"] = if is_stdio { "stdio" } else { "streamable-http" }.into();
    }
    if config.transport() == "stdio" {
        config.0.as_object_mut().and_then(|config| config.shift_remove("target_port"));
    }
    config.0["proxy_mode"] = config.proxy_mode().into();
    Ok(engine)
}

fn choose_ports(store: &Store, config: &mut RunConfig) -> Result<()> {
    let mut taken: Vec<u16> = store.all()?.0.iter().map(|other| other.config.port()).collect();
    let mut free = |host: &str| {
        let count = u64::from(PORTS.end - PORTS.start);
        let random =
            (0..200).filter_map(|attempt| u16::try_from(RandomState::new().hash_one(attempt) % count).ok());
        let port = random
            .map(|offset| PORTS.start + offset)
            .find(|port| !taken.contains(port) && TcpListener::bind((host, *port)).is_ok());
        taken.extend(port);
        port.with_context(|| format!("cannot listen on {host}; check `--host`"))
    };
    if config.port() == 0 {
        config.0["port"] = free(config.host())?.into();
    }
    let has_port = config.0["target_port"].as_u64().is_some_and(|port| port > 0)
        || !config.0["env_vars"]["MCP_PORT"].is_null();
    if config.remote().is_none() && config.transport() != "stdio" && !has_port {
        config.0["target_port"] = free("127.0.0.1")?.into();
    }
    starting::check_port(config)
}

/// Moves those that are written out to the store, and gives their new names. `named` are variables and headers.
fn keep_secrets(config: &mut RunConfig, secrets: &mut Secrets, named: &[String]) -> Result<Vec<String>> {
    let (workload, mut kept) = (config.name(), Vec::new());
    config.move_secrets(named, &mut |kind, value| {
        // An export of an earlier workload of this name must not come by this one's secret.
        let name = format!(
            "{SYSTEM_PREFIX}workloads_{workload}_{kind}_{:.8}",
            uuid::Uuid::new_v4().simple().to_string()
        );
        home::keep_system_secret(&name, value)?;
        secrets.insert(name.clone(), value.to_owned());
        kept.push(name.clone());
        Ok::<_, anyhow::Error>(name)
    })?;
    Ok(kept)
}
