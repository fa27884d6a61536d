//! ToolHive's `authserver-config.yaml`, which may also stand at `authServer.runConfig`.

use std::path::Path;

use url::Url;

use super::{drop_nulls, require};
use crate::check::shape::Shape;
use crate::import::{copy_keys, from_variable, read, session_storage, warn_ignored};
use crate::tree::{Node, Value};
use crate::{Environment, Listen, Report, check, suggest};

const FILE_NAME: &str = "authserver-config.yaml";
const NO_DELEGATION: &str =
    "the embedded server has no token-exchange or JWT-bearer grant, so such requests are refused";
const IGNORED: [(&str, &str); 5] = [
    ("hmac_secret_files", "`storage.key` protects codes and refresh tokens"),
    ("disable_upstream_token_injection", "a server gets a provider's token only with `upstream_inject`"),
    ("delegation_token_lifespan", NO_DELEGATION),
    ("delegate_clients", NO_DELEGATION),
    ("trusted_issuers", NO_DELEGATION),
];

/// Adds the `auth_server` that goes with a vMCP file, if any does.
pub(super) fn lower(file: &Node, tree: &mut Node, environment: &Environment, report: &mut Report) {
    let beside = Path::new(&file.span.source.name).with_file_name(FILE_NAME);
    let config = if let Some(inline) = file.get("authServer") {
        require(inline, "runConfig", "authServer.runConfig is required", report).cloned()
    } else if file.span.source.folder().join(FILE_NAME).exists() {
        read(&beside, environment, report)
    } else {
        return;
    }
    .unwrap_or_else(|| file.derive(Value::Faulty));
    lower_settings(config, tree, environment, report);
}

pub(in crate::import) fn lower_settings(
    mut config: Node,
    tree: &mut Node,
    environment: &Environment,
    report: &mut Report,
) {
    config.make_literal();
    drop_nulls(&mut config);
    drop_unknown_keys(&mut config, &shape(), report);
    check::foreign(&mut config, &shape(), environment, report);
    if let Some(block) = config.get("storage") {
        session_storage::lower_auth_server(block, tree, report);
    }
    tree.set(&["auth_server"], if config.is_faulty() { config } else { server(&config, report) });
}

fn server(config: &Node, report: &mut Report) -> Node {
    let mut server = config.derive_map();
    let issuer = require(config, "issuer", "auth server issuer is required", report);
    server.set(&["audiences"], config.derive(Value::List(Vec::new())));
    copy_keys(
        config,
        &mut server,
        &[
            ("issuer", &["issuer"]),
            ("authorization_endpoint_base_url", &["browser_url"]),
            ("allowed_audiences", &["audiences"]),
            ("scopes_supported", &["scopes"]),
            ("baseline_client_scopes", &["baseline_scopes"]),
            ("insecure_allow_http", &["allow_http"]),
            ("allow_confidential_client_registration", &["registration", "confidential"]),
            ("force_confidential_redirect_uris", &["registration", "confidential_redirects"]),
        ],
    );
    check_client_rules(config, issuer, report);
    if let Some(lifespans) = config.get("token_lifespans") {
        copy_keys(
            lifespans,
            &mut server,
            &[
                ("access_token_lifespan", &["access_token_lifetime"]),
                ("refresh_token_lifespan", &["refresh_token_lifetime"]),
                ("auth_code_lifespan", &["code_lifetime"]),
            ],
        );
    }
    server.set(&["client_documents", "enabled"], config.derive_text("false"));
    if let Some(documents) = config.get("cimd") {
        copy_keys(
            documents,
            &mut server,
            &[
                ("enabled", &["client_documents", "enabled"]),
                ("cache_max_size", &["client_documents", "cache_size"]),
                ("cache_fallback_ttl", &["client_documents", "cache_lifetime"]),
            ],
        );
        server.set(
            &["client_documents", "allow_loopback"],
            documents.derive_text(is_loopback(issuer).to_string()),
        );
    }
    if let Some(keys) = config.get("signing_key_config") {
        let folder = Path::new(keys.get("key_dir").map_or("", Node::written));
        let files = keys.get("signing_key_file").into_iter().chain(keys.items_at(&["fallback_key_files"]));
        let paths = files.map(|file| file.derive_text(folder.join(file.written()).to_string_lossy()));
        server.set(&["signing_keys"], keys.derive(Value::List(paths.collect())));
    }
    let providers = config
        .items_at(&["upstreams"])
        .iter()
        .map(|upstream| provider(upstream, report).unwrap_or_else(|| upstream.derive(Value::Faulty)));
    server.set(&["providers"], config.derive(Value::List(providers.collect())));
    for (key, why) in IGNORED {
        config.get(key).filter(|node| !node.is_blank()).inspect(|node| warn_ignored(node, why, report));
    }
    server
}

