//! Turns a server's configuration into new links.

use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, ArcSwapOption, Guard};
use parking_lot::Mutex;
use tokio_util::task::TaskTracker;
use tollhouse_config as config;
use tollhouse_net::Remote;
use tollhouse_net::tls::Trust;
use tollhouse_runtime::{Processes, Refusal};
use tollhouse_wire::Limits;
use tollhouse_wire::names::List;

use crate::credentials::Credentials;
use crate::failure::Failure;
use crate::hosted::Hosted;
use crate::link::Link;
use crate::listing::{Listing, Reading};
use crate::secrets::Secrets;
use crate::status::Changes;

type OnRefusal = Arc<dyn Fn(&str, Refusal) + Send + Sync>;

/// What the servers of one gateway have in common.
#[derive(Clone)]
pub struct Context {
    pub changes: Changes,
    /// Told each time that a server's lists have been read.
    pub on_listing: Arc<dyn Fn(Reading) + Send + Sync>,
    /// Told of each connection that the named server was refused.
    pub on_refusal: OnRefusal,
    /// The lists that are read of each server.
    pub(crate) lists: &'static [List],
    pub(crate) follows_changes: bool,
    settings: Arc<ArcSwap<(Limits, config::Health)>>,
    /// When any server first came up.
    pub(crate) first_up: Arc<OnceLock<Instant>>,
    pub(crate) processes: Processes,
    /// Requests that end our sessions with remote servers.
    pub(crate) farewells: TaskTracker,
    /// What the same server has lately offered other users, so that equal lists are kept once.
    pub(crate) siblings: Option<Arc<Mutex<Vec<Weak<Listing>>>>>,
    /// What runs the server for all of those users.
    siblings_host: Option<Arc<Mutex<Weak<Hosted>>>>,
    /// Whose credentials the server gets, in words that are the same on every replica.
    pub(crate) account: Arc<str>,
}

#[derive(Debug, thiserror::Error)]
#[error("server `{server}` cannot be used: {cause}")]
pub struct SetupError {
    server: String,
    cause: String,
}

pub(crate) struct Connector {
    pub(crate) name: String,
    config: ArcSwap<config::Server>,
    pub(crate) context: Context,
    pub(crate) remote: Option<Arc<Remote>>,
    /// Nothing for a remote server, or once it has been stopped.
    pub(crate) hosted: ArcSwapOption<Hosted>,
    pub(crate) secrets: Secrets,
    pub(crate) credentials: Option<Arc<dyn Credentials>>,
}

impl Context {
    pub fn new(limits: Limits, health: config::Health) -> Self {
        Self {
            changes: Changes::default(),
            on_listing: Arc::new(|_| {}),
            lists: &List::ALL,
            first_up: Arc::default(),
            follows_changes: true,
            settings: Arc::new(ArcSwap::from_pointee((limits, health))),
            processes: Processes::default(),
            farewells: TaskTracker::new(),
            siblings: None,
            siblings_host: None,
            account: Arc::default(),
            on_refusal: Arc::new(|_, _| {}),
        }
    }

    /// For a client that makes one request and leaves.
    pub fn passing(limits: Limits, lists: &'static [List]) -> Self {
        Self { lists, follows_changes: false, ..Self::new(limits, config::Health::default()) }
    }

    /// For the copies of one server that each serve one user. There may be thousands, so each is probed seldom.
    pub fn for_siblings(&self) -> Self {
        Self { siblings: Some(Arc::default()), siblings_host: Some(Arc::default()), ..self.clone() }
    }

    pub fn for_account(&self, account: &str) -> Self {
        Self { account: account.into(), ..self.clone() }
    }

    /// How long to wait between routine requests that one server alone would make after `usual`.
    pub(crate) fn spacing(&self, usual: Duration) -> Duration {
        if self.siblings.is_some() { usual.max(Duration::from_mins(5)) } else { usual }
    }

    pub fn reconfigure(&self, limits: Limits, health: config::Health) {
        self.settings.store(Arc::new((limits, health)));
    }

