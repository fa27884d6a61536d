//! The server that a RunConfig runs or connects to.

use super::{identity, permissions, secret_reference};
use crate::import::{copy_keys, exact_names, warn_ignored};
use crate::tree::{Node, Value};
use crate::{Environment, Package, Report};

/// Any will do, since the server has a network of its own.
const USUAL_PORT: &str = "8080";
/// A workload's process holds its state for as long as the workload runs.
const NEVER: &str = "876000h";

pub(super) fn lower(file: &Node, name: &str, environment: &Environment, report: &mut Report) -> Node {
    let mut server = file.derive_map();
    match (file.get("remote_url"), file.get("image")) {
        (Some(url), None) => remote(file, url, &mut server, report),
        (None, Some(_)) => hosted(file, name, &mut server, environment, report),
        (Some(url), Some(_)) => report.error(
            url.place(),
            "a RunConfig cannot have both `image` and `remote_url`",
            "keep one of the two",
        ),
        (None, None) => report.error(
            &file.span,
            "this RunConfig has neither `image` nor `remote_url`",
            "add one of the two",
        ),
    }
    if server.is_blank() {
        return file.derive(Value::Faulty);
    }
    copy_keys(file, &mut server, &[("tools_override", &["tools", "override"])]);
    if let Some(filter) = file.get("tools_filter").filter(|filter| !filter.is_blank()) {
        server.set(&["tools", "allow"], exact_names(own_names(file, filter), report));
    }
    for (header, value) in file.entries_at(&["header_forward", "add_plaintext_headers"]) {
        server.set(&["headers", header], value.clone());
    }
    for (header, secret) in file.entries_at(&["header_forward", "add_headers_from_secret"]) {
        server.set(&["headers", header], secret.derive_template(format!("${{secret:{}}}", secret.written())));
    }
    identity::lower_credentials(file, &mut server, environment, report);
    server
}

/// The filter names tools as clients see them, so the old name of a renamed tool matches nothing.
fn own_names(file: &Node, filter: &Node) -> Node {
    let renamings: Vec<(&String, &str)> = file
        .entries_at(&["tools_override"])
        .filter_map(|(own, tool)| Some((own, tool.get("name")?.text().filter(|name| !name.is_empty())?)))
        .collect();
    let own = filter.items().iter().filter_map(|listed| {
        match renamings.iter().find(|(_, new)| *new == listed.written()) {
            Some((own, _)) => Some(listed.derive_text(*own)),
            None => renamings.iter().all(|(own, _)| *own != listed.written()).then(|| listed.clone()),
        }
    });
    filter.derive(Value::List(own.collect()))
}

fn remote(file: &Node, url: &Node, server: &mut Node, report: &mut Report) {
    server.set(&["url"], url.clone());
    match file.get("transport") {
        Some(transport) if transport.written() == "sse" => server.set(&["transport"], transport.clone()),
        Some(transport) if transport.written() == "stdio" => {
            report.error(
                &transport.span,
                "a remote server cannot speak `stdio`",
                "use `streamable-http` or `sse`",
            );
        }
        _ => {}
    }
    copy_keys(file, server, &[("thv_ca_bundle", &["ca_file"]), ("remote_reach", &["reach"])]);
    for node in ["cmd_args", "volumes", "publish", "secrets"]
        .iter()
        .filter_map(|key| file.get(key))
        .filter(|node| !node.is_blank())
    {
        warn_ignored(node, "a remote server is not started here", report);
    }
}

fn hosted(file: &Node, name: &str, server: &mut Node, environment: &Environment, report: &mut Report) {
    copy_keys(
        file,
        server,
        &[
            ("image", &["image"]),
            ("runtime", &["runtime"]),
            ("cmd_args", &["args"]),
            ("publish", &["publish"]),
            ("container_labels", &["labels"]),
        ],
    );
    if let Some(build) = file.get("runtime_config") {
        copy_keys(build, server, &[("runtime_env", &["env"])]);
        // An image that ToolHive built from a package still has the settings that it was built with.
        if file.get("image").and_then(Node::text).and_then(Package::parse).is_some() {
            let keys: [(&str, &[&str]); 5] = [
                ("index", &["build", "index"]),
                ("builder_image", &["build", "base_image"]),
                ("additional_packages", &["build", "packages"]),
                ("build_with", &["build", "with"]),
                ("ca_cert", &["build", "ca_file"]),
            ];
            copy_keys(build, server, &keys);
        }
    }
    for (variable, value) in file.entries_at(&["env_vars"]) {
        server.set(&["env", variable], value.clone());
    }
    for secret in file.items_at(&["secrets"]).iter().filter(|secret| !secret.is_faulty()) {
        match secret_reference(secret.written()) {
            Some((name, target)) => {
                server.set(&["env", target], secret.derive_template(format!("${{secret:{name}}}")))
            }
            None => report.error(
                &secret.span,
                "this does not name a secret and a variable",
                "write `NAME,target=VARIABLE`",
            ),
        }
    }
    let transport = file.get("transport").map_or("streamable-http", Node::written);
    if transport != "stdio" {
        let port = file
            .get("target_port")
            .filter(|port| port.written() != "0")
            .or(file.at(&["env_vars", "MCP_PORT"]));
        server.set(&["port"], port.cloned().unwrap_or_else(|| file.derive_text(USUAL_PORT)));
        server.set(&["transport"], file.derive_text(transport));
        copy_keys(file, server, &[("target_path", &["path"])]);
    } else if !identity::has_callers(file) {
        server.set(&["idle_timeout"], file.derive_text(NEVER));
    }
    let text = |key, usual| file.get(key).map_or(usual, Node::written);
    for (label, value) in [
        ("basename", text("base_name", name)),
        ("port", text("port", "0")),
        ("group", text("group", "default")),
    ] {
        server.set(&["labels", &format!("toolhive-{label}")], file.derive_text(value));
    }
    server.set(&["permissions"], permissions::lower(file, environment, report));
}
