use std::path::PathBuf;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::units::duration;
use super::values::{SessionStoreText, StorageKey};
use super::{RedisUrl, Secret};

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Storage {
    /// `sqlite://PATH` or `postgres://…`. Unset: `tollhouse.db` in the state folder.
    #[schemars(extend("format" = "database"))]
    pub database: Option<Secret>,
    /// `memory`, or the URL of the Redis or Valkey through which replicas act as one gateway.
    #[schemars(with = "SessionStoreText", extend("default" = "memory"))]
    pub sessions: SessionStore,
    /// How that Redis or Valkey is used.
    pub redis: Redis,
    /// Signs the audit log and seals captured content. Of a list, the first signs and seals, and all are read with.
    /// Unset: one is generated and kept in the state folder.
    #[schemars(with = "Vec<StorageKey>", length(min = 1))]
    pub key: Vec<Secret>,
    /// The configuration's `name`, with Redis: gateways of one name there are replicas of each other.
    #[serde(skip)]
    pub replica_set: String,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub enum SessionStore {
    #[default]
    Memory,
    Redis(RedisUrl),
}

/// A user or password given here overrides the URL's.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Redis {
    /// The ACL user.
    pub username: Option<String>,
    /// That user's password, or the server's.
    pub password: Option<Secret>,
    /// What every key and channel begins with.
    #[schemars(extend("format" = "key-prefix"))]
    pub key_prefix: String,
    /// The authorities to trust instead of the system's, as PEM.
    #[schemars(extend("format" = "file"))]
    pub ca_file: Option<PathBuf>,
    /// A client certificate, as PEM.
    #[schemars(extend("format" = "file"))]
    pub cert_file: Option<PathBuf>,
    /// Its private key, as PEM.
    #[schemars(extend("format" = "file"))]
    pub key_file: Option<PathBuf>,
    /// Takes any certificate.
    pub insecure_skip_verify: bool,
    /// How the sentinels themselves are reached.
    pub sentinel: Sentinel,
    /// How long a command may take.
    #[serde(with = "duration")]
    #[schemars(schema_with = "duration::schema")]
    pub timeout: Duration,
    /// For how long after the store went away requests wait for it. Unset: `1s`, and `10s` with Sentinel or Cluster.
    #[serde(deserialize_with = "duration::deserialize_some")]
    #[schemars(schema_with = "duration::schema")]
    pub failover_wait: Option<Duration>,
    /// Without `storage.key`, replicas agree on a key through the store, so whoever reads the store can open what is in it.
    pub keeps_key: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Sentinel {
    /// The sentinels' ACL user.
    pub username: Option<String>,
    /// That user's password, or the sentinels'.
    pub password: Option<Secret>,
    /// Unset: as the URL says.
    pub tls: Option<bool>,
    /// Unset: `storage.redis.ca_file`.
    #[schemars(extend("format" = "file"))]
    pub ca_file: Option<PathBuf>,
    /// Takes any certificate.
    pub insecure_skip_verify: bool,
}

impl Default for Redis {
    fn default() -> Self {
        Self {
            username: None,
            password: None,
            key_prefix: "tollhouse:".to_owned(),
            ca_file: None,
            cert_file: None,
            key_file: None,
            insecure_skip_verify: false,
            sentinel: Sentinel::default(),
            timeout: Duration::from_secs(2),
            failover_wait: None,
            keeps_key: false,
        }
    }
}

impl TryFrom<String> for SessionStore {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        if text == "memory" { Ok(Self::Memory) } else { RedisUrl::parse(&text).map(Self::Redis) }
    }
}

impl Storage {
    pub fn redis_url(&self) -> Option<&RedisUrl> {
        match &self.sessions {
            SessionStore::Memory => None,
            SessionStore::Redis(url) => Some(url),
        }
    }

    pub fn is_on_postgres(&self) -> bool {
        self.database.is_some() && self.sqlite_file().is_none()
    }

    /// Nothing for PostgreSQL, and for the default.
    pub fn sqlite_file(&self) -> Option<PathBuf> {
        sqlite_path(self.database.as_ref()?.expose()).map(PathBuf::from)
    }
}

pub(crate) fn sqlite_path(database: &str) -> Option<&str> {
    database.strip_prefix("sqlite://").or_else(|| database.strip_prefix("sqlite:"))
}
