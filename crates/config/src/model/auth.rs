use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value};
use url::Url;

use super::Secret;
use super::values::{File, Scope};

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(tag = "type", rename_all = "snake_case", deny_unknown_fields)]
pub enum Auth {
    /// Every caller is the user who runs the gateway.
    #[default]
    Local,
    /// Every caller is `anonymous`.
    Anonymous,
    /// Callers present one of a fixed list of bearer tokens.
    Tokens {
        #[schemars(length(min = 1))]
        tokens: Vec<Token>,
    },
    /// Callers present an access token from an OIDC or OAuth provider, or from `auth_server`.
    Oidc(Box<Oidc>),
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Oidc {
    /// What tokens must have as `iss`, and where the keys are discovered. Default: that of `auth_server`.
    #[schemars(length(min = 1))]
    pub issuer: Option<String>,
    /// What tokens must have in `aud`. Default: `resource`. A gateway never inherits it.
    #[schemars(length(min = 1))]
    pub audience: Option<String>,
    /// What clients are told to ask tokens for. Default: the endpoint's URL. A gateway never inherits it.
    #[schemars(length(min = 1))]
    pub resource: Option<String>,
    /// The scopes that clients are told to ask for. They are not checked.
    #[schemars(with = "Vec<Scope>")]
    pub scopes: Vec<String>,
    /// The provider's keys, in place of discovery.
    #[schemars(extend("format" = "http-url"))]
    pub jwks_url: Option<Url>,
    /// A file with a bearer token for fetching the provider's keys. It is read at each fetch.
    #[schemars(with = "Option<File>")]
    pub jwks_token_file: Option<PathBuf>,
    /// Where tokens that are no JWTs are checked. Unset: they are refused.
    #[schemars(extend("format" = "http-url"))]
    pub introspection_url: Option<Url>,
    /// The gateway's id at the provider, for introspection and for telling who opens a connect link.
    pub client_id: Option<String>,
    /// The gateway's secret at the provider.
    pub client_secret: Option<Secret>,
    /// The claim that lists a caller's groups, tried before the usual ones.
    pub group_claim: Option<String>,
    /// Further certificate authorities, as PEM.
    #[schemars(with = "Option<File>")]
    pub ca_file: Option<PathBuf>,
    /// Whether the provider may be reached by plain HTTP beyond loopback.
    pub allow_http: bool,
    /// `true` lets its documents name private addresses. `false` refuses them for its own too.
    pub allow_private: Option<bool>,
}

/// A bearer token and the caller it stands for.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Token {
    /// What the caller sends after `Bearer`.
    #[schemars(length(min = 1), extend("format" = "token"))]
    pub token: Secret,
    /// The caller's id: `Client::"<subject>"` in Cedar.
    #[schemars(length(min = 1))]
    pub subject: String,
    /// The caller's display name.
    pub name: Option<String>,
    /// The caller's email address.
    pub email: Option<String>,
    /// The groups that the caller belongs to.
    #[serde(default)]
    pub groups: Vec<String>,
    /// Further claims for policies to read.
    #[serde(default)]
    pub claims: Map<String, Value>,
}
