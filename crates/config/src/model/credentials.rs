use std::path::PathBuf;
use std::time::Duration;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use url::Url;

use super::Secret;
use super::units::duration;
use super::values::{File, HeaderName, Scope};

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(tag = "type", rename_all = "snake_case", deny_unknown_fields)]
pub enum Credentials {
    /// Nothing beyond `headers`.
    #[default]
    None,
    /// One fixed header.
    HeaderInjection {
        /// The header's name.
        #[schemars(with = "HeaderName")]
        header: String,
        /// It is sent as it is, so write `Bearer` if the server wants that.
        #[schemars(length(min = 1))]
        value: Secret,
    },
    /// The caller's token is exchanged for one for this server, by RFC 8693.
    TokenExchange(TokenExchange),
    /// The gateway gets a token of its own.
    ClientCredentials(ClientCredentials),
    /// The caller's token from one of the providers of `auth_server`.
    UpstreamInject {
        /// The provider's name.
        provider: Option<String>,
    },
    /// Who the caller is, in `X-User-…` headers.
    ClaimInjection {
        /// Default: `sub`.
        #[serde(default)]
        claims: Vec<InjectedClaim>,
    },
    /// The caller's token is exchanged for an AWS role, and requests are signed.
    AwsSts(AwsSts),
    /// Each user connects their own account at the server's authorization server.
    Oauth(Oauth),
}

impl Credentials {
    /// Whether they differ from one user to another.
    pub fn are_personal(&self) -> bool {
        !matches!(self, Self::None | Self::HeaderInjection { .. } | Self::ClientCredentials(_))
    }

    pub fn client_secret(&self) -> Option<&Secret> {
        match self {
            Self::TokenExchange(TokenExchange { client_secret, .. })
            | Self::Oauth(Oauth { client_secret, .. }) => client_secret.as_ref(),
            Self::ClientCredentials(settings) => Some(&settings.client_secret),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TokenExchange {
    /// The token endpoint.
    #[schemars(extend("format" = "http-url"))]
    pub token_url: Url,
    /// The gateway's id there.
    pub client_id: Option<String>,
    /// The gateway's secret there.
    pub client_secret: Option<Secret>,
    /// The `audience` to ask for.
    pub audience: Option<String>,
    /// The `resource` to ask for.
    pub resource: Option<String>,
    /// The scopes to ask for.
    #[serde(default)]
    #[schemars(with = "Vec<Scope>")]
    pub scopes: Vec<String>,
    /// What the exchanged token is said to be. With `id_token`, a provider's ID token is sent.
    #[serde(default)]
    pub subject_token_type: SubjectTokenType,
    /// The provider of `auth_server` whose token is exchanged. Default: the first.
    pub provider: Option<String>,
    /// The header that carries the new token. Default: `Authorization`.
    #[serde(default)]
    #[schemars(with = "Option<HeaderName>")]
    pub header: Option<String>,
    /// Further certificate authorities, as PEM.
    #[serde(default)]
    #[schemars(with = "Option<File>")]
    pub ca_file: Option<PathBuf>,
    /// Whether `token_url` may be plain HTTP beyond loopback.
    #[serde(default)]
    pub allow_http: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum SubjectTokenType {
    #[default]
    AccessToken,
    IdToken,
    Jwt,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ClientCredentials {
    /// The token endpoint.
    #[schemars(extend("format" = "http-url"))]
    pub token_url: Url,
    /// The gateway's id there.
    #[schemars(length(min = 1))]
    pub client_id: String,
    /// The gateway's secret there.
    #[schemars(length(min = 1))]
    pub client_secret: Secret,
    /// The `audience` to ask for.
    pub audience: Option<String>,
    /// The `resource` to ask for.
    pub resource: Option<String>,
    /// The scopes to ask for.
    #[serde(default)]
    #[schemars(with = "Vec<Scope>")]
    pub scopes: Vec<String>,
    /// Further certificate authorities, as PEM.
    #[serde(default)]
    #[schemars(with = "Option<File>")]
    pub ca_file: Option<PathBuf>,
    /// Whether `token_url` may be plain HTTP beyond loopback.
    #[serde(default)]
    pub allow_http: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum InjectedClaim {
    Sub,
    Email,
    Name,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["region"]))]
pub struct AwsSts {
    /// The region of STS and of the signature.
    #[schemars(extend("format" = "region"))]
    pub region: String,
    /// The service of the signature.
    #[schemars(length(min = 1))]
    pub service: String,
    /// The first that fits the caller gives the role.
    pub roles: Vec<RoleMapping>,
    /// The role for callers whom none fits. Unset: they are refused.
    #[schemars(extend("format" = "role-arn"))]
    pub role_arn: Option<String>,
    /// The claim in which `claim` is looked for.
    pub role_claim: String,
    /// The claim that names the role's session.
    pub session_name_claim: String,
    /// From 15m to 12h.
    #[serde(with = "duration")]
    #[schemars(schema_with = "duration::schema")]
    pub session_duration: Duration,
    /// The provider of `auth_server` whose token is exchanged. Default: the first.
    pub provider: Option<String>,
    /// Default: the region's endpoint.
    #[schemars(extend("format" = "http-url"))]
    pub sts_url: Option<Url>,
}

impl Default for AwsSts {
    fn default() -> Self {
        Self {
            region: String::new(),
            service: "aws-mcp".to_owned(),
            roles: Vec::new(),
            role_arn: None,
            role_claim: "groups".to_owned(),
            session_name_claim: "sub".to_owned(),
            session_duration: Duration::from_hours(1),
            provider: None,
            sts_url: None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RoleMapping {
    /// A value that `role_claim` must hold.
    pub claim: Option<String>,
    /// In place of `claim`: a CEL expression over `claims`.
    pub matcher: Option<String>,
    /// The role.
    #[schemars(extend("format" = "role-arn"))]
    pub role_arn: String,
    /// The lowest is tried first, and those without one last.
    pub priority: Option<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Oauth {
    /// A client that is already registered.
    #[schemars(length(min = 1))]
    pub client_id: Option<String>,
    /// That client's secret.
    pub client_secret: Option<Secret>,
    /// A client metadata document to use as the id. Default: the gateway's own, if `public_url` is HTTPS.
    #[schemars(extend("format" = "http-url"))]
    pub client_metadata_url: Option<String>,
    /// The authorization server. Default: the one that the server names.
    #[schemars(extend("format" = "base-url"))]
    pub issuer: Option<String>,
    /// With `token_url`, for an authorization server that has no metadata.
    #[schemars(extend("format" = "http-url"))]
    pub authorization_url: Option<Url>,
    /// With `authorization_url`.
    #[schemars(extend("format" = "http-url"))]
    pub token_url: Option<Url>,
    /// Default: those that the server asks for.
    #[schemars(with = "Option<Vec<Scope>>")]
    pub scopes: Option<Vec<String>>,
    /// The parameter that carries the scopes, for a provider that has its own. Default: `scope`.
    #[schemars(extend("format" = "identifier"))]
    pub scope_param: Option<String>,
    /// The `resource` parameter. Default: the one that the server names. Empty: none is sent.
    pub resource: Option<String>,
    /// Further parameters of the authorization request.
    pub params: IndexMap<String, String>,
    /// The port on which `tollhouse login` waits for the browser. Default: a free one.
    pub callback_port: Option<u16>,
    /// Whether the authorization server may be reached by plain HTTP beyond loopback.
    pub allow_http: bool,
    /// Whether the server's documents may name private addresses.
    pub allow_private: bool,
}
