//! `serve`: runs the gateway until it is told to stop.

use std::convert::Infallible;
use std::io;
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Result, bail};
use clap::Args;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tollhouse_auth::Premises;
use tollhouse_config::{Environment, Inputs};
use tollhouse_gateway::{Company, Gateway, Listener, StdioClient};
use tollhouse_observe::Observer;
use tollhouse_store::Vault;

use super::banner::Banner;
use super::reload::Source;
use crate::cli::{ConfigFiles, Format, out_for_now};
use crate::logging;
use crate::terminal::counted;

#[derive(Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    config: ConfigFiles,
    /// Also serve the running workloads of this group, as they come and go
    #[arg(long)]
    group: Option<String>,
    /// The address to listen on, instead of the one in `listen`
    #[arg(long)]
    host: Option<String>,
    /// The port to listen on, instead of the one in `listen`; 0 picks a free one
    #[arg(long)]
    port: Option<u16>,
    /// Serve one client on stdin and stdout, and listen on no port
    #[arg(long, conflicts_with_all = ["host", "port"])]
    stdio: bool,
    /// With `--stdio`: which entry of `gateways` to serve
    #[arg(long, value_name = "NAME", requires = "stdio")]
    gateway: Option<String>,
    #[arg(long, hide = true)]
    openapi: bool,
    #[arg(long, hide = true)]
    socket: Option<String>,
    #[command(flatten)]
    log: logging::Options,
    #[command(flatten)]
    observability: super::observability_flags::Flags,
}

/// How clients reach the gateway.
enum Front {
    Http(Listener),
    Stdio(StdioClient),
}

struct Signals {
    interrupt: Signal,
    terminate: Signal,
    hangup: Signal,
}

pub(crate) fn run(arguments: Arguments) -> Result<ExitCode> {
    let Arguments {
        config,
        group,
        host,
        port,
        stdio,
        gateway: endpoint,
        openapi,
        socket,
        log,
        observability,
    } = arguments;
    if openapi || socket.is_some() {
        return Err(out_for_now("ToolHive's REST API"));
    }
    let mut inputs =
        Inputs { group, host, port, observability: observability.into(), ..config.into_inputs() };
    if inputs.group.is_some() && inputs.files == [Path::new("tollhouse.yaml")] {
        inputs.files.retain(|file| file.exists());
    }
    run_with(inputs, log, stdio, endpoint.as_deref())
}

pub(super) fn run_with(
    inputs: Inputs,
    log: logging::Options,
    is_stdio: bool,
    endpoint: Option<&str>,
) -> Result<ExitCode> {
    logging::start(log, None)?;
    let mut source = Source::new(inputs, log.log_format, !is_stdio, Box::new(crate::home::environment));
    let greeting = async |gateway: &Gateway, base_url| greet(gateway, base_url, log.log_format).await;
    match super::block_on(serve(&mut source, is_stdio, endpoint, greeting)) {
        Err(error) if log.log_format == Format::Json => {
            source.report_error(&error);
            Ok(ExitCode::FAILURE)
        }
        outcome => outcome.map(|()| ExitCode::SUCCESS),
    }
}

/// `watch` runs beside the gateway, and returns only to stop it. It is given the gateway's URL, if it has one.
pub(super) async fn serve(
    source: &mut Source,
    is_stdio: bool,
    endpoint: Option<&str>,
    watch: impl AsyncFnOnce(&Gateway, Option<String>) -> Result<Infallible>,
) -> Result<()> {
    allow_many_connections();
    let mut signals = Signals::catch()?;
    let config = source.load()?;
    if is_stdio && config.audit.events.as_ref().is_some_and(|events| events.file.is_none()) {
        bail!(
            "audit events cannot go to stdout, which `--stdio` uses; name a file in `audit.events.file`, or as `logFile` in `--audit-config`"
        );
    }
    let public_url = config.public_url.as_ref().map(|url| url.as_str().trim_end_matches('/').to_owned());
    // The port comes first, so that nothing is started if it is taken.
    let listener = if is_stdio { None } else { Some(Listener::bind(&config).await?) };
    let observer = tokio::select! {
        opened = Observer::open(&config, Environment::of_process().state_folder()) => opened?,
        _ = signals.interrupt.recv() => return Ok(()),
        _ = signals.terminate.recv() => return Ok(()),
    };
    let served = async {
        let company = Company::join(&config.storage, listener.is_some()).await?;
        let vault =
            Vault::new(&config.storage, Environment::of_process().state_folder()).sharing(company.redis());
        let premises = Premises::new(vault, listener.as_ref().map(Listener::local_url));
        let finish = source.prepare(&config).await?;
        let gateway = Gateway::new(config, observer.clone(), premises, company)?;
        finish(&gateway);
        gateway.open_database().await?;
        let (front, base_url) = Front::new(&gateway, listener, endpoint).await?;
        let watching = watch(&gateway, public_url.filter(|_| !is_stdio).or(base_url));
        run_until_stopped(&gateway, front, source, signals, watching).await
    };
    let outcome = served.await;
    observer.close().await?;
    outcome
}

