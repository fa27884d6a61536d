//! Serves the configuration's `registry` on the gateway's port.

use std::pin::Pin;
use std::sync::Arc;

use anyhow::Result;
use tollhouse_config::registry::Registry as Settings;
use tollhouse_config::{Config, Environment};
use tollhouse_gateway::{Annex, AnnexReply, AnnexVisit, Gateway, Guest};
use tollhouse_registry::{Answer, Asker, OwnEndpoint, Registry, Request};

/// The registry is opened when a configuration first has one.
#[derive(Default)]
pub(in crate::commands) struct Hosting(Option<Arc<Registry>>);

struct Routes(Arc<Registry>);

impl Hosting {
    /// All that can fail. What it gives is to be called once the gateway has `config`.
    pub(in crate::commands) async fn prepare(
        &mut self,
        config: &Config,
    ) -> Result<impl FnOnce(&Gateway) + use<>> {
        if config.registry.is_some() && self.0.is_none() {
            let registry = Registry::open(&config.storage, Environment::of_process().state_folder()).await?;
            tokio::spawn(registry.clone().keep_current());
            self.0 = Some(registry);
        }
        let (registry, settings, name, endpoints) =
            (self.0.clone(), config.registry.clone(), config.name.clone(), config.endpoints());
        Ok(move |gateway: &Gateway| {
            let Some(registry) = registry else { return };
            let base = gateway.base_url();
            // One that is taken out must not open up to the requests that are under way.
            let settings =
                settings.unwrap_or_else(|| Settings { roles: Some(<_>::default()), ..Settings::default() });
            if base.is_none() && settings.sources.iter().any(|source| source.endpoints.is_some()) {
                tracing::warn!("a source with `endpoints` is empty without `public_url`");
            }
            let own = endpoints.into_iter().filter_map(|endpoint| {
                let path = endpoint.name.as_ref().map(|name| format!("/{name}")).unwrap_or_default();
                Some(OwnEndpoint {
                    url: format!("{}{path}/mcp", base.as_ref()?),
                    name: endpoint.name.unwrap_or(name.clone()),
                    servers: endpoint.servers,
                })
            });
            registry.configure(&settings, &own.collect::<Vec<_>>());
            gateway.add_registry(Arc::new(Routes(registry)));
        })
    }
}

impl Annex for Routes {
    fn has_route(&self, path: &str) -> bool {
        tollhouse_registry::has_route(path)
    }

    fn is_public(&self, path: &str) -> bool {
        self.0.is_public(path)
    }

    fn serve(
        &self,
        AnnexVisit { method, path, query, body, guest }: AnnexVisit,
    ) -> Pin<Box<dyn Future<Output = AnnexReply> + Send + '_>> {
        let asker = match guest {
            Guest::Admin => Asker::Admin,
            Guest::Proven(caller) => Asker::Caller(caller.claims.clone()),
            Guest::Anyone => Asker::Anyone,
        };
        Box::pin(async move {
            let Answer { status, body, detail } = self
                .0
                .serve(&Request { method: method.as_str(), path: &path, query: &query, body, asker })
                .await;
            AnnexReply { status, body, detail }
        })
    }
}
