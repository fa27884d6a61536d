//! All that one configuration says about identity. What has not changed is taken over from the one before.

use std::collections::HashMap;
use std::sync::Arc;

use serde_json::{Value, json};
use tollhouse_config::{self as config, Auth, Config, Credentials, Endpoint, Oidc};
use tollhouse_store::Vault;
use url::Url;

use crate::authenticator::{Authenticator, Method};
use crate::caller::Caller;
use crate::credentials::Source;
use crate::oidc::Verifier;
use crate::provider::Provider;
use crate::revocations::Revocations;
use crate::server::{AuthServer, Plan};

pub struct Realms {
    pub(crate) vault: Arc<Vault>,
    /// The gateway's public URL, if it has one.
    pub(crate) base: Option<String>,
    pub(crate) serves_http: bool,
    revocations: Arc<Revocations>,
    authenticators: HashMap<Option<String>, Arc<Authenticator>>,
    /// The registry's own.
    issuers: Vec<Arc<Authenticator>>,
    pub(crate) servers: Vec<Arc<AuthServer>>,
    pub(crate) resources: Vec<Resource>,
    /// By endpoint, where an outside issuer can also sign a browser in.
    pub(crate) outside_providers: HashMap<Option<String>, Arc<Provider>>,
    pub(crate) sources: HashMap<String, Arc<Source>>,
}

/// What lasts for the process.
pub struct Premises {
    pub vault: Arc<Vault>,
    /// Where this machine reaches the gateway. Nothing, if it listens on no port.
    pub local_url: Option<String>,
    pub revocations: Arc<Revocations>,
}

impl Premises {
    pub fn new(vault: Vault, local_url: Option<String>) -> Self {
        Self { vault: Arc::new(vault), local_url, revocations: Arc::default() }
    }
}

/// An endpoint's metadata by RFC 9728.
pub(crate) struct Resource {
    /// Those after which it may be asked for.
    pub(crate) paths: [String; 2],
    pub(crate) document: Value,
}

/// An endpoint that takes access tokens.
struct Protected<'a> {
    endpoint: &'a Endpoint,
    settings: &'a Oidc,
    resource: Option<String>,
    audience: String,
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct SetupError(String);

impl Realms {
    /// Nothing is contacted or opened.
    pub fn new(config: &Config, premises: &Premises, earlier: Option<&Self>) -> Result<Self, SetupError> {
        let scheme = if config.tls.is_some() { "https" } else { "http" };
        let local = || premises.local_url.clone().unwrap_or_else(|| format!("{scheme}://{}", config.listen));
        let base = config.public_url.as_ref().map(|url| url.as_str().trim_end_matches('/').to_owned());
        let mut realms = Self {
            vault: premises.vault.clone(),
            revocations: premises.revocations.clone(),
            base: base.or_else(|| config.listen.is_loopback().then(local)),
            serves_http: premises.local_url.is_some(),
            authenticators: HashMap::new(),
            issuers: Vec::new(),
            servers: Vec::new(),
            resources: Vec::new(),
            outside_providers: HashMap::new(),
            sources: HashMap::new(),
        };
        let mut endpoints = config.endpoints();
        if let Some(registry) = &config.registry {
            realms.add_issuers(&registry.issuers, earlier).map_err(SetupError)?;
        }
        let has_other_callers = config.has_llm_proxy()
            || config.registry.as_ref().is_some_and(|registry| registry.issuers.is_empty());
        endpoints.extend((has_other_callers && !config.gateways.is_empty()).then(|| config.top_endpoint()));
        realms.add_endpoints(&endpoints, earlier).map_err(SetupError)?;
        for (name, server) in
            config.servers.iter().filter(|(_, server)| server.enabled && server.speaks_http())
        {
            let source = realms
                .source_for(config, name, server, earlier)
                .map_err(|cause| SetupError(format!("server `{name}`: {cause}")))?;
            realms.sources.insert(name.clone(), source);
        }
        Ok(realms)
    }

    pub fn authenticator(&self, endpoint: Option<&str>) -> Result<Arc<Authenticator>, SetupError> {
        self.find(endpoint).cloned().ok_or_else(|| SetupError("an endpoint has no `auth`".to_owned()))
    }