async fn run_until_stopped(
    gateway: &Arc<Gateway>,
    front: Front,
    source: &mut Source,
    signals: Signals,
    watching: impl Future<Output = Result<Infallible>>,
) -> Result<()> {
    let Signals { mut interrupt, mut terminate, hangup } = signals;
    gateway.start();
    let draining = async {
        terminate.recv().await;
        tracing::info!("stopping once the calls in flight are done");
        gateway.drain().await;
    };
    let outcome = tokio::select! {
        served = front.serve(gateway) => served,
        Err(fault) = watching => Err(fault),
        never = source.keep_current(gateway, hangup) => match never {},
        () = draining => Ok(()),
        _ = interrupt.recv() => {
            tracing::info!("stopping");
            Ok(())
        }
    };
    gateway.shutdown().await;
    outcome
}

/// Returns only to refuse the start.
async fn greet(gateway: &Gateway, base_url: Option<String>, format: Format) -> Result<Infallible> {
    gateway.ready().await;
    let banner = Banner {
        servers: gateway.servers(),
        endpoints: gateway.endpoints(),
        model_paths: gateway.model_paths(),
        base_url,
    };
    let conflicts: Vec<&str> =
        banner.endpoints.iter().flat_map(|endpoint| &endpoint.conflicts).map(String::as_str).collect();
    if !conflicts.is_empty() {
        bail!("{}", conflicts.join(". "));
    }
    banner.show(format);
    std::future::pending().await
}

impl Front {
    /// Also gives the URL at which this machine reaches it.
    async fn new(
        gateway: &Arc<Gateway>,
        listener: Option<Listener>,
        endpoint: Option<&str>,
    ) -> Result<(Self, Option<String>)> {
        let Some(listener) = listener else {
            let token = std::env::var("TOLLHOUSE_TOKEN").ok();
            return Ok((Self::Stdio(StdioClient::new(gateway, endpoint, token.as_deref()).await?), None));
        };
        let url = listener.local_url();
        tracing::info!(url, "listening on {url}; starting {}", counted(gateway.servers().len(), "server"));
        Ok((Self::Http(listener), Some(url)))
    }

    async fn serve(self, gateway: &Arc<Gateway>) -> Result<()> {
        match self {
            Self::Http(listener) => match listener.serve(gateway.clone()).await {},
            Self::Stdio(client) => match client.serve(tokio::io::stdin(), tokio::io::stdout()).await {
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
                outcome => Ok(outcome?),
            },
        }
    }
}

impl Signals {
    fn catch() -> io::Result<Self> {
        // A file that reaches its size limit then fails to be written, where the process would have been killed.
        drop(signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?);
        Ok(Self {
            interrupt: signal(SignalKind::interrupt())?,
            terminate: signal(SignalKind::terminate())?,
            hangup: signal(SignalKind::hangup())?,
        })
    }
}

/// The usual soft limit of 1,024 open files is a few hundred clients.
fn allow_many_connections() {
    let limit = getrlimit(Resource::Nofile);
    // Children inherit it, and some close every possible descriptor when they start.
    let wanted = limit.maximum.map_or(65_536, |maximum| maximum.min(65_536));
    if limit.current.is_some_and(|current| current < wanted) {
        let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), ..limit });
    }
}
