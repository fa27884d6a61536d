//! `mcp list` and `mcp call`: a client for any endpoint, of any era.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, bail};
use clap::{Args, Subcommand, ValueEnum};
use tollhouse_auth::Source;
use tollhouse_config::{self as config, Secret};
use tollhouse_gateway::own_credentials;
use tollhouse_store::Vault;
use tollhouse_upstream::{Capabilities, Context, Credentials, Failure, Party, Request, Server};
use tollhouse_wire::names::{List, method};
use tollhouse_wire::{Document, Era, Json, Limits, Message, Mirror, quote};
use url::Url;

use super::mcp_output;
use crate::cli::{ConfigFiles, Format};
use crate::terminal;

const LIMITS: Limits = Limits { size: 256 << 20, nesting: 512 };

/// A name to show, which holds no secret, and how to reach the server.
type Reached = (String, config::Server, Option<Arc<dyn Credentials>>);

#[derive(Subcommand)]
pub(crate) enum Command {
    /// List what an endpoint offers you
    List {
        what: Listed,
        #[command(flatten)]
        target: Target,
    },
    /// Call a tool and print its result
    Call {
        /// The tool's name, as `mcp list tools` shows it
        tool: String,
        /// The arguments, as a JSON object
        #[arg(long, value_name = "JSON", default_value = "{}", value_parser = parse_arguments)]
        args: Document,
        /// A file that holds the arguments; `-` is stdin
        #[arg(long, value_name = "FILE", conflicts_with = "args")]
        args_file: Option<PathBuf>,
        /// Exit with 0 even if the tool reports an error
        #[arg(long)]
        ignore_tool_error: bool,
        #[command(flatten)]
        target: Target,
    },
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Listed {
    Tools,
    Resources,
    Prompts,
}

#[derive(Args)]
pub(crate) struct Target {
    /// An endpoint, a workload, or a server in the configuration, which is then used directly
    #[arg(long, value_name = "URL|NAME", default_value = "http://127.0.0.1:4483/mcp")]
    server: String,
    /// Where to look up a server's name
    #[arg(short = 'c', long = "config", value_name = "FILE", default_value = "tollhouse.yaml")]
    files: Vec<PathBuf>,
    /// How to speak to a URL
    #[arg(long, value_enum, default_value = "auto")]
    transport: Transport,
    /// A bearer token for a URL
    #[arg(long, env = "TOLLHOUSE_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// A further header for a URL
    #[arg(short = 'H', long = "header", value_name = "NAME: VALUE")]
    headers: Vec<String>,
    /// A certificate authority to trust for a URL
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// How long to wait for each step
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = parse_timeout)]
    timeout: Duration,
    /// `json` prints what the server sent
    #[arg(long, value_enum, default_value_t)]
    format: Format,
}

#[derive(Clone, Copy, ValueEnum)]
enum Transport {
    Auto,
    Sse,
    StreamableHttp,
}

pub(crate) fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::List { what, target } => target.with_server(what.list(), async |server, _| {
            let [list] = *what.list();
            let listing = server.first_listing().context("the server listed nothing")?;
            terminal::print(&mcp_output::list(list, listing.items(list), target.format))?;
            Ok(ExitCode::SUCCESS)
        }),
        Command::Call { tool, args, args_file, ignore_tool_error, target } => {
            let arguments = args_file.as_deref().map_or(Ok(args), read_arguments)?;
            let params = format!(r#"{{"name":{},"arguments":{}}}"#, quote(&tool), arguments.text());
            let request = Message::request(method::CALL_TOOL, &params)?;
            target.with_server(&[List::Tools], async |server, party| {
                let listing = server.first_listing();
                let listed = listing
                    .iter()
                    .flat_map(|listing| listing.items(List::Tools))
                    .find(|listed| listed.key == tool);
                let mirrors = listed
                    .and_then(|listed| Mirror::all_in(listed.definition.json()).ok())
                    .unwrap_or_default();
                let request = Request { mirrors: &mirrors, ..Request::unchanged(&request) };
                let answer = match server.call(party, request).await {
                    Err(Failure::Unconnected(scopes)) if !scopes.is_empty() => bail!(
                        "the server wants more access; run `tollhouse login {} --scope {scopes:.200?}`",
                        server.name()
                    ),
                    answered => answered.context("the call failed")?.message,
                };
                if let Some(error) = answer.error() {
                    bail!(error);
                }
                let result = answer.result();
                if result.string("resultType").is_some_and(|kind| kind != "complete") {
                    bail!("the tool needs more input than arguments; call it from an interactive client");
                }
                terminal::print(&mcp_output::result(&result, target.format))?;
                let has_failed = result.get("isError").and_then(Json::as_bool) == Some(true);
                Ok(if has_failed && !ignore_tool_error { ExitCode::FAILURE } else { ExitCode::SUCCESS })
            })
        }
    }
}

impl Listed {
    fn list(self) -> &'static [List; 1] {
        match self {
            Self::Tools => &[List::Tools],
            Self::Resources => &[List::Resources],
            Self::Prompts => &[List::Prompts],
        }
    }
}