    pub(crate) fn find(&self, endpoint: Option<&str>) -> Option<&Arc<Authenticator>> {
        self.authenticators.get(&endpoint.map(str::to_owned))
    }

    /// A caller of the registry is one whom any of these knows.
    pub fn of_registry(&self) -> Vec<Arc<Authenticator>> {
        if self.issuers.is_empty() {
            self.find(None).into_iter().cloned().collect()
        } else {
            self.issuers.clone()
        }
    }

    pub fn base_url(&self) -> Option<&str> {
        self.base.as_deref()
    }

    fn add_issuers(&mut self, issuers: &[Oidc], earlier: Option<&Self>) -> Result<(), String> {
        let Some(first) = issuers.first() else { return Ok(()) };
        let resource = first.resource.as_ref().or(self.base.as_ref());
        let mut metadata_url = String::new();
        if let Some(location) = resource.and_then(|url| Url::parse(url).ok()) {
            metadata_url =
                format!("{}/.well-known/oauth-protected-resource", location.origin().ascii_serialization());
            let names: Vec<_> = issuers.iter().map(|settings| &settings.issuer).collect();
            self.resources.push(Resource {
                paths: [String::new(), String::new()],
                document: json!({"resource": resource, "authorization_servers": names, "bearer_methods_supported": ["header"], "scopes_supported": first.scopes}),
            });
        }
        for settings in issuers {
            let kept =
                earlier.iter().flat_map(|earlier| &earlier.issuers).find_map(|old| match &old.method {
                    Method::Oidc(verifier) if verifier.settings == *settings => Some(verifier.clone()),
                    _ => None,
                });
            let audience = settings.audience.as_deref().ok_or("an issuer has no `audience`")?;
            let verifier =
                kept.map_or_else(|| Verifier::new(settings, audience, None, None).map(Arc::new), Ok)?;
            let challenge = [("realm", "registry"), ("resource_metadata", &metadata_url)];
            self.issuers.push(Arc::new(Authenticator::new(Method::Oidc(verifier), &challenge)));
        }
        Ok(())
    }

    /// Each remote server has one.
    pub fn source(&self, server: &str) -> Option<&Arc<Source>> {
        self.sources.get(server)
    }

    /// Whether anything is kept in the database.
    pub fn needs_vault(&self) -> bool {
        !self.servers.is_empty() || self.sources.values().any(|source| source.connections().is_some())
    }

    fn source_for(
        &self,
        config: &Config,
        name: &str,
        server: &config::Server,
        earlier: Option<&Self>,
    ) -> Result<Arc<Source>, String> {
        if server.is_personal() && config.all_hooks().any(|hook| hook.server.as_deref() == Some(name)) {
            return Err("a filter server is called by the gateway itself, so it cannot have a user's `credentials` or `pass_headers`".to_owned());
        }
        if matches!(server.credentials, Credentials::Oauth(_)) && self.base.is_none() {
            return Err("`oauth` needs `public_url`, to which users' browsers come back".to_owned());
        }
        let is_same = |old: &&Arc<Source>| {
            let old = &old.config;
            (&old.url, &old.credentials, &old.headers, &old.ca_file, old.reach)
                == (&server.url, &server.credentials, &server.headers, &server.ca_file, server.reach)
        };
        match earlier.and_then(|earlier| earlier.source(name)).filter(is_same) {
            Some(source) => Ok(source.clone()),
            None => Source::new(name, server, &self.vault).map(Arc::new),
        }
    }

