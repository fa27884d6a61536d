//! Finds out what a remote server speaks and whether it wants a sign-in, and signs in.

use std::io::IsTerminal;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde_json::json;
use tollhouse_config::{Auth, Config, Credentials, Environment};
use tollhouse_workloads::RunConfig;

use super::{inputs_of, load_in};
use crate::commands::login::{self, Manner};
use crate::commands::mcp::obstacle;

const UNATTENDED_PATIENCE: Duration = Duration::from_secs(30);

pub(super) async fn connect(config: &mut RunConfig, environment: &Environment) -> Result<()> {
    if config.text("transport").is_none() {
        let is_sse = config.remote().is_some_and(|url| url.path().trim_end_matches('/').ends_with("/sse"));
        config.0["transport"] = if is_sse { "sse" } else { "streamable-http" }.into();
    }
    config.0["proxy_mode"] = config.proxy_mode().into();
    let load = |config: &RunConfig| load_in(environment, &inputs_of(config)).map(|(loaded, _)| loaded.config);
    let (name, server) = load(config)?.servers.pop().context("there is no server")?;
    if server.credentials == Credentials::None {
        let has_token = server.headers.keys().any(|header| header.eq_ignore_ascii_case("authorization"));
        match obstacle(&name, server).await? {
            None => return Ok(()),
            Some(cause) if cause.contains("HTTP 401") && !has_token => {
                let block = &mut config.0["remote_auth_config"];
                *block = if block.is_object() { block.take() } else { json!({}) };
                block["use_pkce"] = true.into();
            }
            Some(cause) => bail!("cannot use {}: {cause}", config.package()),
        }
    }
    sign_in_if_needed(config, &load(config)?).await
}

/// Where callers sign in to the proxy, each of them connects their own account instead.
pub(super) async fn sign_in_if_needed(config: &RunConfig, loaded: &Config) -> Result<()> {
    let (name, is_local) =
        (config.name(), matches!(loaded.auth, None | Some(Auth::Local)) && loaded.auth_server.is_none());
    if is_local && uses_oauth(loaded) && !login::is_signed_in(loaded, &name).await? {
        login::sign_in(loaded, &name, &manner_of(config)).await?;
    }
    Ok(())
}

pub(super) fn uses_oauth(loaded: &Config) -> bool {
    loaded.servers.values().any(|server| matches!(server.credentials, Credentials::Oauth(_)))
}

pub(in crate::commands) fn manner_of(config: &RunConfig) -> Manner {
    let block = &config.0["remote_auth_config"];
    let setting = |key: &str, older: &str| block.get(key).unwrap_or(&block[older]);
    let usual = if std::io::stderr().is_terminal() { login::PATIENCE } else { UNATTENDED_PATIENCE };
    Manner {
        scopes: Vec::new(),
        opens_browser: setting("skip_browser", "SkipBrowser") != true,
        patience: setting("timeout", "Timeout")
            .as_u64()
            .filter(|nanoseconds| *nanoseconds > 0)
            .map_or(usual, Duration::from_nanos),
        own_host: if setting("client_id", "ClientID").as_str().is_some_and(|id| !id.is_empty()) {
            "localhost"
        } else {
            "127.0.0.1"
        },
    }
}
