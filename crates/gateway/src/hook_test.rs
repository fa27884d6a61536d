//! Tries one hook on a sample call, without serving anything.

use std::net::Ipv4Addr;
use std::sync::Arc;

use serde_json::{Map, Value};
use tollhouse_auth::{Caller, Premises, Realms};
use tollhouse_config::Config;
use tollhouse_policy::{Call, Feature, Origin, Subject, Surroundings, Trial};
use tollhouse_store::Vault;
use tollhouse_upstream::Context;
use tollhouse_wire::names::method;
use tollhouse_wire::{Frame, Limits, Malformed, Message, quote};
use uuid::Uuid;

use crate::backend::Backend;
use crate::record::ServerLabel;
use crate::secrets::Secrets;
use crate::snapshot::{SetupError, message_limits};

pub struct Sample {
    /// Unset: the first of the endpoint's servers.
    pub server: Option<String>,
    pub tool: String,
    /// The text of a JSON object, as is `result`.
    pub arguments: String,
    pub result: String,
    pub user: String,
}

#[derive(Debug, thiserror::Error)]
pub enum HookTestError {
    #[error("there is no hook `{name}`; the configuration has {}", if known.is_empty() { "none".to_owned() } else { known.join(", ") })]
    UnknownHook { name: String, known: Vec<String> },
    #[error("the sample's arguments and result must each be a JSON object: {0}")]
    Sample(#[from] Malformed),
    #[error(transparent)]
    Setup(#[from] SetupError),
}

/// No server is started but the hook's own filter server. `gateway` picks among hooks of the same name.
pub async fn try_hook(
    config: &Config,
    name: &str,
    gateway: Option<&str>,
    sample: &Sample,
) -> Result<Vec<Trial>, HookTestError> {
    let endpoints = config.endpoints();
    let wanted = endpoints.iter().filter(|endpoint| gateway.is_none() || endpoint.name.as_deref() == gateway);
    let mut hooks = wanted.flat_map(|endpoint| {
        let own = endpoint.name.as_ref().and_then(|name| config.gateways.get(name));
        config
            .hooks
            .iter()
            .chain(own.into_iter().flat_map(|own| &own.hooks))
            .map(move |hook| (hook, endpoint))
    });
    let (hook, endpoint) =
        hooks.find(|(hook, _)| hook.name == name).ok_or_else(|| HookTestError::UnknownHook {
            name: name.to_owned(),
            known: config.all_hooks().map(|hook| format!("`{}`", hook.name)).collect(),
        })?;
    let server = sample.server.as_ref().or(endpoint.servers.first()).map_or("example", String::as_str);
    let (call, answer) = sample.messages(server, config)?;

    let context = Context::new(message_limits(config), config.health.clone());
    let premises = Premises::new(Vault::new(&config.storage, None), None);
    let realms = Realms::new(config, &premises, None).map_err(SetupError::from)?;
    let entry = hook.server.as_ref().and_then(|name| config.servers.get_key_value(name));
    let filter = entry
        .map(|(name, entry)| Backend::new(name, entry, &context, realms.source(name), &[]))
        .transpose()
        .map_err(SetupError::from)?;
    if let Some(filter) = &filter {
        filter.start();
        filter.obstacle(None).await;
    }
    let filter_server = &|_: &str| filter.as_ref().map(Backend::as_filter);
    let surroundings =
        Surroundings { secrets: Secrets::of(config).withheld(), filter_server, buckets: Arc::default() };
    let trials = tollhouse_policy::try_hook(hook, (config, endpoint), &surroundings, &call, &answer).await;
    filter.inspect(Backend::stop);
    context.shutdown().await;
    Ok(trials.map_err(SetupError::from)?)
}

impl Sample {
    fn messages(&self, server: &str, config: &Config) -> Result<(Call, Message), Malformed> {
        let params = format!(r#"{{"name":{},"arguments":{}}}"#, quote(&self.tool), self.arguments);
        let request =
            Message::parse(Frame::request("1", method::CALL_TOOL, &params).into_bytes(), Limits::NONE)?;
        let answer = Message::parse(Frame::result("1", &self.result).into_bytes(), Limits::NONE)?;
        let email = self.user.contains('@').then(|| ("email".to_owned(), Value::from(self.user.as_str())));
        let origin = Origin {
            decision: Uuid::now_v7(),
            address: Some(Ipv4Addr::LOCALHOST.into()),
            client: Some("tollhouse".into()),
            server_transport: config
                .servers
                .get(server)
                .map_or("streamable-http", |entry| ServerLabel::new(server, entry).expected_transport),
        };
        let caller = Caller::new("sample", &self.user, Map::from_iter(email));
        Ok((
            Call::new(caller, Arc::new(Subject::new(Feature::Tool, &self.tool, server)), request, origin),
            answer,
        ))
    }
}
