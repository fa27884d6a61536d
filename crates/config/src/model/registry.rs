//! The catalogs that the gateway serves.

use std::path::PathBuf;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value};
use url::Url;

use super::units::duration;
use super::values::UrlPath;
use super::{Oidc, Secret};

/// Each has a text, or a list of texts.
pub type Claims = Map<String, Value>;

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Registry {
    /// Where entries come from.
    pub sources: Vec<Source>,
    /// What is served, each at `/registry/NAME/v0.1`. Empty: one named `default`, with every source.
    pub registries: Vec<View>,
    /// Who may change what. With it, claims decide who sees what. Unset: every signed-in caller may do everything.
    pub roles: Option<Roles>,
    /// The issuers whose tokens the registry takes, in place of `auth`.
    pub issuers: Vec<Oidc>,
    /// Paths at and below which anyone may read everything.
    #[schemars(with = "Vec<UrlPath>")]
    pub public_paths: Vec<String>,
    /// Whether a source that a caller adds, or a redirect, may lead to a private address.
    pub allow_private: bool,
}

/// It has exactly one of `git`, `file`, `api`, `managed` and `endpoints`.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["name"]))]
pub struct Source {
    #[schemars(extend("format" = "label"))]
    pub name: String,
    /// A catalog in a git repository.
    pub git: Option<Git>,
    /// A catalog in a file.
    pub file: Option<CatalogFile>,
    /// Another registry.
    pub api: Option<Api>,
    /// The entries that are published at `/v1/entries`.
    pub managed: Option<Managed>,
    /// This gateway's own endpoints.
    pub endpoints: Option<OwnEndpoints>,
    pub sync_policy: SyncPolicy,
    /// Which entries are taken.
    pub filter: Filter,
    /// What callers need to see it and its entries.
    pub claims: Claims,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Git {
    /// A URL, or a folder.
    #[schemars(length(min = 1), extend("format" = "repository", "writeOnly" = true))]
    pub repository: String,
    #[schemars(extend("format" = "git-ref"))]
    pub branch: Option<String>,
    #[schemars(extend("format" = "git-ref"))]
    pub tag: Option<String>,
    #[schemars(extend("format" = "git-commit"))]
    pub commit: Option<String>,
    /// The catalog's file. Default: `registry.json`.
    pub path: Option<String>,
    pub auth: Option<GitLogin>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct GitLogin {
    #[schemars(length(min = 1))]
    pub username: String,
    pub password: Option<Secret>,
    /// It is read at each sync.
    #[schemars(extend("format" = "later-file"))]
    pub password_file: Option<PathBuf>,
}

/// It has exactly one of `path`, `url` and `data`.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct CatalogFile {
    #[schemars(extend("format" = "later-file"))]
    pub path: Option<PathBuf>,
    #[schemars(extend("format" = "http-url"))]
    pub url: Option<Url>,
    /// The catalog itself, as text.
    pub data: Option<String>,
    /// For `url`. Default: 30s.
    pub timeout: Option<Patience>,
    /// A bearer token for `url`.
    pub token: Option<Secret>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Api {
    /// What comes before `/v0.1`.
    #[schemars(extend("format" = "base-url"))]
    pub endpoint: Url,
    /// For each page. Default: 10s.
    pub timeout: Option<Patience>,
    /// A bearer token.
    pub token: Option<Secret>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct Patience(
    #[serde(with = "duration")]
    #[schemars(schema_with = "duration::schema")]
    pub Duration,
);

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(extend("properties" = {}))]
pub struct Managed {}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct OwnEndpoints {
    /// What their names begin with, such as `com.example`.
    #[schemars(extend("format" = "namespace"))]
    pub namespace: String,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SyncPolicy {
    /// How often the source is read.
    #[serde(with = "duration")]
    #[schemars(schema_with = "duration::schema")]
    pub interval: Duration,
}

impl Default for SyncPolicy {
    fn default() -> Self {
        Self { interval: Duration::from_mins(30) }
    }
}

/// An entry must pass both.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Filter {
    /// Patterns with `*`, `?` and `[…]`.
    pub names: Sieve,
    /// Exact tags of servers.
    pub tags: Sieve,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Sieve {
    /// One of these must match. Empty: all pass.
    pub include: Vec<String>,
    /// None of these may match.
    pub exclude: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct View {
    #[schemars(extend("format" = "label"))]
    pub name: String,
    /// Of those that have a name, the first supplies all its versions.
    #[schemars(length(min = 1))]
    pub sources: Vec<String>,
    /// What callers need to read it.
    #[serde(default)]
    pub claims: Claims,
}

/// A caller has a role by having every claim of one of its entries.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Roles {
    /// Passes every check of roles and claims.
    pub super_admin: Vec<Claims>,
    pub manage_sources: Vec<Claims>,
    pub manage_registries: Vec<Claims>,
    pub manage_entries: Vec<Claims>,
}

impl Registry {
    pub fn views(&self) -> Vec<View> {
        if !self.registries.is_empty() || self.sources.is_empty() {
            return self.registries.clone();
        }
        let sources = self.sources.iter().map(|source| source.name.clone()).collect();
        vec![View { name: "default".to_owned(), sources, claims: Claims::new() }]
    }
}

/// Why `claims` cannot be used, if they cannot.
pub fn fault_of_claims(claims: &Claims) -> Option<String> {
    let is_text = |value: &Value| value.as_str().is_some_and(|text| !text.is_empty());
    let is_sound = |value: &Value| {
        value.as_array().map_or(is_text(value), |all| !all.is_empty() && all.iter().all(is_text))
    };
    let (name, _) = claims.iter().find(|(_, value)| !is_sound(value))?;
    Some(format!("the claim `{name}` must be a text, or a list of texts, and not empty"))
}
