//! The configuration of ToolHive's Registry Server, and its spellings within our `registry`.

use super::vmcp::drop_nulls;
use super::{copy_keys, warn_ignored};
use crate::check::shape::Shape;
use crate::tree::{Node, Value, insert_once};
use crate::{Environment, Report, check};

const SPELLINGS: [(&str, &str); 6] = [
    ("syncPolicy", "sync_policy"),
    ("passwordFile", "password_file"),
    ("superAdmin", "super_admin"),
    ("manageSources", "manage_sources"),
    ("manageRegistries", "manage_registries"),
    ("manageEntries", "manage_entries"),
];

const IGNORED: [(&str, &str); 3] = [
    (
        "database",
        "entries are kept in Tollhouse's own database; name one as `storage.database`, in a second file",
    ),
    ("audit", "every change is in Tollhouse's audit log"),
    ("telemetry", "set Tollhouse's `telemetry`, in a second file"),
];

pub(super) fn recognises(root: &Node) -> bool {
    root.has("sources") && !root.has("servers") && !root.has("registry")
}

pub(super) fn lower(mut file: Node, environment: &Environment, report: &mut Report) -> Node {
    file.make_literal();
    drop_nulls(&mut file);
    for (variable, path) in [
        ("THV_REGISTRY_AUTH_MODE", &["auth", "mode"][..]),
        ("THV_REGISTRY_AUTH_OAUTH_RESOURCEURL", &["auth", "oauth", "resourceUrl"]),
    ] {
        if let Some(value) = environment.variable(variable).filter(|value| !value.is_empty()) {
            file.set(path, file.derive_text(value));
        }
    }
    check::foreign(&mut file, &shape(), environment, report);
    let (mut tree, mut registry) = (file.derive_map(), file.derive_map());
    copy_keys(&file, &mut registry, &[("sources", &["sources"]), ("registries", &["registries"])]);
    lower_auth(file.get("auth").unwrap_or(&file.derive_map()), &mut registry, report);
    for (node, why) in IGNORED.iter().filter_map(|(key, why)| Some((file.get(key)?, why))) {
        warn_ignored(node, why, report);
    }
    tree.set(&["registry"], registry);
    tree
}

/// For any tree. One that only serves a registry needs no `servers`.
pub(super) fn respell(root: &mut Node, report: &mut Report) {
    let Some(registry) = root.get_mut("registry") else { return };
    respell_below(registry, report);
    let none = registry.derive_map();
    if !root.has("servers") {
        root.set(&["servers"], none);
    }
}

fn respell_below(node: &mut Node, report: &mut Report) {
    match &mut node.value {
        Value::List(items) => items.iter_mut().for_each(|item| respell_below(item, report)),
        Value::Map(map) => {
            for (key, mut node) in std::mem::take(map) {
                let key = SPELLINGS.iter().find(|(theirs, _)| *theirs == key).map_or(&*key, |(_, ours)| ours);
                // The names of claims are the user's.
                if key != "claims" && !key.starts_with("manage_") && key != "super_admin" {
                    respell_below(&mut node, report);
                }
                insert_once(map, key.to_owned(), node, report);
            }
        }
        _ => {}
    }
}

fn lower_auth(auth: &Node, registry: &mut Node, report: &mut Report) {
    if let Some(mode) = auth.get("mode").filter(|mode| mode.written() == "anonymous") {
        return registry.set(&["public_paths"], mode.derive_text("/"));
    }
    copy_keys(auth, registry, &[("publicPaths", &["public_paths"])]);
    if let Some(authz) = auth.get("authz") {
        registry.set(&["roles"], authz.get("roles").cloned().unwrap_or_else(|| authz.derive_map()));
    }
    let providers = auth.items_at(&["oauth", "providers"]);
    if providers.is_empty() {
        let help = "add one to `auth.oauth.providers`, or set `auth.mode: anonymous`";
        return report.error(auth.place(), "the mode `oauth` needs a provider", help);
    }
    let issuer = |provider: &Node| {
        let mut issuer = provider.derive_map();
        let keys: [(&str, &[&str]); 8] = [
            ("issuerUrl", &["issuer"]),
            ("audience", &["audience"]),
            ("jwksUrl", &["jwks_url"]),
            ("introspectionUrl", &["introspection_url"]),
            ("clientId", &["client_id"]),
            ("caCertPath", &["ca_file"]),
            ("authTokenFile", &["jwks_token_file"]),
            ("allowPrivateIP", &["allow_private"]),
        ];
        copy_keys(provider, &mut issuer, &keys);
        auth.get("oauth").inspect(|oauth| {
            copy_keys(oauth, &mut issuer, &[("resourceUrl", &["resource"]), ("scopesSupported", &["scopes"])])
        });
        if let Some(file) = provider.get("clientSecretFile").filter(|file| !file.written().is_empty()) {
            issuer.set(&["client_secret"], file.derive_template(format!("${{file:{}}}", file.written())));
        }
        issuer
    };
    registry.set(&["issuers"], auth.derive(Value::List(providers.iter().map(issuer).collect())));
}

fn shape() -> Shape {
    let provider = Shape::texts(&[
        "name",
        "issuerUrl",
        "audience",
        "jwksUrl",
        "introspectionUrl",
        "clientId",
        "clientSecretFile",
        "caCertPath",
        "authTokenFile",
    ])
    .and([("allowPrivateIP", Shape::Bool)]);
    let oauth = Shape::texts(&["resourceUrl", "realm"])
        .and([("providers", Shape::list(provider)), ("scopesSupported", Shape::list(Shape::text()))]);
    let auth = Shape::record([
        ("mode", Shape::choice(&["oauth", "anonymous"])),
        ("publicPaths", Shape::list(Shape::text())),
        ("oauth", oauth),
        ("authz", Shape::record([("roles", Shape::Any)])),
    ]);
    Shape::record([("auth", auth)])
        .and(["sources", "registries", "database", "audit", "telemetry"].map(|key| (key, Shape::Any)))
}
