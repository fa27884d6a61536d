//! Turns a server's configuration into new links.

use std::sync::{Arc, OnceLock};
use std::time::Instant;

use http::header::{AUTHORIZATION, USER_AGENT};
use http::{HeaderMap, HeaderName, HeaderValue, Uri};
use tokio_util::task::TaskTracker;
use tollhouse_config as config;
use tollhouse_net::{Client, target_of};
use tollhouse_runtime::{Launch, Processes};
use tollhouse_wire::Limits;
use tollhouse_wire::names::List;
use url::Url;

use crate::failure::Failure;
use crate::link::Link;
use crate::secrets::{Secrets, basic_credentials};
use crate::status::Changes;

/// What the servers of one gateway have in common.
#[derive(Debug, Clone)]
pub struct Context {
    pub changes: Changes,
    /// The lists that are read of each server.
    pub lists: &'static [List],
    pub(crate) limits: Limits,
    /// When any server first came up.
    pub(crate) first_up: Arc<OnceLock<Instant>>,
    pub(crate) processes: Processes,
    /// Requests that end our sessions with remote servers.
    pub(crate) farewells: TaskTracker,
}

#[derive(Debug, thiserror::Error)]
#[error("server `{server}` cannot be used: {cause}")]
pub struct SetupError {
    server: String,
    cause: String,
}

pub(crate) struct Connector {
    pub(crate) name: String,
    pub(crate) config: config::Server,
    pub(crate) context: Context,
    pub(crate) remote: Option<Arc<Remote>>,
    pub(crate) secrets: Secrets,
}

/// A remote server's address and the headers that the operator gave it. A caller's headers never get here.
pub(crate) struct Remote {
    pub(crate) client: Client,
    pub(crate) target: Uri,
    pub(crate) headers: HeaderMap,
}

impl Context {
    pub fn new(limits: Limits) -> Self {
        Self {
            changes: Changes::default(),
            lists: &List::ALL,
            first_up: Arc::default(),
            limits,
            processes: Processes::default(),
            farewells: TaskTracker::new(),
        }
    }

    /// Ends every process, and waits for servers that were stopped to end their sessions.
    pub async fn shutdown(&self) {
        self.farewells.close();
        tokio::join!(self.processes.shutdown(), self.farewells.wait());
    }
}

impl Connector {
    pub(crate) fn new(name: &str, config: config::Server, context: Context) -> Result<Self, SetupError> {
        let remote = config.url.as_ref().map(|url| Remote::new(url, &config)).transpose();
        let remote =
            remote.map_err(|cause| SetupError { server: name.to_owned(), cause: cause.to_string() })?;
        Ok(Self {
            name: name.to_owned(),
            secrets: Secrets::of(&config),
            config,
            context,
            remote: remote.map(Arc::new),
        })
    }

    pub(crate) async fn connect(self: &Arc<Self>, over_sse: bool) -> Result<Arc<Link>, Failure> {
        match &self.remote {
            Some(remote) if over_sse => Link::over_sse(self.clone(), remote.clone()).await,
            Some(remote) => Ok(Link::over_http(self.clone(), remote.clone())),
            None => {
                let launch = Launch {
                    command: self.config.command.as_deref().unwrap_or_default(),
                    args: &self.config.args,
                    env: self
                        .config
                        .env
                        .iter()
                        .map(|(name, value)| (name.as_str(), value.expose()))
                        .collect(),
                    cwd: self.config.cwd.as_deref(),
                };
                let process = self.context.processes.spawn(&launch);
                Ok(Link::over_stdio(
                    self.clone(),
                    process.map_err(|error| Failure::Start(error.to_string()))?,
                ))
            }
        }
    }
}

impl Remote {
    fn new(url: &Url, config: &config::Server) -> Result<Self, Box<dyn std::error::Error>> {
        let mut headers = HeaderMap::new();
        headers
            .insert(USER_AGENT, HeaderValue::from_static(concat!("tollhouse/", env!("CARGO_PKG_VERSION"))));
        if let Some(credentials) = basic_credentials(url) {
            headers.insert(AUTHORIZATION, sensitive(&format!("Basic {credentials}"))?);
        }
        for (name, value) in &config.headers {
            headers.insert(HeaderName::try_from(name)?, sensitive(value.expose())?);
        }
        let client = Client::new(url, config.ca_file.as_deref(), config.reach)?;
        Ok(Self { client, target: target_of(url).ok_or("its `url` has an invalid path")?, headers })
    }
}

fn sensitive(text: &str) -> Result<HeaderValue, http::header::InvalidHeaderValue> {
    let mut value = HeaderValue::try_from(text)?;
    value.set_sensitive(true);
    Ok(value)
}