    fn host(&self, name: &str, config: &config::Server) -> Arc<Hosted> {
        let Some(shared) = &self.siblings_host else { return Hosted::new(name, config, self) };
        let mut shared = shared.lock();
        let hosted = shared.upgrade().unwrap_or_else(|| Hosted::new(name, config, self));
        *shared = Arc::downgrade(&hosted);
        hosted
    }

    pub(crate) fn limits(&self) -> Limits {
        self.settings.load().0
    }

    pub fn health(&self) -> config::Health {
        self.settings.load().1.clone()
    }

    /// Ends every process, and waits for servers that were stopped to end their sessions.
    pub async fn shutdown(&self) {
        self.farewells.close();
        tokio::join!(self.processes.shutdown(), self.farewells.wait());
    }
}

impl Connector {
    pub(crate) fn new(
        name: &str,
        config: config::Server,
        context: Context,
        credentials: Option<Arc<dyn Credentials>>,
    ) -> Result<Self, SetupError> {
        let trust = Trust::also(config.ca_file.as_deref());
        let hosted = config.url.is_none().then(|| context.host(name, &config));
        let usual = if config.transport == config::Transport::Sse { "/sse" } else { "/mcp" };
        let path = config.path.as_deref().unwrap_or(usual);
        let inside = config.port.and_then(|port| format!("http://localhost:{port}{path}").parse().ok());
        let remote = config
            .url
            .as_ref()
            .or(inside.as_ref())
            .map(|url| Remote::new(url, config.fixed_headers(), trust, config.reach))
            .transpose();
        let mut remote =
            remote.map_err(|cause| SetupError { server: name.to_owned(), cause: cause.to_string() })?;
        if let (Some(remote), Some(hosted), Some(port)) = (&mut remote, &hosted, config.port) {
            remote.client = remote.client.through(hosted.tunnel(port));
        }
        Ok(Self {
            name: name.to_owned(),
            hosted: hosted.into(),
            secrets: Secrets::of(&config),
            config: ArcSwap::from_pointee(config),
            context,
            remote: remote.map(Arc::new),
            credentials,
        })
    }

    pub(crate) fn config(&self) -> Guard<Arc<config::Server>> {
        self.config.load()
    }

    /// Whether only settings that are read at each use differ.
    pub(crate) fn can_become(&self, new: &config::Server) -> bool {
        let old = self.config();
        let with_old_adjustments = config::Server {
            timeout: old.timeout,
            start_timeout: old.start_timeout,
            idle_timeout: old.idle_timeout,
            max_instances: old.max_instances,
            tools: old.tools.clone(),
            expanded: old.expanded.clone(),
            ..new.clone()
        };
        with_old_adjustments == **old
    }

    pub(crate) fn reconfigure(&self, config: config::Server) {
        self.config.store(Arc::new(config));
    }

    pub(crate) async fn connect(
        self: &Arc<Self>,
        capabilities: Arc<str>,
        over_sse: bool,
    ) -> Result<Arc<Link>, Failure> {
        self.await_service().await?;
        match &self.remote {
            Some(remote) if over_sse => Link::over_sse(self.clone(), capabilities, remote.clone()).await,
            Some(remote) => Ok(Link::over_http(self.clone(), capabilities, remote.clone())),
            None => Ok(Link::over_stdio(self.clone(), capabilities, self.hosted()?.start().await?)),
        }
    }

    /// For a server that runs here and speaks HTTP.
    pub(crate) async fn await_service(&self) -> Result<(), Failure> {
        let Some(port) = self.config().port else { return Ok(()) };
        Box::pin(self.hosted()?.serve(port)).await
    }

    /// Pulls, builds or installs what is missing, for as long as that takes.
    pub(crate) async fn prepare(&self) -> Result<(), Failure> {
        if self.config().is_isolated() {
            self.hosted()?.program.prepare(false).await.map_err(|error| Failure::Start(error.to_string()))?;
        }
        Ok(())
    }

    fn hosted(&self) -> Result<Arc<Hosted>, Failure> {
        self.hosted.load_full().ok_or_else(|| Failure::Start("the gateway stopped it".to_owned()))
    }
}
