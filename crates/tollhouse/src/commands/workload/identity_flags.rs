//! ToolHive's flags for who may call a proxy and for what it sends, as the keys of a RunConfig.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use serde_json::{Value, json};

use super::flags::{absolute, set_members};
use super::pairs;
use crate::cli::parse_duration;

#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "Who may call")]
pub(super) struct Callers {
    /// The provider whose tokens callers must present
    #[arg(long, value_name = "URL")]
    oidc_issuer: Option<String>,
    /// What tokens must be meant for
    #[arg(long, value_name = "TEXT")]
    oidc_audience: Option<String>,
    /// The provider's keys, in place of discovery
    #[arg(long, value_name = "URL")]
    oidc_jwks_url: Option<String>,
    /// Where tokens that are no JWTs are checked
    #[arg(long, value_name = "URL")]
    oidc_introspection_url: Option<String>,
    /// The proxy's id at the provider
    #[arg(long, value_name = "ID")]
    oidc_client_id: Option<String>,
    /// Its secret, or else `TOOLHIVE_OIDC_CLIENT_SECRET`
    #[arg(long, value_name = "SECRET")]
    oidc_client_secret: Option<String>,
    /// The scopes that clients are told to ask for
    #[arg(long, value_name = "SCOPE,...", value_delimiter = ',')]
    oidc_scopes: Vec<String>,
    /// Let the provider be reached by plain HTTP
    #[arg(long)]
    oidc_insecure_allow_http: bool,
    /// What clients are told to ask tokens for
    #[arg(long, value_name = "URL")]
    resource_url: Option<String>,
    /// Let the provider have a private or loopback address
    #[arg(long)]
    jwks_allow_private_ip: bool,
    /// A bearer token for fetching the provider's keys
    #[arg(long, value_name = "FILE")]
    jwks_auth_token_file: Option<PathBuf>,
    /// Further certificate authorities, for the provider and a remote server
    #[arg(long, value_name = "FILE")]
    thv_ca_bundle: Option<PathBuf>,
    /// A web origin that may call; may be repeated
    #[arg(long, value_name = "ORIGIN")]
    allowed_origins: Vec<String>,
}

#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "What the server is sent")]
pub(super) struct Credentials {
    /// A header for every request; may be repeated
    #[arg(long, value_name = "NAME=VALUE")]
    remote_forward_headers: Vec<String>,
    /// A header whose value is a stored secret; may be repeated
    #[arg(long, value_name = "NAME=SECRET")]
    remote_forward_headers_secret: Vec<String>,
    /// Sign in with OAuth, even if the server does not ask for it
    #[arg(long)]
    remote_auth: bool,
    /// The authorization server, in place of the one that the server names
    #[arg(long, value_name = "URL")]
    remote_auth_issuer: Option<String>,
    /// A client that is already registered
    #[arg(long, value_name = "ID")]
    remote_auth_client_id: Option<String>,
    /// Its secret, or else `TOOLHIVE_REMOTE_OAUTH_CLIENT_SECRET`
    #[arg(long, value_name = "SECRET")]
    remote_auth_client_secret: Option<String>,
    /// A file with that secret
    #[arg(long, value_name = "FILE")]
    remote_auth_client_secret_file: Option<PathBuf>,
    /// The scopes to ask for
    #[arg(long, value_name = "SCOPE,...", value_delimiter = ',')]
    remote_auth_scopes: Vec<String>,
    /// The parameter that carries them
    #[arg(long, value_name = "NAME")]
    remote_auth_scope_param_name: Option<String>,
    /// For an authorization server without metadata
    #[arg(long, value_name = "URL")]
    remote_auth_authorize_url: Option<String>,
    /// Its token endpoint
    #[arg(long, value_name = "URL")]
    remote_auth_token_url: Option<String>,
    /// The resource to ask for
    #[arg(long, value_name = "URI")]
    remote_auth_resource: Option<String>,
    /// A fixed token instead, or else `TOOLHIVE_REMOTE_AUTH_BEARER_TOKEN`
    #[arg(long, value_name = "TOKEN")]
    remote_auth_bearer_token: Option<String>,
    /// A file with that token
    #[arg(long, value_name = "FILE")]
    remote_auth_bearer_token_file: Option<PathBuf>,
    /// Only print the address to open
    #[arg(long)]
    remote_auth_skip_browser: bool,
    /// Where the browser comes back [default: 8666 with a client id]
    #[arg(long, value_name = "PORT")]
    remote_auth_callback_port: Option<u16>,
    /// How long to wait for it [default: 5m on a terminal, or else 30s]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    remote_auth_timeout: Option<Duration>,
    /// Where each caller's token is exchanged for one for the server
    #[arg(long, value_name = "URL")]
    token_exchange_url: Option<String>,
    /// The proxy's id there
    #[arg(long, value_name = "ID")]
    token_exchange_client_id: Option<String>,
    /// Its secret, or else `TOOLHIVE_TOKEN_EXCHANGE_CLIENT_SECRET`
    #[arg(long, value_name = "SECRET")]
    token_exchange_client_secret: Option<String>,
    /// A file with that secret
    #[arg(long, value_name = "FILE", conflicts_with = "token_exchange_client_secret")]
    token_exchange_client_secret_file: Option<PathBuf>,
    /// The audience to ask for
    #[arg(long, value_name = "TEXT")]
    token_exchange_audience: Option<String>,
    /// The scopes to ask for
    #[arg(long, value_name = "SCOPE,...", value_delimiter = ',')]
    token_exchange_scopes: Vec<String>,
    /// `access_token`, `id_token` or `jwt`
    #[arg(long, value_name = "TYPE")]
    token_exchange_subject_token_type: Option<String>,
    /// The header for the new token [default: Authorization]
    #[arg(long, value_name = "NAME")]
    token_exchange_header_name: Option<String>,
}

