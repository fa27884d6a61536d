//! Who may call the proxy of a RunConfig, and what it sends to prove that.

use super::secret_or_text;
use crate::check::unavailable;
use crate::import::copy_keys;
use crate::import::vmcp::outgoing;
use crate::tree::{Node, Value};
use crate::{Environment, Report};

const WAYS: [&str; 3] = ["token_exchange_config", "aws_sts_config", "upstream_swap_config"];

/// Whether callers have to sign in.
pub(super) fn has_callers(file: &Node) -> bool {
    oidc(file).is_some() || file.has("embedded_auth_server_config")
}

/// Its flags and files alone switch nothing on.
fn oidc(file: &Node) -> Option<&Node> {
    let keys = ["Issuer", "Audience", "JWKSURL", "IntrospectionURL", "ClientID", "ClientSecret"];
    file.get("oidc_config").filter(|oidc| keys.iter().any(|key| oidc.has(key)))
}

pub(super) fn lower_callers(file: &Node, tree: &mut Node, environment: &Environment) {
    let Some(oidc) = oidc(file) else { return };
    let mut auth = oidc.derive_map();
    auth.set(&["type"], oidc.derive_text("oidc"));
    copy_keys(
        oidc,
        &mut auth,
        &[
            ("Issuer", &["issuer"]),
            ("Audience", &["audience"]),
            ("ResourceURL", &["resource"]),
            ("Scopes", &["scopes"]),
        ],
    );
    // The embedded server's keys are used in process.
    if !file.has("embedded_auth_server_config") {
        auth.set(&["allow_private"], oidc.derive_text("false"));
        copy_keys(
            file,
            &mut auth,
            &[("thv_ca_bundle", &["ca_file"]), ("jwks_auth_token_file", &["jwks_token_file"])],
        );
        let keys: [(&str, &[&str]); 7] = [
            ("JWKSURL", &["jwks_url"]),
            ("IntrospectionURL", &["introspection_url"]),
            ("ClientID", &["client_id"]),
            ("CACertPath", &["ca_file"]),
            ("AuthTokenFile", &["jwks_token_file"]),
            ("AllowPrivateIP", &["allow_private"]),
            ("InsecureAllowHTTP", &["allow_http"]),
        ];
        copy_keys(oidc, &mut auth, &keys);
        if let Some(secret) = secret(oidc, "ClientSecret", "TOOLHIVE_OIDC_CLIENT_SECRET", "", environment)
            .filter(|_| auth.has("client_id"))
        {
            auth.set(&["client_secret"], secret);
        }
    }
    tree.set(&["auth"], auth);
}

pub(super) fn lower_credentials(
    file: &Node,
    server: &mut Node,
    environment: &Environment,
    report: &mut Report,
) {
    let remote = file.get("remote_auth_config").filter(|_| server.has("url"));
    let token = remote.and_then(|remote| {
        secret(remote, "bearer_token", "TOOLHIVE_REMOTE_AUTH_BEARER_TOKEN", "Bearer ", environment)
    });
    let mut ways =
        WAYS.iter().filter_map(|key| Some((*key, file.get(key).filter(|block| !block.is_faulty())?)));
    let credentials = match (ways.next(), ways.next()) {
        (Some((_, first)), Some((_, second)))
            if second.key_name() != "upstream_swap_config" && !second.is_blank() =>
        {
            let message = format!(
                "`{}` and `{}` both say what the server is sent",
                first.key_name(),
                second.key_name()
            );
            return report.error(second.place(), message, "keep one of the two");
        }
        (Some((key, block)), _) => Some(from_caller(key, block, environment, report)),
        _ => remote.filter(|_| token.is_none()).and_then(|remote| oauth(remote, environment)),
    };
    if let Some(token) = token {
        server.set(&["headers", "Authorization"], token);
    }
    if let Some(credentials) = credentials {
        server.set(&["credentials"], credentials);
    }
}

fn from_caller(key: &str, block: &Node, environment: &Environment, report: &mut Report) -> Node {
    let mut credentials = block.derive_map();
    let (kind, is_sound) = match key {
        "token_exchange_config" => {
            let lowered = outgoing::exchange(block, &mut credentials, report);
            copy_keys(
                block,
                &mut credentials,
                &[("externalTokenHeaderName", &["header"]), ("resource", &["resource"])],
            );
            let secret =
                secret(block, "clientSecret", "TOOLHIVE_TOKEN_EXCHANGE_CLIENT_SECRET", "", environment);
            if let Some(secret) = secret.filter(|_| credentials.has("client_id")) {
                credentials.set(&["client_secret"], secret);
            }
            ("token_exchange", lowered.is_some())
        }
        "aws_sts_config" => ("aws_sts", outgoing::aws(block, &mut credentials, report).is_some()),
        _ => {
            copy_keys(block, &mut credentials, &[("provider_name", &["provider"])]);
            if let Some(header) = block.get("custom_header_name") {
                unavailable::refuse(header.place(), "`custom_header_name`", report);
            }
            ("upstream_inject", true)
        }
    };
    credentials.set(&["type"], block.derive_text(kind));
    if is_sound { credentials } else { block.derive(Value::Faulty) }
}

/// ToolHive writes this block for every remote server, so only one that says something means signing in.
fn oauth(remote: &Node, environment: &Environment) -> Option<Node> {
    let says_something = ["issuer", "client_id", "authorize_url"].iter().any(|key| remote.has(key))
        || remote.get("use_pkce").and_then(Node::boolean) == Some(true);
    let mut oauth = says_something.then(|| remote.derive_map())?;
    oauth.set(&["type"], remote.derive_text("oauth"));
    let keys: [(&str, &[&str]); 9] = [
        ("issuer", &["issuer"]),
        ("client_id", &["client_id"]),
        ("authorize_url", &["authorization_url"]),
        ("token_url", &["token_url"]),
        ("scopes", &["scopes"]),
        ("scope_param_name", &["scope_param"]),
        ("resource", &["resource"]),
        ("oauth_params", &["params"]),
        ("callback_port", &["callback_port"]),
    ];
    copy_keys(remote, &mut oauth, &keys);
    let secret = secret(remote, "client_secret", "TOOLHIVE_REMOTE_OAUTH_CLIENT_SECRET", "", environment);
    if let Some(secret) = secret.filter(|_| oauth.has("client_id")) {
        oauth.set(&["client_secret"], secret);
    }
    Some(oauth)
}

/// From `key`, or the file in `KEY_file`, or `variable`.
fn secret(block: &Node, key: &str, variable: &str, prefix: &str, environment: &Environment) -> Option<Node> {
    let in_file = || {
        block
            .get(&format!("{key}_file"))
            .map(|path| path.derive_template(format!("{prefix}${{file:{}}}", path.written())))
    };
    let is_set = environment.variable(variable).is_some_and(|value| !value.is_empty());
    let in_variable = || is_set.then(|| block.derive_template(format!("{prefix}${{{variable}}}")));
    block.get(key).map(|given| secret_or_text(given, prefix)).or_else(in_file).or_else(in_variable)
}
