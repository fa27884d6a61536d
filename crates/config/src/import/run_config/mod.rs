//! ToolHive's RunConfig: one server, and the proxy in front of it.

mod identity;
mod middleware;
mod permissions;
mod server;
mod shape;

use super::vmcp::{auth_server, drop_nulls, rate_limits};
use super::{audit, authz, client, copy_keys, read, session_storage, telemetry, warn_ignored, webhooks};
use crate::check;
use crate::tree::{Node, Value};
use crate::{Environment, Listen, Report};

const SCHEMA_VERSION: &str = "v0.1.0";
const IGNORED: [(&str, &str); 3] = [
    ("k8s_pod_template_patch", "it only applies on Kubernetes"),
    ("stateless", "a server that only takes POST is recognised by itself"),
    ("debug", "logging is set on the command line"),
];

pub(super) fn recognises(root: &Node) -> bool {
    let keys =
        ["schema_version", "image", "remote_url", "cmd_args", "permission_profile", "middleware_configs"];
    keys.iter().any(|key| root.has(key))
        && !root.has("servers")
        && !root.has("issuer")
        && !client::recognises(root)
}

pub(super) fn lower(mut file: Node, environment: &Environment, report: &mut Report) -> Node {
    file.make_literal();
    drop_nulls(&mut file);
    middleware::lift(&mut file, report);
    shape::settle(&mut file, environment, report);
    if let Some(version) = file.get("schema_version").filter(|version| version.written() != SCHEMA_VERSION) {
        report.error(
            &version.span,
            "this is an unknown version of RunConfig",
            format!("Tollhouse reads `{SCHEMA_VERSION}`"),
        );
    }
    let mut tree = file.derive_map();
    let name = ["name", "container_name", "base_name"].iter().find_map(|key| file.get(key));
    let name = name.map_or("server", Node::written);
    tree.set(&["name"], file.derive_text(name));
    tree.set(&["servers", name], server::lower(&file, name, environment, report));
    lower_listener(&file, &mut tree, report);
    identity::lower_callers(&file, &mut tree, environment);
    lower_rules(&file, &mut tree, environment, report);
    lower_observability(&file, &mut tree, environment, report);
    for (node, why) in IGNORED.iter().filter_map(|(key, why)| Some((file.get(key)?, why))) {
        if node.boolean() != Some(false) {
            warn_ignored(node, why, report);
        }
    }
    if let Some(redis) = file.at(&["scaling_config", "session_redis"]).filter(|redis| redis.has("address")) {
        session_storage::lower(redis, "thv:proxy:session:", &mut tree, report);
    }
    tree
}

fn lower_listener(file: &Node, tree: &mut Node, report: &mut Report) {
    let host = file.get("host").map_or("127.0.0.1", Node::written);
    let listen = Listen {
        host: host.trim_matches(['[', ']']).to_owned(),
        port: file.get("port").and_then(Node::text).and_then(|port| port.parse().ok()).unwrap_or(0),
    };
    tree.set(&["listen"], file.get("host").unwrap_or(file).derive_text(listen.to_string()));
    if let Some(host) = file.get("host").filter(|_| !listen.is_loopback() && !identity::has_callers(file)) {
        tree.set(&["auth", "type"], host.derive_text("local"));
        report.warning(
            &host.span,
            "anyone who reaches this address can use the server",
            "add `oidc_config`, or the `--oidc-…` flags",
        );
    }
    tree.set(&["limits", "session_idle"], file.derive_text("2h"));
    let keys: [(&str, &[&str]); 4] = [
        ("allowed_origins", &["allowed_origins"]),
        ("endpoint_prefix", &["paths", "prefix"]),
        ("trust_proxy_headers", &["paths", "trust_forwarded_prefix"]),
        ("max_bytes", &["limits", "message"]),
    ];
    copy_keys(file, tree, &keys);
    if let Some(ttl) = file.get("session_ttl").filter(|ttl| !matches!(ttl.written(), "0" | "0s")) {
        tree.set(&["limits", "session_idle"], ttl.clone());
    }
    // Clients of a remote server's proxy use the server's own path.
    if let Some((node, url)) =
        file.get("remote_url").and_then(|node| Some((node, url::Url::parse(node.text()?).ok()?)))
    {
        let is_sse = file.get("transport").and_then(Node::text) == Some("sse");
        tree.set(&["paths", if is_sse { "sse" } else { "mcp" }], node.derive_text(url.path()));
    }
}

fn lower_rules(file: &Node, tree: &mut Node, environment: &Environment, report: &mut Report) {
    if let Some(settings) = given_or_read(file, "authz_config", environment, report) {
        tree.set(&["policy"], authz::lower(settings, environment, report));
    }
    let mut lists = file.derive_map();
    copy_keys(
        file,
        &mut lists,
        &[("validating_webhooks", &["validating"]), ("mutating_webhooks", &["mutating"])],
    );
    if !lists.is_blank() {
        tree.set(&["hooks"], file.derive(Value::List(webhooks::lower(vec![lists], environment, report))));
    }
    if let Some(block) = file.get("rate_limit_config").filter(|block| !block.is_blank()) {
        tree.set(&["rate_limits"], block.derive(Value::List(rate_limits::lower(block, report))));
    }
    if let Some(settings) = file.get("embedded_auth_server_config") {
        auth_server::lower_settings(settings.clone(), tree, environment, report);
    }
}

fn lower_observability(file: &Node, tree: &mut Node, environment: &Environment, report: &mut Report) {
    if let Some(mut settings) = given_or_read(file, "audit_config", environment, report) {
        settings.make_literal();
        drop_nulls(&mut settings);
        // In a RunConfig, being there is what switches it on.
        settings.take("enabled");
        check::foreign(&mut settings, &audit::shape(), environment, report);
        let component = tree.get("name").map_or("", Node::written);
        if let Some(events) = audit::lower(&settings, component, report) {
            tree.set(&["audit", "events"], events);
        }
    }
    let Some(block) = file.get("telemetry_config").filter(|block| !block.is_faulty()) else { return };
    let mut lowered = telemetry::lower_vmcp(block, report);
    if !block.has("endpoint") {
        // The collector may be the one in the user's settings, with their defaults.
        for (theirs, ours) in
            [("tracingEnabled", "traces"), ("metricsEnabled", "metrics"), ("samplingRate", "sampling_rate")]
        {
            if !block.has(theirs) {
                lowered.take(ours);
            }
        }
    }
    let headers = lowered.get_mut("headers").into_iter().flat_map(Node::entries_mut);
    for (_, value) in headers.filter(|(_, value)| value.written().starts_with("__thv_")) {
        *value = secret_or_text(value, "");
    }
    tree.set(&["telemetry"], lowered);
}

/// The settings under `key`, or else those in the file that `KEY_path` names.
fn given_or_read(file: &Node, key: &str, environment: &Environment, report: &mut Report) -> Option<Node> {
    file.get(key)
        .cloned()
        .or_else(|| read(file.get(&format!("{key}_path"))?.written().as_ref(), environment, report))
}

/// `prefix`, and then the value of the secret that `node` names as `NAME,target=…`, or else its own text.
fn secret_or_text(node: &Node, prefix: &str) -> Node {
    match secret_reference(node.written()) {
        Some((name, _)) => node.derive_template(format!("{prefix}${{secret:{name}}}")),
        None => node.derive_text(format!("{prefix}{}", node.written())),
    }
}

fn secret_reference(text: &str) -> Option<(&str, &str)> {
    text.split_once(",target=")
        .filter(|(name, target)| !name.is_empty() && !name.contains([',', '}']) && !target.is_empty())
}
