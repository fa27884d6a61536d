//! `login`: connects this machine's user to their account at a remote server.

use std::path::PathBuf;
use std::process::{Command, ExitCode, Stdio};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use clap::Args;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tollhouse_auth::{Caller, Connections, Page, Source};
use tollhouse_config::{Auth, Config, Credentials, Environment};
use tollhouse_store::Vault;

use crate::cli::ConfigFiles;
use crate::terminal;

pub(super) const PATIENCE: Duration = Duration::from_mins(5);
const LONGEST_HEAD: u64 = 64 << 10;

#[derive(Args)]
pub(crate) struct Arguments {
    /// A server whose `credentials` have `type: oauth`, or a remote workload
    server: String,
    /// Where to look up the server
    #[arg(short = 'c', long = "config", value_name = "FILE", default_value = "tollhouse.yaml")]
    files: Vec<PathBuf>,
    /// A scope to ask for, beside those that the server names
    #[arg(long = "scope", value_name = "SCOPE")]
    scopes: Vec<String>,
    /// Only print the address to open
    #[arg(long)]
    no_browser: bool,
    /// Forget the stored tokens instead
    #[arg(long, conflicts_with_all = ["scopes", "no_browser"])]
    logout: bool,
}

/// How a sign-in is carried out.
pub(super) struct Manner {
    pub(super) scopes: Vec<String>,
    pub(super) opens_browser: bool,
    pub(super) patience: Duration,
    /// What the redirect URI calls this machine. A client that is registered already has one spelling.
    pub(super) own_host: &'static str,
}

pub(crate) fn run(arguments: &Arguments) -> Result<ExitCode> {
    let name = &arguments.server;
    let mut manner = Manner {
        scopes: arguments.scopes.clone(),
        opens_browser: !arguments.no_browser,
        patience: PATIENCE,
        own_host: "127.0.0.1",
    };
    let config = match (
        ConfigFiles::of(arguments.files.clone()).load(),
        crate::home::workloads().and_then(|store| Ok(store.get(name)?)),
    ) {
        (Ok(loaded), workload) if workload.is_err() || loaded.config.servers.contains_key(name) => {
            loaded.config
        }
        (Err(faults), Err(_)) => return Err(faults.into()),
        (_, workload) => {
            let workload = workload?;
            manner.own_host = super::workload::manner_of(&workload.config).own_host;
            super::workload::load(&workload)?.0.config
        }
    };
    let with_oauth = || {
        config.servers.iter().filter_map(|(name, server)| {
            if let Credentials::Oauth(oauth) = &server.credentials {
                Some((name, server, oauth))
            } else {
                None
            }
        })
    };
    if !with_oauth().any(|(other, ..)| other == name) {
        let others: Vec<&str> = with_oauth().map(|(name, ..)| name.as_str()).collect();
        let others =
            if others.is_empty() { String::new() } else { format!("; these have: {}", others.join(", ")) };
        bail!("there is no server `{name}` with `credentials: {{type: oauth}}`{others}");
    }
    if !config.endpoints().iter().any(|endpoint| matches!(endpoint.auth, Auth::Local | Auth::Anonymous)) {
        terminal::print_message(
            "This gateway's users each connect their own account, by a link. What `login` stores serves only `tollhouse mcp`.",
        );
    }
    super::block_on(async {
        if !arguments.logout {
            sign_in(&config, name, &manner).await?;
        } else if sign_out(&config, name).await? {
            terminal::print_message(&format!("Signed out of {name}."));
        } else {
            terminal::print_message(&format!("You were not signed in to {name}."));
        }
        Ok(ExitCode::SUCCESS)
    })
}

pub(super) async fn sign_in(config: &Config, name: &str, manner: &Manner) -> Result<()> {
    let port = match config.servers.get(name).map(|server| &server.credentials) {
        Some(Credentials::Oauth(settings)) => settings.callback_port.unwrap_or(0),
        _ => 0,
    };
    let connections = connections(config, name).await?;
    timeout(manner.patience, visit(manner, &connections, Caller::local().owner(), port))
        .await
        .with_context(|| format!("the browser did not come back within {:?}; try again", manner.patience))?
        .with_context(|| format!("cannot sign in to {name}"))?;
    terminal::print_message(&format!("Signed in to {name}."));
    Ok(())
}

