//! The places in which ToolHive names a Redis: `sessionStorage`, a RunConfig's `session_redis`, the authorization
//! server's `storage`, and variables.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::json;

use super::{ENVIRONMENT, copy_keys, from_variable, made_up, warn_ignored};
use crate::check::shape::Shape;
use crate::expand::expand;
use crate::tree::Node;
use crate::{Environment, RedisUrl, Report};

const URL: &str = "${REDIS_URL:?set it, or name the store's address}";
const PASSWORD: &str = "THV_SESSION_REDIS_PASSWORD";

fn database() -> Shape {
    Shape::Integer(0..=u16::MAX.into())
}

pub(super) fn vmcp_shape() -> Shape {
    Shape::texts(&["address", "keyPrefix"]).and([
        ("provider", Shape::choice(&["memory", "redis", ""])),
        ("db", database()),
        // Kubernetes turns it into the variable.
        ("passwordRef", Shape::Any),
    ])
}

pub(super) fn scaling_shape() -> Shape {
    let redis = Shape::texts(&["address", "key_prefix"]).and([("db", database())]);
    Shape::record([("backend_replicas", Shape::text()), ("session_redis", redis)])
}

pub(super) fn auth_server_shape() -> Shape {
    let tls = || Shape::record([("insecure_skip_verify", Shape::Bool), ("ca_cert_file", Shape::text())]);
    let sentinel = Shape::texts(&["master_name"])
        .and([("sentinel_addrs", Shape::list(Shape::text())), ("db", database())]);
    let redis =
        Shape::texts(&["addr", "auth_type", "key_prefix", "dial_timeout", "read_timeout", "write_timeout"])
            .and([
                ("cluster_mode", Shape::Bool),
                ("sentinel_config", sentinel),
                ("acl_user_config", Shape::texts(&["username_env_var", "password_env_var"])),
                ("tls", tls()),
                ("sentinel_tls", tls()),
            ]);
    Shape::record([("type", Shape::choice(&["memory", "redis", ""])), ("redis_config", redis)])
}

/// `block` is a `sessionStorage` that names Redis, or a `session_redis`.
pub(super) fn lower(block: &Node, default_prefix: &str, tree: &mut Node, report: &mut Report) {
    let sessions = match block.get("address").filter(|address| !address.written().is_empty()) {
        Some(address) => address.derive_text(format!("redis://{}/{}", address.written(), database_of(block))),
        None => block.derive_template(URL),
    };
    let mut storage = storage(sessions);
    storage.set(&["redis", "key_prefix"], block.derive_text(default_prefix));
    copy_keys(
        block,
        &mut storage,
        &[("keyPrefix", &["redis", "key_prefix"]), ("key_prefix", &["redis", "key_prefix"])],
    );
    if let Some(other) = tree.at(&["storage", "sessions"]) {
        warn_ignored(other, "sign-ins are kept in the Redis that holds the sessions", report);
    }
    tree.set(&["storage"], storage);
}

/// `block` is the authorization server's `storage`.
pub(super) fn lower_auth_server(block: &Node, tree: &mut Node, report: &mut Report) {
    let Some(kind) = block.get("type").filter(|kind| kind.text() == Some("redis")) else { return };
    let redis = block.get("redis_config").unwrap_or(kind);
    let scheme = if redis.has("tls") { "rediss" } else { "redis" };
    let sessions =
        match (redis.get("addr").filter(|addr| !addr.written().is_empty()), redis.get("sentinel_config")) {
            (Some(address), None) => {
                let is_cluster = redis.get("cluster_mode").and_then(Node::boolean) == Some(true);
                address.derive_text(format!(
                    "{scheme}{}://{}",
                    if is_cluster { "+cluster" } else { "" },
                    address.written()
                ))
            }
            (None, Some(sentinel)) => {
                let hosts: Vec<_> =
                    sentinel.items_at(&["sentinel_addrs"]).iter().map(Node::written).collect();
                let master = utf8_percent_encode(
                    sentinel.get("master_name").map_or("", Node::written),
                    NON_ALPHANUMERIC,
                );
                sentinel.derive_text(format!(
                    "{scheme}+sentinel://{}/{master}/{}",
                    hosts.join(","),
                    database_of(sentinel)
                ))
            }
            _ => {
                let message = "Redis storage needs exactly one of `addr` and `sentinel_config`";
                return report.error(redis.place(), message, "give one under `redis_config`");
            }
        };
    let mut storage = storage(sessions);
    copy_keys(
        redis,
        &mut storage,
        &[("key_prefix", &["redis", "key_prefix"]), ("read_timeout", &["redis", "timeout"])],
    );
    for ours in ["username", "password"] {
        if let Some(value) =
            redis.at(&["acl_user_config", &format!("{ours}_env_var")]).and_then(from_variable)
        {
            storage.set(&["redis", ours], value);
        }
    }
    for (theirs, ours) in [("tls", &["redis"][..]), ("sentinel_tls", &["redis", "sentinel"])] {
        let Some(tls) = redis.get(theirs) else { continue };
        let (ca_file, skip) = ([ours, &["ca_file"]].concat(), [ours, &["insecure_skip_verify"]].concat());
        copy_keys(tls, &mut storage, &[("ca_cert_file", &ca_file), ("insecure_skip_verify", &skip)]);
    }
    if let Some(sentinel) = redis.get("sentinel_config") {
        storage
            .set(&["redis", "sentinel", "tls"], sentinel.derive_text(redis.has("sentinel_tls").to_string()));
    }
    tree.set(&["storage"], storage);
}

/// Variables say only what no file does. `REDIS_URL` alone is not enough: many platforms set it for other purposes.
pub(crate) fn add_from_variables(root: &mut Node, environment: &Environment, report: &mut Report) {
    let Some(origin) = made_up(ENVIRONMENT, &json!("SESSION_STORAGE_TYPE=redis"), environment, report) else {
        return;
    };
    if root.at(&["storage", "sessions"]).is_none()
        && environment.variable("SESSION_STORAGE_TYPE") == Some("redis")
    {
        let mut merged = storage(origin.derive_template(URL));
        root.take("storage").into_iter().for_each(|own| merged.merge(own));
        root.set(&["storage"], merged);
    }
    let lacks_password = root.at(&["storage", "sessions"]).cloned().is_some_and(|mut url| {
        expand(&mut url, environment, &mut Report::default());
        url.text().is_some_and(|url| RedisUrl::parse(url).is_ok_and(|url| url.password.is_none()))
    });
    if lacks_password
        && root.at(&["storage", "redis", "password"]).is_none()
        && environment.variable(PASSWORD).is_some()
    {
        root.set(&["storage", "redis", "password"], origin.derive_template(format!("${{{PASSWORD}}}")));
    }
}

/// ToolHive's files have no place for a key.
fn storage(sessions: Node) -> Node {
    let mut storage = sessions.derive_map();
    storage.set(&["redis", "keeps_key"], sessions.derive_text("true"));
    storage.set(&["sessions"], sessions);
    storage
}

fn database_of(block: &Node) -> &str {
    block.get("db").map_or("0", Node::written)
}
