//! `serve`: runs the gateway until it is told to stop.

use std::convert::Infallible;
use std::io;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Result, bail};
use clap::Args;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tollhouse_config::{Config, Loaded, Report};
use tollhouse_gateway::{Gateway, Listener, StdioClient};

use super::banner::Banner;
use crate::cli::{ConfigFiles, Format};
use crate::terminal::counted;
use crate::{logging, terminal};

#[derive(Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    config: ConfigFiles,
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
    #[command(flatten)]
    log: logging::Options,
}

/// How clients reach the gateway.
enum Front {
    Http(Listener),
    Stdio(StdioClient),
}

/// Ctrl-C, a service manager's request, and a closed terminal.
struct StopSignals([Signal; 3]);

pub(crate) fn run(arguments: Arguments) -> Result<ExitCode> {
    let Arguments { config, host, port, stdio, gateway: endpoint, log } = arguments;
    logging::start(log)?;
    let outcome = config.load(host, port).map_err(Into::into).and_then(|Loaded { config, warnings }| {
        report(&warnings, log.log_format);
        allow_many_connections();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let outcome = runtime.block_on(serve(config, stdio, endpoint.as_deref(), log.log_format));
        // A read of stdin cannot be interrupted, so its thread is not waited for.
        runtime.shutdown_background();
        outcome
    });
    match outcome {
        Err(error) if log.log_format == Format::Json => {
            if let Some(faults) = error.downcast_ref::<Report>() {
                report(faults, Format::Json);
            } else {
                tracing::error!("{error:#}");
            }
            Ok(ExitCode::FAILURE)
        }
        outcome => outcome.map(|()| ExitCode::SUCCESS),
    }
}

async fn serve(config: Config, is_stdio: bool, endpoint: Option<&str>, format: Format) -> Result<()> {
    let mut signals = StopSignals::catch()?;
    let public_url = config.public_url.as_ref().map(|url| url.as_str().trim_end_matches('/').to_owned());
    // The port comes first, so that nothing is started if it is taken.
    let listener = if is_stdio { None } else { Some(Listener::bind(&config).await?) };
    let gateway = Gateway::new(config)?;
    let (front, base_url) = match listener {
        Some(listener) => {
            let local_url = listener.local_url();
            tracing::info!(
                url = local_url,
                "listening on {local_url}; starting {}",
                counted(gateway.servers().len(), "server")
            );
            (Front::Http(listener), Some(public_url.unwrap_or(local_url)))
        }
        None => (
            Front::Stdio(StdioClient::new(
                &gateway,
                endpoint,
                std::env::var("TOLLHOUSE_TOKEN").ok().as_deref(),
            )?),
            None,
        ),
    };
    gateway.start();
    let outcome = tokio::select! {
        served = front.serve(&gateway) => served,
        Err(conflict) = greet(&gateway, base_url, format) => Err(conflict),
        () = signals.received() => {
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
    let banner = Banner { servers: gateway.servers(), endpoints: gateway.endpoints(), base_url };
    let conflicts: Vec<&str> =
        banner.endpoints.iter().flat_map(|endpoint| &endpoint.conflicts).map(String::as_str).collect();
    if !conflicts.is_empty() {
        bail!("{}", conflicts.join(". "));
    }
    banner.show(format);
    std::future::pending().await
}

impl Front {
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

impl StopSignals {
    fn catch() -> io::Result<Self> {
        Ok(Self([
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
            signal(SignalKind::hangup())?,
        ]))
    }

    async fn received(&mut self) {
        let [interrupt, terminate, hangup] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = hangup.recv() => {}
        }
    }
}

fn report(report: &Report, format: Format) {
    if format == Format::Text {
        return terminal::print_report(report);
    }
    for diagnostic in report {
        let place = diagnostic.position().map(|at| format!("{}:{}:{}", at.file, at.line, at.column));
        let (help, message) = (diagnostic.help(), diagnostic.message());
        match diagnostic.severity() {
            tollhouse_config::Severity::Error => tracing::error!(place, help, "{message}"),
            tollhouse_config::Severity::Warning => tracing::warn!(place, help, "{message}"),
        }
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