    fn add_endpoints(&mut self, endpoints: &[Endpoint], earlier: Option<&Self>) -> Result<(), String> {
        let mut protected: Vec<Protected> = Vec::new();
        for endpoint in endpoints {
            let method = match &endpoint.auth {
                Auth::Local => Method::Fixed(Caller::local()),
                Auth::Anonymous => Method::Fixed(Caller::anonymous()),
                Auth::Tokens { tokens } => Method::of_tokens(
                    tokens,
                    endpoint.name.as_deref().filter(|_| endpoint.own_auth).unwrap_or_default(),
                ),
                Auth::Oidc(settings) => {
                    let next = self.protect(endpoint, settings)?;
                    if protected.iter().any(|other| other.audience == next.audience) {
                        return Err(format!(
                            "two gateways have the same audience, `{}`; a token for one would be good at the other",
                            next.audience
                        ));
                    }
                    if protected.iter().any(|other| {
                        other.resource.is_some()
                            && other.resource == next.resource
                            && other.endpoint.auth_server.is_some()
                    }) {
                        return Err("two gateways have the same `resource`, so `auth_server` could not tell which a token is for".to_owned());
                    }
                    protected.push(next);
                    continue;
                }
            };
            self.authenticators.insert(
                endpoint.name.clone(),
                Arc::new(Authenticator::new(method, &[("realm", "tollhouse")])),
            );
        }
        for one in &protected {
            let server = one
                .endpoint
                .auth_server
                .as_ref()
                .map(|settings| self.server_for(settings, one, &protected, earlier))
                .transpose()?;
            self.add_protected(one, server.as_ref(), earlier)?;
        }
        // Such a gateway would check the signature, and miss revocations and the provider's claims.
        let is_ours = |one: &&Protected| {
            one.endpoint.auth_server.is_none()
                && self.servers.iter().any(|server| Some(&server.issuer) == one.settings.issuer.as_ref())
        };
        if let Some(one) = protected.iter().find(is_ours) {
            let name = one.endpoint.name.as_deref().unwrap_or_default();
            return Err(format!(
                "gateway `{name}` names the embedded server as an outside `issuer`; leave out its `issuer`"
            ));
        }
        Ok(())
    }

    fn protect<'a>(&self, endpoint: &'a Endpoint, settings: &'a Oidc) -> Result<Protected<'a>, String> {
        let own_url = self.base.as_ref().map(|base| format!("{base}{}/mcp", path_prefix(endpoint)));
        let web_audience = settings
            .audience
            .clone()
            .filter(|audience| audience.starts_with("http://") || audience.starts_with("https://"));
        let resource = settings.resource.clone().or(web_audience).or(own_url);
        let audience = settings
            .audience
            .clone()
            .or(resource.clone())
            .ok_or("`oidc` needs `public_url` or `audience`, to know which tokens are for the gateway")?;
        Ok(Protected { endpoint, settings, resource, audience })
    }

    fn server_for(
        &mut self,
        settings: &config::AuthServer,
        one: &Protected,
        all: &[Protected],
        earlier: Option<&Self>,
    ) -> Result<Arc<AuthServer>, String> {
        let prefix_of = |protected: &Protected| {
            if protected.endpoint.own_auth_server { path_prefix(protected.endpoint) } else { String::new() }
        };
        let path_prefix = prefix_of(one);
        if let Some(shared) = self.servers.iter().find(|server| server.plan.path_prefix == path_prefix) {
            return Ok(shared.clone());
        }
        let issuer =
            settings.issuer.clone().or_else(|| Some(format!("{}{path_prefix}", self.base.as_ref()?)));
        let issuer =
            issuer.ok_or("auth server issuer is required: set `public_url`, or `auth_server.issuer`")?;
        if Url::parse(&issuer)
            .is_ok_and(|url| url.scheme() == "http" && !config::Listen::is_loopback_url(&url))
            && !settings.allow_http
        {
            return Err("`auth_server` would be plain HTTP beyond loopback; use HTTPS in `public_url`, or set its `allow_http: true`".to_owned());
        }
        if self.servers.iter().any(|other| other.issuer == issuer) {
            return Err(format!(
                "two `auth_server`s have the issuer `{issuer}`; leave it out for a gateway's own"
            ));
        }
        let (mut settings, mut targets) = (settings.clone(), Vec::new());
        for served in
            all.iter().filter(|other| other.endpoint.auth_server.is_some() && prefix_of(other) == path_prefix)
        {
            if served.settings.issuer.as_ref().is_some_and(|named| *named != issuer) {
                return Err(format!(
                    "auth server issuer mismatch: `auth.issuer` must be `{issuer}`, or be left out"
                ));
            }
            if settings.audiences.as_ref().is_some_and(|allowed| !allowed.contains(&served.audience)) {
                return Err(format!(
                    "the audience `{}` is not in auth server's allowed audiences",
                    served.audience
                ));
            }
            targets.extend(
                served
                    .resource
                    .iter()
                    .chain([&served.audience])
                    .map(|resource| (resource.clone(), served.audience.clone())),
            );
            let unlisted: Vec<_> = served
                .settings
                .scopes
                .iter()
                .filter(|scope| !settings.scopes.contains(scope))
                .cloned()
                .collect();
            settings.scopes.extend(unlisted);
        }
        targets
            .extend(settings.audiences.iter().flatten().map(|audience| (audience.clone(), audience.clone())));
        let read = |path| {
            std::fs::read(path).map_err(|error| format!("cannot read a file of `signing_keys`: {error}"))
        };
        let signing_keys = settings.signing_keys.iter().map(read).collect::<Result<_, _>>()?;
        let plan = Plan { settings, issuer, path_prefix, targets, signing_keys };
        let kept =
            earlier.and_then(|earlier| earlier.servers.iter().find(|server| server.plan == plan)).cloned();
        let server = kept.map_or_else(|| AuthServer::new(plan, &self.vault, &self.revocations), Ok)?;
        self.servers.push(server.clone());
        Ok(server)
    }