fn check_client_rules(config: &Node, issuer: Option<&Node>, report: &mut Report) {
    let url = |node: &Node| Url::parse(node.written()).ok().filter(|url| url.fragment().is_none());
    for audience in config
        .items_at(&["allowed_audiences"])
        .iter()
        .filter(|audience| !url(audience).is_some_and(|url| url.scheme().starts_with("http")))
    {
        report.error(
            &audience.span,
            "an allowed audience must be an http or https URI without a fragment",
            "write the endpoint's URL",
        );
    }
    for uri in config
        .items_at(&["force_confidential_redirect_uris"])
        .iter()
        .filter(|uri| is_loopback(Some(uri)) || !uri.written().starts_with("https:"))
    {
        report.error(
            &uri.span,
            "a confidential client's redirect URI must be HTTPS and beyond loopback",
            "remove it",
        );
    }
    let flag = |key| config.get(key).filter(|flag| flag.boolean() == Some(true));
    let is_excused = is_loopback(issuer) && flag("insecure_allow_confidential_over_loopback_http").is_some();
    let is_plain = flag("insecure_allow_http").is_some()
        || (issuer.is_some_and(|issuer| issuer.written().starts_with("http:")) && !is_excused);
    if let Some(confidential) = flag("allow_confidential_client_registration").filter(|_| is_plain) {
        let help = "use HTTPS, or on loopback set `insecure_allow_confidential_over_loopback_http`";
        report.error(confidential.place(), "clients' secrets would be issued over plain HTTP", help);
    }
}

fn provider(upstream: &Node, report: &mut Report) -> Option<Node> {
    let kind = require(upstream, "type", "an upstream's type is required", report)?.written();
    let (key, other) =
        if kind == "oidc" { ("oidc_config", "oauth2_config") } else { ("oauth2_config", "oidc_config") };
    if let Some(other) = upstream.get(other) {
        report.error(
            other.place(),
            format!("an upstream of type `{kind}` takes only `{key}`"),
            "remove this",
        );
    }
    let block = require(upstream, key, &format!("{key} is required for an upstream of type {kind}"), report)?;
    let mut provider = upstream.derive_map();
    copy_keys(upstream, &mut provider, &[("name", &["name"])]);
    if let Some(userinfo) = block.get("userinfo").or(block.get("userinfo_override")) {
        copy_keys(
            userinfo,
            &mut provider,
            &[
                ("endpoint_url", &["userinfo", "url"]),
                ("http_method", &["userinfo", "method"]),
                ("additional_headers", &["userinfo", "headers"]),
            ],
        );
        if let Some(fields) = userinfo.get("field_mapping") {
            copy_keys(
                fields,
                &mut provider,
                &[
                    ("subject_fields", &["identity", "subject"]),
                    ("name_fields", &["identity", "name"]),
                    ("email_fields", &["identity", "email"]),
                ],
            );
        }
    }
    copy_keys(
        block,
        &mut provider,
        &[
            ("issuer_url", &["issuer"]),
            ("authorization_endpoint", &["authorization_url"]),
            ("token_endpoint", &["token_url"]),
            ("client_id", &["client_id"]),
            ("redirect_uri", &["redirect_uri"]),
            ("scopes", &["scopes"]),
            ("additional_authorization_params", &["params"]),
            ("subject_claim", &["identity", "subject"]),
            ("insecure_allow_http", &["allow_http"]),
        ],
    );
    if let Some(secret) = secret(block, "client_secret") {
        provider.set(&["client_secret"], secret);
    }
    if !is_loopback(block.get("issuer_url").or(block.get("token_endpoint"))) {
        let allows = block.get("allow_private_ips").and_then(Node::boolean) == Some(true);
        provider.set(&["allow_private"], block.derive_text(allows.to_string()));
    }
    if let Some(paths) = block.get("identity_from_token") {
        copy_keys(
            paths,
            &mut provider,
            &[
                ("subject_path", &["identity", "subject"]),
                ("name_path", &["identity", "name"]),
                ("email_path", &["identity", "email"]),
            ],
        );
        provider.set(&["identity", "from_token_response"], paths.derive_text("true"));
    }
    if let Some(paths) = block.get("token_response_mapping") {
        copy_keys(
            paths,
            &mut provider,
            &[
                ("access_token_path", &["token_fields", "access_token"]),
                ("refresh_token_path", &["token_fields", "refresh_token"]),
                ("expires_in_path", &["token_fields", "expires_in"]),
                ("scope_path", &["token_fields", "scope"]),
            ],
        );
    }
    if let Some(dynamic) = block.get("dcr_config") {
        let mut register = dynamic.derive_map();
        copy_keys(
            dynamic,
            &mut register,
            &[
                ("registration_endpoint", &["url"]),
                ("discovery_url", &["metadata_url"]),
                ("software_id", &["software_id"]),
                ("software_statement", &["software_statement"]),
            ],
        );
        if let Some(token) = secret(dynamic, "initial_access_token") {
            register.set(&["token"], token);
        }
        provider.set(&["register"], register);
    }
    Some(provider)
}

