//! The hooks, guards, rate limits and message policies of one configuration. Endpoints share those of the top level.

use std::collections::HashMap;
use std::sync::Arc;

use tollhouse_config::{self as config, Config};
use tollhouse_llm::Providers;

use crate::guard::Guard;
use crate::hooks::{FilterServer, Hook};
use crate::limits::{Buckets, Limit};
use crate::messages::{Archive, Court, MessagePolicy};
use crate::step::Step;

#[derive(Default)]
pub struct Checks {
    /// By the name of the gateway that has them.
    scopes: HashMap<Option<String>, Scope>,
    pub(crate) buckets: Arc<Buckets>,
    /// There if a judge is.
    pub(crate) court: Option<Arc<Court>>,
}

/// Why checks that are written rightly cannot be set up.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unusable(String);

/// What checks need from around them.
pub struct Surroundings<'a> {
    /// The values in the configuration that no client may see.
    pub secrets: Arc<[String]>,
    /// Finds a server by its name.
    pub filter_server: &'a dyn Fn(&str) -> Option<Arc<dyn FilterServer>>,
    /// They last through reloads.
    pub buckets: Arc<Buckets>,
}

#[derive(Default)]
pub(crate) struct Scope {
    /// Each with whether it may rewrite a request.
    pub(crate) hooks: Vec<(Step, bool)>,
    pub(crate) guards: Vec<(Step, Arc<Guard>)>,
    pub(crate) limits: Vec<Limit>,
    pub(crate) message_policies: Vec<Arc<MessagePolicy>>,
    /// Whether any of them is about certain tools, prompts or resources.
    pub(crate) names_items: bool,
}

impl Checks {
    /// It contacts nothing.
    pub fn new(
        config: &Config,
        surroundings: &Surroundings,
        providers: &Providers,
        archive: &Arc<Archive>,
    ) -> Result<Self, Unusable> {
        let mut faults = Vec::new();
        let mut compile = |name: Option<&String>,
                           hooks: &[config::Hook],
                           guards: &[config::Guard],
                           limits: &[config::RateLimit],
                           policies: &[config::MessagePolicy]| {
            let mut scope = Scope::default();
            for settings in hooks.iter().filter(|hook| hook.enabled) {
                scope.names_items |=
                    settings.selectors.iter().any(|selector| !selector.identifiers.is_empty());
                match Hook::new(settings, config, surroundings) {
                    Ok(hook) => scope.hooks.push(hook.into_step()),
                    Err(cause) => faults.push(Unusable::new("hook", &settings.name, &cause)),
                }
            }
            for settings in guards.iter().filter(|guard| guard.enabled) {
                match Guard::new(settings, config, &surroundings.secrets) {
                    Ok(guard) => scope.guards.push(guard.into_step(settings)),
                    Err(cause) => faults.push(Unusable::new("guard", &settings.name, &cause)),
                }
            }
            scope.limits =
                limits.iter().filter(|limit| limit.enabled).map(|limit| Limit::new(limit, name)).collect();
            for settings in policies.iter().filter(|policy| policy.enabled) {
                scope.names_items |= settings.selector.names_items();
                scope.message_policies.push(Arc::new(MessagePolicy::written(settings)));
            }
            let steps =
                scope.hooks.iter().map(|(step, _)| step).chain(scope.guards.iter().map(|(step, _)| step));
            let mut selectors = steps
                .filter_map(|step| step.selector.as_deref())
                .chain(scope.limits.iter().map(|limit| &limit.selector));
            scope.names_items |= selectors.any(crate::selector::Selector::names_items);
            (name.cloned(), scope)
        };
        let mut scopes = HashMap::from([compile(
            None,
            &config.hooks,
            &config.guards,
            &config.rate_limits,
            &config.message_policies,
        )]);
        let gateways = config.gateways.iter();
        scopes.extend(gateways.map(|(name, own)| {
            compile(Some(name), &own.hooks, &own.guards, &own.rate_limits, &own.message_policies)
        }));
        if faults.is_empty() {
            Ok(Self {
                scopes,
                buckets: surroundings.buckets.clone(),
                court: Court::new(config, providers, archive).map(Arc::new),
            })
        } else {
            Err(Unusable(faults.into_iter().map(|fault| fault.0).collect::<Vec<_>>().join(". ")))
        }
    }

    /// The top level's, and then the endpoint's own.
    pub(crate) fn at(&self, endpoint: Option<&String>) -> impl Iterator<Item = &Scope> + Clone {
        let own = endpoint.and_then(|name| self.scopes.get(&Some(name.clone())));
        self.scopes.get(&None).into_iter().chain(own)
    }
}

impl Unusable {
    pub(crate) fn new(kind: &str, name: &str, cause: &str) -> Self {
        Self(format!("cannot use the {kind} `{name}`: {cause}"))
    }
}
