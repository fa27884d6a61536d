//! The keys of a RunConfig, which writers spell in several ways.

use crate::check::shape::Shape;
use crate::import::vmcp::{outgoing, rate_limits};
use crate::import::{session_storage, telemetry, warn_ignored};
use crate::tree::{Node, Value, insert_once};
use crate::{Environment, Report, check, suggest};

/// Afterwards the keys have the spellings of [`file`], and none has an empty text, which stands for unset.
pub(super) fn settle(root: &mut Node, environment: &Environment, report: &mut Report) {
    let shape = file();
    respell(root, &shape, report);
    check::foreign(root, &shape, environment, report);
}

pub(super) fn is_spelling(written: &str, key: &str) -> bool {
    let plain = |text: &str| text.replace('_', "").to_ascii_lowercase();
    plain(written) == plain(key)
}

fn respell(node: &mut Node, shape: &Shape, report: &mut Report) {
    match (shape, &mut node.value) {
        (Shape::List { item, .. }, Value::List(items)) => {
            for node in items {
                respell(node, item, report);
            }
        }
        (Shape::Record(record), Value::Map(map)) => {
            for (written, mut node) in std::mem::take(map) {
                match record.fields.iter().find(|(key, _)| is_spelling(&written, key)) {
                    _ if node.text() == Some("") || written.starts_with("cached_") => {}
                    Some((key, shape)) => {
                        respell(&mut node, shape, report);
                        insert_once(map, key.clone(), node, report);
                    }
                    // A slip in a known key could switch a protection off, so it is left to be refused.
                    None if suggest::closest(&written, record.fields.keys().map(String::as_str))
                        .is_some() =>
                    {
                        insert_once(map, written, node, report);
                    }
                    None => warn_ignored(&node, "Tollhouse does not know it", report),
                }
            }
        }
        _ => {}
    }
}

fn file() -> Shape {
    let (list, secrets) = (|| Shape::list(Shape::text()), || Shape::map(Shape::secret()));
    let port = || Shape::Integer(0..=65535);
    let transports = || Shape::choice(&["stdio", "sse", "streamable-http"]);
    Shape::texts(&[
        "schema_version",
        "name",
        "container_name",
        "base_name",
        "group",
        "image",
        "runtime",
        "host",
        "target_host",
        "target_path",
        "remote_reach",
        "permission_profile_name_or_path",
        "endpoint_prefix",
        "session_ttl",
        "max_bytes",
        "registry_url",
        "registry_api_url",
        "registry_server_name",
        "authz_config_path",
        "audit_config_path",
        "k8s_pod_template_patch",
        "mcpserver_generation",
        "rate_limit_namespace",
        "env_file_dir",
        "thv_ca_bundle",
        "jwks_auth_token_file",
    ])
    .and(
        [
            "isolate_network",
            "allow_docker_gateway",
            "debug",
            "stateless",
            "trust_proxy_headers",
            "strict_protocol_validation",
        ]
        .map(|key| (key, Shape::Bool)),
    )
    .and(["publish", "secrets", "volumes", "allowed_origins", "tools_filter"].map(|key| (key, list())))
    .and(
        [
            "authz_config",
            "audit_config",
            "embedded_auth_server_config",
            "validating_webhooks",
            "mutating_webhooks",
        ]
        .map(|key| (key, Shape::Any)),
    )
    .and([
        ("remote_url", Shape::formatted("http-url")),
        ("cmd_args", Shape::Secret(Box::new(list()))),
        ("transport", transports()),
        ("proxy_mode", transports()),
        ("port", port()),
        ("target_port", port()),
        ("env_vars", secrets()),
        ("container_labels", Shape::map(Shape::text())),
        ("permission_profile", Shape::Any),
        ("tools_override", Shape::map(Shape::texts(&["name", "description"]))),
        (
            "header_forward",
            Shape::record([
                ("add_plaintext_headers", secrets()),
                ("add_headers_from_secret", Shape::map(Shape::text())),
            ]),
        ),
        (
            "runtime_config",
            Shape::texts(&["builder_image", "ca_cert", "index"]).and([
                ("additional_packages", list()),
                ("build_with", list()),
                ("runtime_env", secrets()),
            ]),
        ),
        ("ignore_config", Shape::record([("LoadGlobal", Shape::Bool), ("PrintOverlays", Shape::Bool)])),
        ("remote_auth_config", remote_auth()),
        ("oidc_config", oidc()),
        (
            "token_exchange_config",
            outgoing::exchange_shape().and([
                ("headerStrategy", Shape::text()),
                ("externalTokenHeaderName", Shape::text()),
                ("requestedTokenType", Shape::text()),
                ("resource", Shape::text()),
            ]),
        ),
        ("aws_sts_config", outgoing::aws_shape()),
        ("upstream_swap_config", Shape::texts(&["header_strategy", "custom_header_name", "provider_name"])),
        ("telemetry_config", telemetry::vmcp_shape()),
        ("scaling_config", session_storage::scaling_shape()),
        ("rate_limit_config", rate_limits::shape()),
    ])
}

fn remote_auth() -> Shape {
    Shape::texts(&[
        "issuer",
        "client_id",
        "client_secret_file",
        "scope_param_name",
        "authorize_url",
        "token_url",
        "resource",
        "timeout",
        "bearer_token_file",
    ])
    .and([
        ("client_secret", Shape::secret()),
        ("bearer_token", Shape::secret()),
        ("scopes", Shape::list(Shape::text())),
        ("oauth_params", Shape::map(Shape::text())),
        ("callback_port", Shape::Integer(0..=65535)),
        ("use_pkce", Shape::Bool),
        ("skip_browser", Shape::Bool),
        // What a registry entry says the server needs. The values are elsewhere in the file.
        ("headers", Shape::Any),
        ("env_vars", Shape::Any),
    ])
}

fn oidc() -> Shape {
    Shape::texts(&[
        "Issuer",
        "Audience",
        "JWKSURL",
        "IntrospectionURL",
        "ClientID",
        "CACertPath",
        "AuthTokenFile",
        "ResourceURL",
    ])
    .and([
        ("ClientSecret", Shape::secret()),
        ("Scopes", Shape::list(Shape::text())),
        ("AllowPrivateIP", Shape::Bool),
        ("InsecureAllowHTTP", Shape::Bool),
    ])
}
