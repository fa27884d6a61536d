//! ToolHive's permission profile, with the keys of a RunConfig that add to it.

use std::collections::HashSet;

use crate::check::shape::Shape;
use crate::import::vmcp::drop_nulls;
use crate::import::{copy_keys, made_up, read, warn_ignored};
use crate::tree::{Node, Value};
use crate::{Environment, Mount, Report, check};

const GATEWAY_NAMES: [&str; 2] = ["host.docker.internal:*", "gateway.docker.internal:*"];

pub(super) fn lower(file: &Node, environment: &Environment, report: &mut Report) -> Node {
    let mut permissions = file.derive_map();
    let Some(mut profile) = profile(file, environment, report) else { return permissions };
    profile.make_literal();
    drop_nulls(&mut profile);
    check::foreign(&mut profile, &shape(), environment, report);
    copy_keys(&profile, &mut permissions, &[("privileged", &["privileged"])]);
    if let Some(ignore) = file.get("ignore_config") {
        copy_keys(ignore, &mut permissions, &[("LoadGlobal", &["global_ignore"])]);
    }
    lower_mounts(file, &profile, &mut permissions, report);
    lower_network(file, &profile, &mut permissions, report);
    if let Some(hosts) = profile.at(&["network", "inbound", "allow_host"]).filter(|hosts| !hosts.is_blank()) {
        warn_ignored(hosts, "only the proxy can connect to the server", report);
    }
    permissions
}

fn profile(file: &Node, environment: &Environment, report: &mut Report) -> Option<Node> {
    if let Some(profile) = file.get("permission_profile") {
        return Some(profile.clone());
    }
    match file.get("permission_profile_name_or_path").map_or("network", Node::written) {
        "network" => Some(file.derive_map()),
        "none" | "stdio" => made_up(
            "the profile `none`",
            &serde_json::json!({"network": {"outbound": {}}}),
            environment,
            report,
        ),
        path => read(path.as_ref(), environment, report),
    }
}

fn lower_mounts(file: &Node, profile: &Node, permissions: &mut Node, report: &mut Report) {
    let declared = |key| profile.items_at(&[key]).iter().map(move |node| (key, node, node.written()));
    let volumes = file.items_at(&["volumes"]).iter().map(|node| match node.written().strip_suffix(":ro") {
        Some(text) => ("read", node, text),
        None => ("write", node, node.written().strip_suffix(":rw").unwrap_or(node.written())),
    });
    let (mut places, mut read, mut write) = (HashSet::new(), Vec::new(), Vec::new());
    for (key, node, text) in declared("read").chain(declared("write")).chain(volumes) {
        if text.contains(['$', '&', ';', '|', '`']) {
            report.error(
                &node.span,
                "a mount cannot hold `$`, `&`, `;`, `|` or a backtick",
                "write the path out",
            );
        } else if let Err(help) = Mount::try_from(text.to_owned()) {
            report.error(&node.span, format!("`{text}` is not a mount"), help);
        } else if Mount::try_from(text.to_owned()).is_ok_and(|mount| places.insert(mount.place())) {
            if key == "read" { &mut read } else { &mut write }.push(node.derive_text(text));
        }
    }
    for (key, mounts) in
        [("read", read), ("write", write)].into_iter().filter(|(_, mounts)| !mounts.is_empty())
    {
        permissions.set(&[key], profile.derive(Value::List(mounts)));
    }
}

fn lower_network(file: &Node, profile: &Node, permissions: &mut Node, report: &mut Report) {
    let is_on = |node: Option<&Node>| node.and_then(Node::boolean) == Some(true);
    let outbound = |key| profile.at(&["network", "outbound", key]).filter(|node| !node.is_blank());
    let is_open = !profile.has("network") || is_on(outbound("insecure_allow_all"));
    let mode = match profile.at(&["network", "mode"]).map_or("", Node::written) {
        "none" => return,
        "" | "default" => "bridge",
        other => other,
    };
    if mode != "bridge" || !is_on(file.get("isolate_network")) {
        if let Some(rules) = profile.get("network").filter(|_| !is_open) {
            let help = "they take `isolate_network` and the `bridge` network";
            report.warning(
                rules.place(),
                "the outbound rules do not hold, since the network is not isolated",
                help,
            );
        }
        return permissions.set(&["network"], file.derive_text(mode));
    }
    let mut hosts = outbound("allow_host").map_or_else(Vec::new, |hosts| hosts.items().to_vec());
    if is_open || (hosts.is_empty() && outbound("allow_port").is_some()) {
        hosts = vec![file.derive_text("*")];
    }
    if is_on(file.get("allow_docker_gateway")) {
        hosts.extend(GATEWAY_NAMES.map(|name| file.derive_text(name)));
    }
    permissions.set(&["hosts"], profile.derive(Value::List(hosts)));
    if let Some(ports) = outbound("allow_port").filter(|_| !is_open) {
        permissions.set(&["ports"], ports.clone());
    }
}

/// Any other key is refused, since a slip in `network` would open the network.
fn shape() -> Shape {
    let list = || Shape::list(Shape::text());
    let outbound = Shape::record([
        ("insecure_allow_all", Shape::Bool),
        ("allow_host", list()),
        ("allow_port", Shape::list(Shape::Integer(1..=65535))),
        ("allow_transport", list()),
    ]);
    let network = Shape::texts(&["mode"])
        .and([("outbound", outbound), ("inbound", Shape::record([("allow_host", list())]))]);
    Shape::texts(&["name"]).and([
        ("read", list()),
        ("write", list()),
        ("network", network),
        ("privileged", Shape::Bool),
    ])
}
