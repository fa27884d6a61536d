//! The rules for a server in the sandbox or in a container.

use std::collections::HashSet;

use crate::tree::Node;
use crate::{Mount, Package, Report, Scheme};

pub(super) fn check(server: &Node, report: &mut Report) {
    let mut refuse = |path: &[&str], problem: &str, help: &str| {
        if let Some(node) = server.at(path).filter(|node| !node.is_blank() && node.boolean() != Some(false)) {
            report.error(node.place(), format!("`{}` {problem}", node.key_name()), help);
        }
    };
    let image = server.get("image").and_then(Node::text);
    let package = image.and_then(Package::parse);
    if server.has("command") && !server.has("permissions") {
        for key in ["build", "port", "publish"] {
            refuse(&[key], "is for an isolated server", "add `permissions`, or remove it");
        }
    }
    let is_sandboxed = server.has("command") || server.get("runtime").and_then(Node::text) == Some("sandbox");
    if is_sandboxed {
        for path in [["permissions", "privileged"], ["build", "base_image"], ["build", "packages"]] {
            refuse(
                &path,
                "needs a container, and this server runs in the sandbox",
                "remove it, or use a container",
            );
        }
    }
    if image.is_some() && package.is_none() {
        refuse(&["build"], "is for a package, and this is an image", "remove it");
        if is_sandboxed {
            refuse(
                &["image"],
                "is a container image, which the sandbox cannot run",
                "use a container engine, or name a package",
            );
        }
    }
    if package.is_some_and(|package| package.scheme != Scheme::Uvx) {
        refuse(&["build", "with"], "is only for `uvx://`", "remove it");
    }
    if server.at(&["permissions", "network"]).is_some() {
        for key in ["hosts", "ports"] {
            refuse(&["permissions", key], "cannot hold on a shared `network`", "remove one of the two");
        }
    }
    if server.has("port") {
        for key in ["instances", "max_instances"] {
            refuse(&[key], "has no effect with `port`, where one copy serves everyone", "remove it");
        }
    }
    let mut places = HashSet::new();
    for node in ["read", "write"].iter().flat_map(|key| server.items_at(&["permissions", key])) {
        let mount = node.text().and_then(|text| Mount::try_from(text.to_owned()).ok());
        if mount.is_some_and(|mount| !places.insert(mount.place())) {
            report.error(
                &node.span,
                "something else is mounted at this place",
                "keep one of the two; `write` includes reading",
            );
        }
    }
}
