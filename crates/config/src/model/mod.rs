//! The typed model. Its derived schema drives checking, so a new key is a new field.
//!
//! The doc comments on fields become the descriptions in the published schema.

mod alerts;
mod audit;
mod auth;
mod auth_server;
mod credentials;
mod gateway;
mod guard;
mod health;
mod hook;
mod host_rule;
mod isolation;
mod limits;
mod listen;
mod llm;
mod message_policy;
mod naming;
pub(crate) mod package;
mod paths;
mod policy;
mod rate_limit;
mod redis_url;
pub mod registry;
mod selector;
mod server;
pub(crate) mod storage;
pub(crate) mod telemetry;
mod tools;
pub(crate) mod units;
mod values;

use std::path::PathBuf;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

pub use self::alerts::Alerts;
pub use self::audit::{Audit, Capture, Durability, Events};
pub use self::auth::{Auth, Oidc, Token};
pub use self::auth_server::{
    AuthServer, ClientDocuments, IdentityFields, KnownClient, Provider, Registration, SelfRegistration,
    TokenFields, Userinfo, UserinfoMethod,
};
pub use self::credentials::{
    AwsSts, ClientCredentials, Credentials, InjectedClaim, Oauth, RoleMapping, SubjectTokenType,
    TokenExchange,
};
pub use self::gateway::{Endpoint, Gateway};
pub use self::guard::{Action, Direction, Guard};
pub use self::health::{CircuitBreaker, Health, PartialFailure};
pub use self::hook::{Dialect, FilterSelector, Hook, HttpMethod, Names, OnFailure};
pub use self::host_rule::{HostRule, Hosts, Ports};
pub use self::isolation::{Build, Mount, MountSource, Permissions, Published, Runtime};
pub use self::limits::Limits;
pub use self::listen::Listen;
pub use self::llm::{Judging, Llm, LlmApi, LlmProvider, OnViolation, Unchecked};
pub use self::message_policy::{Judged, MessagePolicy};
pub use self::naming::{Naming, Strategy};
pub use self::package::{Package, Scheme};
pub use self::paths::Paths;
pub use self::policy::{ClaimMapping, DecisionPoint, Mode, Policy};
pub use self::rate_limit::{LimitRefusal, RateLimit, Sharing, WithoutStore};
pub use self::redis_url::{RedisUrl, Topology};
pub use self::selector::Selector;
pub(crate) use self::server::CLIENT_TYPES;
pub use self::server::{Instances, Question, Reach, Server, Transport};
pub use self::storage::{Redis, Sentinel, SessionStore, Storage};
pub use self::telemetry::{Protocol, Signal, Telemetry};
pub use self::tools::{ToolOverride, Tools};
pub use self::values::{Glob, Secret};

/// The configuration of a Tollhouse gateway.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(title = "tollhouse.yaml", extend("required" = ["servers"]))]
pub struct Config {
    /// The name that clients see, and the Cedar parent `MCP::"<name>"` of every resource.
    #[schemars(length(min = 1))]
    pub name: String,
    /// The address to listen on. Port 0 picks a free one.
    pub listen: Listen,
    /// The URL at which clients reach the gateway.
    #[schemars(extend("format" = "base-url"))]
    pub public_url: Option<Url>,
    /// Serves HTTPS instead of HTTP.
    pub tls: Option<Tls>,
    /// Web origins that may call the gateway, as `scheme://host[:port]`.
    #[schemars(with = "Vec<values::Origin>")]
    pub allowed_origins: Vec<String>,
    /// Further names that the `Host` header may carry.
    #[schemars(with = "Vec<values::Host>")]
    pub allowed_hosts: Vec<String>,
    /// Where else the endpoint is served.
    pub paths: Paths,
    /// The MCP servers behind the gateway, by name.
    pub servers: IndexMap<String, Server>,
    /// How tools and prompts are named. Unset: one server keeps its names, several are prefixed.
    pub naming: Option<Naming>,
    /// How callers are identified. Unset: every caller is the local user.
    pub auth: Option<Auth>,
    /// The embedded OAuth server.
    pub auth_server: Option<AuthServer>,
    /// Cedar rules. Unset: everything is allowed. Set: whatever no rule permits is denied.
    pub policy: Option<Policy>,
    /// Services that are asked about messages, in this order.
    pub hooks: Vec<Hook>,
    /// Searches for sensitive text in messages, in this order.
    pub guards: Vec<Guard>,
    /// Bounds on how often requests may come.
    pub rate_limits: Vec<RateLimit>,
    /// Rules in plain language, which a model applies.
    pub message_policies: Vec<MessagePolicy>,
    /// Providers of language models, for the proxy at `/llm/NAME` and for the judge.
    pub llm: Option<Llm>,
    /// Where the rules that have `alert: true` report.
    pub alerts: Option<Alerts>,
    /// Named endpoints at `/NAME/mcp`, which replace the one at `/mcp`.
    pub gateways: IndexMap<String, Gateway>,
    /// Catalogs of servers, which are served by the registry API.
    pub registry: Option<registry::Registry>,
    /// Bounds on messages and sessions.
    pub limits: Limits,
    /// How servers are probed, and what happens while one is down.
    pub health: Health,
    /// Access to the gateway's own state.
    pub admin: Admin,
    /// The database, the session store, and the key for what is kept in them.
    pub storage: Storage,
    /// The record of each request.
    pub audit: Audit,
    /// Metrics and traces.
    pub telemetry: Telemetry,
}

impl Config {
    /// Also true behind a proxy on this machine, which is what a name for the gateway suggests.
    pub fn is_reachable_beyond_loopback(&self) -> bool {
        !self.listen.is_loopback()
            || !self.allowed_hosts.is_empty()
            || !self.public_url.iter().all(Listen::is_loopback_url)
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            name: "tollhouse".to_owned(),
            listen: Listen::default(),
            public_url: None,
            tls: None,
            allowed_origins: Vec::new(),
            allowed_hosts: Vec::new(),
            paths: Paths::default(),
            servers: IndexMap::new(),
            naming: None,
            auth: None,
            auth_server: None,
            policy: None,
            hooks: Vec::new(),
            guards: Vec::new(),
            rate_limits: Vec::new(),
            message_policies: Vec::new(),
            llm: None,
            alerts: None,
            gateways: IndexMap::new(),
            registry: None,
            limits: Limits::default(),
            health: Health::default(),
            admin: Admin::default(),
            storage: Storage::default(),
            audit: Audit::default(),
            telemetry: Telemetry::default(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    /// The certificate chain, as PEM.
    #[schemars(extend("format" = "file"))]
    pub cert_file: PathBuf,
    /// The private key, as PEM.
    #[schemars(extend("format" = "file"))]
    pub key_file: PathBuf,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Admin {
    /// The bearer token for changing the registry, and for `/status` and `/metrics` beyond loopback. Unset: one is generated and kept in the state folder.
    #[schemars(length(min = 1))]
    pub token: Option<Secret>,
}
