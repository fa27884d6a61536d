use schemars::JsonSchema;
use serde::Deserialize;

use super::{Auth, AuthServer, Config, Guard, Hook, MessagePolicy, Naming, Oidc, Policy, RateLimit};

/// An endpoint at `/NAME/mcp`. What it leaves unset comes from the top level.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Gateway {
    /// The servers behind this endpoint. Unset: all of them.
    pub servers: Option<Vec<String>>,
    /// Replaces the top-level `naming`.
    pub naming: Option<Naming>,
    /// Replaces the top-level `auth`.
    pub auth: Option<Auth>,
    /// Replaces the top-level `auth_server`.
    pub auth_server: Option<AuthServer>,
    /// Replaces the top-level `policy`.
    pub policy: Option<Policy>,
    /// Further hooks, after the top-level ones.
    pub hooks: Vec<Hook>,
    /// Further guards, after the top-level ones.
    pub guards: Vec<Guard>,
    /// Further rate limits.
    pub rate_limits: Vec<RateLimit>,
    /// Further message policies, for the tool calls at this endpoint.
    pub message_policies: Vec<MessagePolicy>,
}

/// An endpoint with its inheritance resolved.
#[derive(Clone, Debug, PartialEq)]
pub struct Endpoint {
    /// `None` for the one endpoint at `/mcp`.
    pub name: Option<String>,
    /// The enabled servers that are no filter servers, in the order of the top-level `servers`.
    pub servers: Vec<String>,
    pub naming: Option<Naming>,
    pub auth: Auth,
    /// Whether the entry in `gateways` set `auth` itself.
    pub own_auth: bool,
    /// The server that issues its tokens.
    pub auth_server: Option<AuthServer>,
    pub own_auth_server: bool,
    pub policy: Option<Policy>,
}

impl Config {
    pub fn endpoints(&self) -> Vec<Endpoint> {
        if self.gateways.is_empty() {
            return vec![self.top_endpoint()];
        }
        self.gateways.iter().map(|(name, gateway)| self.endpoint(Some(name), gateway)).collect()
    }

    /// With `gateways` it is not served, and only says who the callers of other routes are.
    pub fn top_endpoint(&self) -> Endpoint {
        self.endpoint(None, &Gateway::default())
    }

    /// Those of the top level and of every gateway, disabled ones too.
    pub fn all_hooks(&self) -> impl Iterator<Item = &Hook> {
        self.hooks.iter().chain(self.gateways.values().flat_map(|gateway| &gateway.hooks))
    }

    /// Disabling its hook does not show it to clients.
    fn is_filter_server(&self, name: &str) -> bool {
        self.all_hooks().any(|hook| hook.server.as_deref() == Some(name))
    }

    fn auth_of(&self, is_named: bool, gateway: &Gateway) -> (Auth, Option<AuthServer>) {
        let server = gateway.auth_server.as_ref().or(self.auth_server.as_ref());
        let auth = match (&gateway.auth, &self.auth) {
            (Some(own), _) => own.clone(),
            (None, _) if gateway.auth_server.is_some() => Auth::Oidc(Box::default()),
            (None, Some(Auth::Oidc(oidc))) if is_named => {
                Auth::Oidc(Box::new(Oidc { audience: None, resource: None, ..Oidc::clone(oidc) }))
            }
            (None, Some(inherited)) => inherited.clone(),
            (None, None) if server.is_some() => Auth::Oidc(Box::default()),
            (None, None) => Auth::Local,
        };
        // A gateway that names another issuer, or another way of signing in, opts out of an inherited server.
        let is_served = |server: &&AuthServer| match &auth {
            Auth::Oidc(oidc) => {
                gateway.auth.is_none()
                    || gateway.auth_server.is_some()
                    || oidc.issuer.is_none()
                    || oidc.issuer == server.issuer
            }
            _ => false,
        };
        let server = server.filter(is_served).cloned();
        (auth, server)
    }

    fn endpoint(&self, name: Option<&str>, gateway: &Gateway) -> Endpoint {
        let is_listed = |server: &String| gateway.servers.as_ref().is_none_or(|list| list.contains(server));
        let (auth, auth_server) = self.auth_of(name.is_some(), gateway);
        Endpoint {
            name: name.map(str::to_owned),
            servers: self
                .servers
                .iter()
                .filter(|(name, server)| server.enabled && is_listed(name) && !self.is_filter_server(name))
                .map(|(name, _)| name.clone())
                .collect(),
            naming: gateway.naming.as_ref().or(self.naming.as_ref()).cloned(),
            auth,
            auth_server,
            own_auth_server: gateway.auth_server.is_some(),
            own_auth: gateway.auth.is_some(),
            policy: gateway.policy.as_ref().or(self.policy.as_ref()).cloned(),
        }
    }
}