const CALLBACK_PORT: u16 = 8666;

impl Callers {
    pub(super) fn as_run_config(&self) -> Result<Value> {
        let oidc = set_members(json!({
            "Issuer": self.oidc_issuer,
            "Audience": self.oidc_audience,
            "JWKSURL": self.oidc_jwks_url,
            "IntrospectionURL": self.oidc_introspection_url,
            "ClientID": self.oidc_client_id,
            "ClientSecret": self.oidc_client_secret,
            "Scopes": self.oidc_scopes,
            "InsecureAllowHTTP": self.oidc_insecure_allow_http,
            "ResourceURL": self.resource_url,
            "AllowPrivateIP": self.jwks_allow_private_ip,
            "AuthTokenFile": absolute(self.jwks_auth_token_file.as_ref())?,
        }));
        Ok(
            json!({"oidc_config": oidc, "thv_ca_bundle": absolute(self.thv_ca_bundle.as_ref())?, "allowed_origins": self.allowed_origins}),
        )
    }
}

impl Credentials {
    pub(super) fn as_run_config(&self) -> Result<Value> {
        let remote = set_members(json!({
            "use_pkce": self.remote_auth,
            "issuer": self.remote_auth_issuer,
            "client_id": self.remote_auth_client_id,
            "client_secret": self.remote_auth_client_secret,
            "client_secret_file": absolute(self.remote_auth_client_secret_file.as_ref())?,
            "scopes": self.remote_auth_scopes,
            "scope_param_name": self.remote_auth_scope_param_name,
            "authorize_url": self.remote_auth_authorize_url,
            "token_url": self.remote_auth_token_url,
            "resource": self.remote_auth_resource,
            "bearer_token": self.remote_auth_bearer_token,
            "bearer_token_file": absolute(self.remote_auth_bearer_token_file.as_ref())?,
            "skip_browser": self.remote_auth_skip_browser,
            "callback_port": self.remote_auth_callback_port.or(self.remote_auth_client_id.as_ref().map(|_| CALLBACK_PORT)),
            "timeout": self.remote_auth_timeout.map(|timeout| u64::try_from(timeout.as_nanos())).transpose()?,
        }));
        // A RunConfig has no key for this file, so its content is kept as the flag's would be.
        let in_file = self.token_exchange_client_secret_file.as_ref().map(|path| {
            tollhouse_config::read_text(path)
                .map_err(|cause| anyhow::anyhow!("cannot read {}: {cause}", path.display()))
        });
        let exchange = set_members(json!({
            "token_url": self.token_exchange_url,
            "client_id": self.token_exchange_client_id,
            "client_secret": in_file.transpose()?.as_deref().map(str::trim).or(self.token_exchange_client_secret.as_deref()),
            "audience": self.token_exchange_audience,
            "scopes": self.token_exchange_scopes,
            "subject_token_type": self.token_exchange_subject_token_type,
            "header_strategy": self.token_exchange_header_name.as_ref().map(|_| "custom"),
            "external_token_header_name": self.token_exchange_header_name,
        }));
        let headers = set_members(json!({
            "add_plaintext_headers": pairs("remote-forward-headers", &self.remote_forward_headers)?,
            "add_headers_from_secret": pairs("remote-forward-headers-secret", &self.remote_forward_headers_secret)?,
        }));
        Ok(
            json!({"remote_auth_config": remote, "token_exchange_config": exchange, "header_forward": headers}),
        )
    }
}
