//! The configuration, compiled and running.

use std::sync::Arc;

use futures_util::future::join_all;
use tokio_util::sync::CancellationToken;
use tollhouse_config::{Config, Report};
use tollhouse_upstream::{Context, Party};
use tollhouse_wire::Limits;

use crate::backend::Backend;
use crate::endpoint::Endpoint;
use crate::sessions::Sessions;

pub struct Gateway {
    pub(crate) config: Config,
    pub(crate) backends: Vec<Backend>,
    pub(crate) endpoints: Vec<Arc<Endpoint>>,
    pub(crate) sessions: Sessions,
    pub(crate) stopping: CancellationToken,
    context: Context,
}

#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error(transparent)]
    Server(#[from] tollhouse_upstream::SetupError),
    #[error(transparent)]
    Rules(#[from] Report),
}

impl Gateway {
    /// Nothing is started or contacted before [`Self::start`].
    pub fn new(config: Config) -> Result<Arc<Self>, SetupError> {
        let context = Context::new(Limits { size: config.limits.message, nesting: config.limits.nesting });
        let settings = config.endpoints();
        let backends: Vec<Backend> = config
            .servers
            .iter()
            .filter(|(name, _)| settings.iter().any(|endpoint| endpoint.servers.contains(name)))
            .map(|(name, server)| Backend::new(name, server.clone(), context.clone()))
            .collect::<Result<_, _>>()?;
        let endpoints = settings
            .into_iter()
            .map(|settings| {
                Endpoint::new(&config.name, settings, &backends, context.changes.clone()).map(Arc::new)
            })
            .collect::<Result<_, _>>()?;
        let sessions = Sessions::new(&config.limits);
        Ok(Arc::new(Self {
            config,
            backends,
            endpoints,
            sessions,
            stopping: CancellationToken::new(),
            context,
        }))
    }

    /// Starts every server, all at once and in the background.
    pub fn start(self: &Arc<Self>) {
        self.backends.iter().for_each(Backend::start);
        let gateway = self.clone();
        tokio::spawn(
            self.stopping
                .clone()
                .run_until_cancelled_owned(async move { gateway.sessions.expire_idle().await }),
        );
    }

    /// Waits until every server has started or failed once, or has been starting for too long to wait for.
    pub async fn ready(&self) {
        join_all(self.backends.iter().map(Backend::awaited)).await;
    }

    /// Ends every process tree and remote session.
    pub async fn shutdown(&self) {
        self.stopping.cancel();
        self.backends.iter().for_each(Backend::stop);
        self.context.shutdown().await;
    }

    /// Whether a client that connects now is served without waiting for a server to start.
    pub(crate) fn is_ready(&self) -> bool {
        !self.stopping.is_cancelled() && !self.backends.iter().any(Backend::is_awaited)
    }

    pub(crate) fn limits(&self) -> Limits {
        Limits { size: self.config.limits.message, nesting: self.config.limits.nesting }
    }

    pub(crate) fn endpoint(&self, name: Option<&str>) -> Option<&Arc<Endpoint>> {
        self.endpoints.iter().find(|endpoint| endpoint.name.as_deref() == name)
    }

    pub(crate) fn end_session(&self, party: &Party) {
        self.backends.iter().for_each(|backend| backend.end_session(party));
    }
}
