//! One configuration, compiled. It never changes: a reload builds another and swaps it in.

use std::sync::Arc;

use tokio_rustls::TlsAcceptor;
use tollhouse_auth::Realms;
use tollhouse_config::{Config, Report};
use tollhouse_llm::{Provider, Providers};
use tollhouse_net::tls::{self, TlsError};
use tollhouse_observe::Observer;
use tollhouse_policy::{Archive, Buckets, Checks, Surroundings};
use tollhouse_upstream::Context;
use tollhouse_wire::Limits;

use crate::backend::Backend;
use crate::endpoint::{Common, Endpoint};
use crate::http::Origins;
use crate::secrets::Secrets;

pub(crate) struct Snapshot {
    pub(crate) config: Arc<Config>,
    pub(crate) backends: Vec<Backend>,
    pub(crate) endpoints: Vec<Arc<Endpoint>>,
    pub(crate) providers: Providers,
    /// Who the LLM proxy's callers are, and its rules. It is there if that serves any provider.
    pub(crate) of_models: Option<Arc<Endpoint>>,
    pub(crate) realms: Arc<Realms>,
    pub(crate) origins: Origins,
    pub(crate) tls: Option<TlsAcceptor>,
}

#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error(transparent)]
    Server(#[from] tollhouse_upstream::SetupError),
    #[error(transparent)]
    Identity(#[from] tollhouse_auth::SetupError),
    #[error(transparent)]
    Rules(#[from] Report),
    #[error(transparent)]
    Checks(#[from] tollhouse_policy::Unusable),
    #[error(transparent)]
    Observer(#[from] tollhouse_observe::SetupError),
    #[error("{0}")]
    Provider(String),
    #[error(transparent)]
    Store(#[from] tollhouse_store::StoreError),
    #[error("cannot use `tls`: {0}")]
    Tls(#[from] TlsError),
    #[error("changing `listen`, or turning `tls` on or off, takes a restart")]
    NeedsRestart,
    #[error("changing `{0}` takes a restart")]
    FixedSetting(&'static str),
    #[error("there are too many secrets to keep out of the audit log")]
    TooManySecrets,
    #[error("the system gave no random numbers to make a key from")]
    NoRandomness,
}

impl Snapshot {
    /// It starts and changes nothing, so a failure leaves the `running` servers as they are.
    pub(crate) fn new(
        config: Config,
        realms: Realms,
        context: &Context,
        observer: &Arc<Observer>,
        (buckets, archive): (&Arc<Buckets>, &Arc<Archive>),
        running: &[Backend],
    ) -> Result<Self, SetupError> {
        let (config, realms) = (Arc::new(config), Arc::new(realms));
        let settings = config.endpoints();
        let in_use = config.servers.iter().filter(|(name, _)| {
            settings.iter().any(|endpoint| endpoint.servers.contains(name))
                || config.all_hooks().any(|hook| hook.enabled && hook.server.as_ref() == Some(name))
        });
        let backends: Vec<Backend> = in_use
            .map(|(name, server)| Backend::new(name, server, context, realms.source(name), running))
            .collect::<Result<_, _>>()?;
        let secrets = Secrets::of(&config);
        let mask = Arc::new(secrets.mask().ok_or(SetupError::TooManySecrets)?);
        let filter_server =
            &|name: &str| backends.iter().find(|backend| backend.name() == name).map(Backend::as_filter);
        let providers = config
            .llm
            .as_ref()
            .map(|llm| Provider::all(llm, &secrets.withheld()))
            .transpose()
            .map_err(SetupError::Provider)?
            .unwrap_or_default();
        let checks = Checks::new(
            &config,
            &Surroundings { secrets: secrets.withheld(), filter_server, buckets: buckets.clone() },
            &providers,
            archive,
        )?;
        let common = Common {
            config: &config,
            realms: &realms,
            backends: &backends,
            checks: &checks,
            changes: &context.changes,
            observer,
            mask: &mask,
        };
        let endpoints: Vec<Arc<Endpoint>> = settings
            .into_iter()
            .map(|settings| Endpoint::new(settings, &common).map(Arc::new))
            .collect::<Result<_, _>>()?;
        let of_models = match endpoints.first() {
            _ if !config.has_llm_proxy() => None,
            Some(only) if only.name.is_none() => Some(only.clone()),
            _ => Some(Arc::new(Endpoint::new(config.top_endpoint(), &common)?)),
        };
        let tls =
            config.tls.as_ref().map(|files| tls::acceptor(&files.cert_file, &files.key_file)).transpose()?;
        Ok(Self {
            origins: Origins::new(&config),
            config,
            realms,
            backends,
            endpoints,
            providers,
            of_models,
            tls,
        })
    }

    pub(crate) fn endpoint(&self, name: Option<&str>) -> Option<&Arc<Endpoint>> {
        self.endpoints.iter().find(|endpoint| endpoint.name.as_deref() == name)
    }
}

pub(crate) fn message_limits(config: &Config) -> Limits {
    Limits { size: config.limits.message, nesting: config.limits.nesting }
}