/// Says whether there were tokens to forget.
pub(super) async fn sign_out(config: &Config, name: &str) -> Result<bool> {
    Ok(connections(config, name).await?.disconnect(Caller::local().owner()).await?)
}

pub(super) async fn is_signed_in(config: &Config, name: &str) -> Result<bool> {
    Ok(connections(config, name).await?.state_of(Caller::local().owner()).await.is_ok())
}

async fn connections(config: &Config, name: &str) -> Result<Arc<Connections>> {
    let vault = Arc::new(Vault::new(&config.storage, Environment::of_process().state_folder()));
    let source = Source::new(name, config.servers.get(name).context("there is no such server")?, &vault)
        .map_err(|cause| anyhow!(cause))?;
    let connections = source.connections().context("the server has no connections")?.clone();
    vault.keys().await?;
    Ok(connections)
}

async fn visit(manner: &Manner, connections: &Connections, owner: &str, port: u16) -> Result<()> {
    let listener = TcpListener::bind(("127.0.0.1", port))
        .await
        .with_context(|| format!("port {port}, its `callback_port`, is not free"))?;
    let redirect_uri = format!("http://{}:{}/callback", manner.own_host, listener.local_addr()?.port());
    let connecting = connections.begin(owner, &redirect_uri, &manner.scopes.join(" "), None).await?;
    terminal::print_message(&format!("Open this address to sign in:\n\n  {}\n", connecting.url));
    if manner.opens_browser {
        let usual = if cfg!(target_os = "macos") { "open" } else { "xdg-open" };
        let browser =
            std::env::var_os("BROWSER").filter(|browser| !browser.is_empty()).unwrap_or(usual.into());
        // The address has been printed, so a machine without a browser is no fault.
        let _ = Command::new(browser)
            .arg(connecting.url.as_str())
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn();
    }
    let (mut stream, query) = await_browser(&listener, &connecting.state).await?;
    let outcome = connections.finish(owner, connecting, &query).await;
    let page = match &outcome {
        Ok(()) => Page::notice("Signed in", "You can close this page."),
        Err(fault) => Page::notice("This did not work", &fault.to_string()),
    };
    respond(&mut stream, "200 OK", page.response.body()).await;
    Ok(outcome?)
}

/// Browsers also open connections that they never use, and ask for icons.
async fn await_browser(listener: &TcpListener, state: &str) -> Result<(TcpStream, String)> {
    let (arrive, mut arrived) = mpsc::channel(1);
    loop {
        let (mut stream, _) = tokio::select! {
            accepted = listener.accept() => accepted?,
            Some(arrival) = arrived.recv() => return Ok(arrival),
        };
        let (arrive, wanted) = (arrive.clone(), format!("state={state}"));
        tokio::spawn(timeout(Duration::from_secs(30), async move {
            let mut lines = BufReader::new((&mut stream).take(LONGEST_HEAD)).lines();
            let first = lines.next_line().await.ok().flatten().unwrap_or_default();
            while lines.next_line().await.is_ok_and(|line| line.is_some_and(|line| !line.is_empty())) {}
            match first.split(' ').nth(1).and_then(|target| target.strip_prefix("/callback?")) {
                Some(query) if query.split('&').any(|pair| pair == wanted) => {
                    drop(arrive.send((stream, query.to_owned())).await)
                }
                _ => respond(&mut stream, "404 Not Found", "").await,
            }
        }));
    }
}

async fn respond(stream: &mut TcpStream, status: &str, page: &str) {
    let head = format!(
        "HTTP/1.1 {status}\r\ncontent-type: text/html; charset=utf-8\r\ncontent-length: {}\r\nconnection: close\r\n\r\n",
        page.len()
    );
    let _ = stream.write_all((head + page).as_bytes()).await;
}