impl Target {
    fn with_server(
        &self,
        lists: &'static [List],
        work: impl AsyncFnOnce(&Arc<Server>, &Party) -> Result<ExitCode>,
    ) -> Result<ExitCode> {
        let (name, settings, credentials) = self.settings()?;
        let settings = config::Server { timeout: self.timeout, start_timeout: self.timeout, ..settings };
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let context = Context::passing(LIMITS, lists);
            let server = Server::new(&name, settings, context.clone(), credentials)?;
            let session = async {
                server.start();
                let status = server.settled().await;
                if let Some(cause) = status.down_cause() {
                    bail!("cannot use {name}: {cause}{}", hint(cause));
                }
                let era = status.speaks.map_or(Era::Session, |(revision, _)| revision.era());
                work(&server, &Party::new("".into(), false, None, era, Capabilities::new(None), None)).await
            };
            let outcome = tokio::select! {
                outcome = session => outcome,
                _ = tokio::signal::ctrl_c() => Err(anyhow!("interrupted")),
            };
            server.stop();
            context.shutdown().await;
            tollhouse_auth::finish_refreshes().await;
            outcome
        })
    }

    fn settings(&self) -> Result<Reached> {
        let workload = || crate::home::workloads().ok()?.get(&self.server).ok();
        let address = if self.server.contains("://") {
            self.server.clone()
        } else {
            match (self.configured(), workload()) {
                (Err(_), Some(workload)) if workload.is_serving() => workload.config.url(),
                (Err(_), Some(_)) => bail!(
                    "the workload `{0}` is not running; start it with `tollhouse start {0}`",
                    self.server
                ),
                (configured, _) => return configured,
            }
        };
        let url = Url::parse(&address).context("`--server` is not a valid URL")?;
        if !matches!(url.scheme(), "http" | "https") {
            bail!("`--server` must be an http or https URL");
        }
        let mut settings = config::Server { ca_file: self.ca_file.clone(), ..config::Server::default() };
        settings.transport = match self.transport {
            Transport::Auto => config::Transport::Auto,
            Transport::Sse => config::Transport::Sse,
            Transport::StreamableHttp => config::Transport::StreamableHttp,
        };
        if let Some(token) = &self.token {
            settings.headers.insert("Authorization".into(), Secret::new(format!("Bearer {token}")));
        }
        for header in &self.headers {
            let (name, value) = header.split_once(':').context("write `--header` as `NAME: VALUE`")?;
            settings.headers.insert(name.trim().to_owned(), Secret::new(value.trim()));
        }
        Ok((url.origin().ascii_serialization(), config::Server { url: Some(url), ..settings }, None))
    }

    fn configured(&self) -> Result<Reached> {
        let name = &self.server;
        if let Some(missing) = self.files.iter().find(|file| !file.exists()) {
            bail!(
                "`{name}` is not a URL or a workload, and there is no `{}` to look it up in; give a URL or `-c FILE`",
                missing.display()
            );
        }
        let config::Config { mut servers, storage, .. } = ConfigFiles::of(self.files.clone()).load()?.config;
        servers.retain(|_, server| server.enabled);
        let names: Vec<&str> = servers.keys().map(String::as_str).collect();
        let server = servers.get(name).with_context(|| {
            format!("there is no server `{name}`; the configuration has: {}", names.join(", "))
        })?;
        let vault = Arc::new(Vault::new(&storage, config::Environment::of_process().state_folder()));
        let source = Source::new(name, server, &vault).map_err(|cause| anyhow!(cause))?;
        Ok((name.clone(), server.clone(), Some(own_credentials(&Arc::new(source)))))
    }
}

/// Why a server cannot be used as it is configured, if it cannot.
pub(super) async fn obstacle(name: &str, settings: config::Server) -> Result<Option<String>> {
    let context = Context::passing(LIMITS, &[List::Tools]);
    let server = Server::new(name, settings, context.clone(), None)?;
    server.start();
    let cause = server.settled().await.down_cause().map(str::to_owned);
    server.stop();
    context.shutdown().await;
    Ok(cause)
}

fn hint(cause: &str) -> &'static str {
    if cause.contains("HTTP 401") {
        ". Pass a token with `--token` or TOLLHOUSE_TOKEN"
    } else if cause.contains("has not connected") {
        ". Sign in with `tollhouse login`"
    } else if cause.contains("Connection refused") {
        ". Start the gateway with `tollhouse serve`, or name another endpoint with `--server`"
    } else {
        ""
    }
}

fn parse_arguments(text: &str) -> Result<Document> {
    let arguments = Document::parse(text.trim_start_matches('\u{FEFF}'), LIMITS.nesting)?;
    if !arguments.json().is_object() {
        bail!(r#"the arguments must be a JSON object, such as {{"text": "hello"}}"#);
    }
    Ok(arguments)
}

fn read_arguments(file: &Path) -> Result<Document> {
    let mut text = String::new();
    let reader: std::io::Result<Box<dyn Read>> = if file == "-" {
        Ok(Box::new(std::io::stdin()))
    } else {
        std::fs::File::open(file).map(|file| Box::new(file) as _)
    };
    reader
        .and_then(|reader| reader.take(LIMITS.size as u64).read_to_string(&mut text))
        .map_err(Into::into)
        .and_then(|_| parse_arguments(&text))
        .with_context(|| format!("cannot use the arguments in `{}`", file.display()))
}

fn parse_timeout(text: &str) -> Result<Duration> {
    let duration: jiff::SignedDuration =
        text.parse().map_err(|_| anyhow!("write a duration such as `30s` or `2m`"))?;
    Ok(duration.try_into()?)
}
