//! The secrets of one configuration, which records, hooks' words and guards all look out for.

use std::sync::Arc;

use tollhouse_config::{Auth, Config, Secret, Server};
use tollhouse_observe::Mask;
use tollhouse_upstream::secrets_of;

const SHORTEST_SECRET: usize = 6;
const SHORTEST_UNNAMED_KEY: usize = 16;

pub(crate) struct Secrets {
    certain: Vec<String>,
    /// Values of variables and headers that may be mere settings.
    possible: Vec<String>,
}

impl Secrets {
    pub(crate) fn of(config: &Config) -> Self {
        let Config { storage, telemetry, admin, .. } = config;
        let auths = config.gateways.values().filter_map(|gateway| gateway.auth.as_ref()).chain(&config.auth);
        let tokens = auths
            .clone()
            .flat_map(|auth| if let Auth::Tokens { tokens } = auth { tokens.as_slice() } else { &[] });
        let headers = [&telemetry.headers, &telemetry.traces.headers, &telemetry.metrics.headers]
            .into_iter()
            .flat_map(|headers| headers.values());
        let providers = config.llm.iter().flat_map(|llm| llm.providers.values());
        let own = tokens.map(|token| &token.token).chain(&admin.token).chain(&storage.key).chain(headers);
        let own = own.chain(providers.clone().flat_map(|provider| &provider.key));
        // Without a scheme such as `Bearer`.
        let mut certain: Vec<String> =
            own.filter_map(|secret| secret.expose().split_whitespace().last()).map(str::to_owned).collect();
        let database = storage.database.as_ref().and_then(|database| url::Url::parse(database.expose()).ok());
        certain.extend(database.as_ref().and_then(url::Url::password).map(str::to_owned));
        let redis = [&storage.redis.password, &storage.redis.sentinel.password]
            .into_iter()
            .chain(storage.redis_url().map(|url| &url.password));
        certain.extend(
            redis
                .flatten()
                .map(|password| password.expose().to_owned())
                .filter(|password| !password.is_empty()),
        );
        let of_providers = config
            .gateways
            .values()
            .filter_map(|gateway| gateway.auth_server.as_ref())
            .chain(&config.auth_server)
            .flat_map(|server| {
                server
                    .providers
                    .iter()
                    .map(|provider| &provider.client_secret)
                    .chain(server.clients.iter().map(|client| &client.secret))
            });
        let of_issuers = auths
            .filter_map(|auth| if let Auth::Oidc(oidc) = auth { Some(&oidc.client_secret) } else { None });
        certain
            .extend(of_providers.chain(of_issuers).flatten().map(|secret| secret.expose().trim().to_owned()));
        for hook in config.all_hooks() {
            let in_file = hook.secret_file.as_ref().and_then(|file| std::fs::read_to_string(file).ok());
            let keys = hook.secret.iter().map(Secret::expose).chain(in_file.as_deref());
            certain.extend(keys.map(|key| key.trim().to_owned()));
        }

        let of_hooks = config.all_hooks().map(|hook| (hook.url.clone(), &hook.headers));
        let policies =
            config.gateways.values().filter_map(|gateway| gateway.policy.as_ref()).chain(&config.policy);
        let of_points = policies
            .filter_map(|policy| policy.decision_point.as_ref())
            .map(|point| (Some(point.url.clone()), &point.headers));
        let remotes = of_hooks
            .chain(of_points)
            .chain(providers.map(|provider| (Some(provider.url.clone()), &provider.headers)))
            .chain(config.alerts.iter().map(|alerts| (Some(alerts.url.clone()), &alerts.headers)));
        let remotes: Vec<Server> = remotes
            .map(|(url, headers)| Server { url, headers: headers.clone(), ..Server::default() })
            .collect();
        let mut possible = Vec::new();
        for (sure, unsure) in config.servers.values().chain(&remotes).map(secrets_of) {
            certain.extend(sure);
            possible.extend(unsure);
        }
        let overrides = config.servers.values().flat_map(|server| server.tools.overrides.values());
        let fixed = overrides
            .flat_map(|tool| tool.arguments.values())
            .filter_map(|json| serde_json::from_str::<String>(json).ok());
        possible.extend(fixed.filter(|value| looks_like_key(value)));
        Self { certain, possible }
    }

    /// Nothing, if there are too many to search for.
    pub(crate) fn mask(&self) -> Option<Mask> {
        Mask::new(self.certain.iter().map(String::as_str), self.possible.iter().map(String::as_str))
    }

    /// Those that are taken out of what clients get, longest first. A setting must not be, since it may be a word.
    pub(crate) fn withheld(&self) -> Arc<[String]> {
        let certain = self.certain.iter().filter(|secret| secret.len() >= SHORTEST_SECRET);
        let mut all: Vec<String> =
            certain.chain(self.possible.iter().filter(|value| looks_like_key(value))).cloned().collect();
        all.sort_unstable_by(|left, right| right.len().cmp(&left.len()).then(left.cmp(right)));
        all.dedup();
        all.into()
    }
}

fn looks_like_key(value: &str) -> bool {
    value.len() >= SHORTEST_UNNAMED_KEY
        && value.contains(|c: char| c.is_ascii_digit())
        && value.chars().all(|c| c.is_ascii_graphic())
        && !value.starts_with(['/', '.', '~'])
        && !value.contains("://")
}