/// From `STEM_file`, or else from `STEM_env_var`.
fn secret(block: &Node, stem: &str) -> Option<Node> {
    match block.get(&format!("{stem}_file")).filter(|file| !file.written().is_empty()) {
        Some(file) => Some(file.derive_template(format!("${{file:{}}}", file.written()))),
        None => from_variable(block.get(&format!("{stem}_env_var"))?),
    }
}

fn is_loopback(url: Option<&Node>) -> bool {
    url.and_then(|url| Url::parse(url.written()).ok()).is_some_and(|url| Listen::is_loopback_url(&url))
}

/// ToolHive ignores them in this file.
fn drop_unknown_keys(node: &mut Node, shape: &Shape, report: &mut Report) {
    match (shape, &mut node.value) {
        (Shape::List { item, .. }, Value::List(items)) => {
            for node in items {
                drop_unknown_keys(node, item, report);
            }
        }
        (Shape::Record(record), Value::Map(map)) => map.retain(|key, node| {
            let shape = record.fields.get(key);
            match shape {
                Some(shape) => drop_unknown_keys(node, shape, report),
                None => {
                    warn_ignored(node, &suggest::help(key, record.fields.keys().map(String::as_str)), report)
                }
            }
            shape.is_some()
        }),
        _ => {}
    }
}

fn shape() -> Shape {
    let list = || Shape::list(Shape::text());
    let userinfo = || {
        let fields =
            Shape::record(["subject_fields", "name_fields", "email_fields"].map(|key| (key, list())));
        Shape::texts(&["endpoint_url", "http_method"])
            .and([("additional_headers", Shape::map(Shape::secret())), ("field_mapping", fields)])
    };
    let common = || {
        Shape::texts(&["client_id", "client_secret_file", "client_secret_env_var", "redirect_uri"]).and([
            ("scopes", list()),
            ("additional_authorization_params", Shape::map(Shape::text())),
            ("allow_private_ips", Shape::Bool),
            ("insecure_allow_http", Shape::Bool),
        ])
    };
    let dynamic = [
        "discovery_url",
        "registration_endpoint",
        "initial_access_token_file",
        "initial_access_token_env_var",
        "software_id",
    ];
    let oauth2 = common().and([
        ("authorization_endpoint", Shape::text()),
        ("token_endpoint", Shape::text()),
        ("userinfo", userinfo()),
        ("identity_from_token", Shape::texts(&["subject_path", "name_path", "email_path"])),
        (
            "token_response_mapping",
            Shape::texts(&["access_token_path", "scope_path", "refresh_token_path", "expires_in_path"]),
        ),
        ("dcr_config", Shape::texts(&dynamic).and([("software_statement", Shape::secret())])),
    ]);
    let upstream = Shape::record([
        ("name", Shape::text()),
        ("type", Shape::choice(&["oidc", "oauth2"])),
        (
            "oidc_config",
            common().and([
                ("issuer_url", Shape::text()),
                ("subject_claim", Shape::text()),
                ("userinfo_override", userinfo()),
            ]),
        ),
        ("oauth2_config", oauth2),
    ]);
    Shape::texts(&["schema_version", "issuer", "authorization_endpoint_base_url"])
        .and(
            [
                "allowed_audiences",
                "scopes_supported",
                "baseline_client_scopes",
                "force_confidential_redirect_uris",
            ]
            .map(|key| (key, list())),
        )
        .and(
            [
                "insecure_allow_http",
                "allow_confidential_client_registration",
                "insecure_allow_confidential_over_loopback_http",
            ]
            .map(|key| (key, Shape::Bool)),
        )
        .and(IGNORED.map(|(key, _)| (key, Shape::Any)))
        .and([
            ("upstreams", Shape::list(upstream)),
            ("storage", session_storage::auth_server_shape()),
            (
                "signing_key_config",
                Shape::texts(&["key_dir", "signing_key_file"]).and([("fallback_key_files", list())]),
            ),
            (
                "token_lifespans",
                Shape::texts(&["access_token_lifespan", "refresh_token_lifespan", "auth_code_lifespan"]),
            ),
            ("cimd", Shape::texts(&["cache_max_size", "cache_fallback_ttl"]).and([("enabled", Shape::Bool)])),
        ])
}