    fn add_protected(
        &mut self,
        one: &Protected,
        server: Option<&Arc<AuthServer>>,
        earlier: Option<&Self>,
    ) -> Result<(), String> {
        let Protected { endpoint, settings, resource, audience } = one;
        let claims_from = endpoint.policy.as_ref().and_then(|policy| policy.claims_from.as_ref());
        let verifier = match earlier
            .and_then(|earlier| earlier.find(endpoint.name.as_deref()))
            .map(|before| &before.method)
        {
            Some(Method::Oidc(old))
                if (&old.settings, &old.audience, old.claims_from.as_ref())
                    == (settings, audience, claims_from)
                    && old.server().map(Arc::as_ptr) == server.map(Arc::as_ptr) =>
            {
                old.clone()
            }
            _ => Arc::new(Verifier::new(settings, audience, claims_from, server)?),
        };
        // Clients look for the metadata at the gateway, whatever the provider calls the resource.
        let own_url = self.base.as_ref().map(|base| format!("{base}{}/mcp", path_prefix(endpoint)));
        let given = resource
            .as_ref()
            .filter(|given| given.starts_with("http") && (settings.resource.is_some() || own_url.is_none()));
        let location = given.or(own_url.as_ref()).and_then(|url| Url::parse(url).ok());
        let mut metadata_url = String::new();
        if let Some(location) = location {
            let path = location.path().trim_end_matches('/');
            metadata_url = format!(
                "{}/.well-known/oauth-protected-resource{path}",
                location.origin().ascii_serialization()
            );
            let offers_openid =
                server.is_none_or(|server| server.plan.settings.scopes.iter().any(|scope| scope == "openid"));
            let scopes = if settings.scopes.is_empty() && offers_openid {
                json!(["openid"])
            } else {
                json!(settings.scopes)
            };
            self.resources.push(Resource {
                paths: [path.to_owned(), format!("{}/mcp", path_prefix(endpoint))],
                document: json!({"resource": resource, "authorization_servers": [verifier.issuer], "bearer_methods_supported": ["header"], "scopes_supported": scopes}),
            });
        }
        if let (None, Some(base), Some(_)) = (server, &self.base, &settings.client_id) {
            let Oidc { issuer, client_id, client_secret, ca_file, allow_http, allow_private, .. } =
                Oidc::clone(settings);
            let scopes = Some(vec!["openid".to_owned(), "profile".to_owned()]);
            let provider = config::Provider {
                issuer,
                client_id,
                client_secret,
                scopes,
                ca_file,
                allow_http,
                allow_private,
                ..config::Provider::default()
            };
            self.outside_providers
                .insert(endpoint.name.clone(), Provider::new(&provider, base, &self.vault)?);
        }
        let challenge = [
            ("realm", &*verifier.issuer),
            ("resource_metadata", &metadata_url),
            ("scope", &settings.scopes.join(" ")),
        ];
        self.authenticators.insert(
            endpoint.name.clone(),
            Arc::new(Authenticator::new(Method::Oidc(verifier.clone()), &challenge)),
        );
        Ok(())
    }
}

fn path_prefix(endpoint: &Endpoint) -> String {
    endpoint.name.as_ref().map(|name| format!("/{name}")).unwrap_or_default()
}
