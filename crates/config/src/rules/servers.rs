//! The rules within one server's entry.

use super::{credentials, headers, isolation, repeats, warn_of_unusual_name};
use crate::Report;
use crate::model::CLIENT_TYPES;
use crate::tree::Node;

/// Each way of saying what a server is, with the keys that only some of the ways take.
const KINDS: [(&str, &[&str]); 3] = [
    (
        "command",
        &[
            "args",
            "env",
            "env_file",
            "cwd",
            "instances",
            "max_instances",
            "permissions",
            "build",
            "port",
            "publish",
        ],
    ),
    ("url", &["transport", "headers", "credentials", "pass_headers", "ca_file", "reach"]),
    (
        "image",
        &[
            "args",
            "env",
            "env_file",
            "instances",
            "max_instances",
            "permissions",
            "build",
            "port",
            "publish",
            "runtime",
            "labels",
        ],
    ),
];
/// What a server with a `port` shares with a remote one.
const HTTP_KEYS: &[&str] = &["transport", "headers", "credentials", "pass_headers"];

pub(super) fn check(name: &str, server: &mut Node, report: &mut Report) {
    if name.trim().is_empty() || name.contains(char::is_control) {
        let message = "a server's name cannot be empty or hold control characters";
        report.error(server.place(), message, "choose another name");
    }
    if server.map().is_none() {
        return;
    }
    for node in
        ["source", "inputs"].iter().filter_map(|key| server.get(key)).filter(|_| !server.has("registry"))
    {
        report.error(
            node.place(),
            format!("`{}` is for a server with `registry`", node.key_name()),
            "remove it",
        );
    }
    if let Some(path) = server.get("path").filter(|_| !server.has("port") && !server.has("registry")) {
        report.error(path.place(), "`path` is for a server with a `port`", "remove it");
    }
    check_kind(name, server, report);
    settle_type(server, report);
    if let Some(command) = server.get("command").filter(|_| !server.has("cwd")) {
        let folder = command.derive_text(command.span.source.folder().to_string_lossy());
        server.set(&["cwd"], folder);
    }
    for key in ["env", "headers"] {
        if let Some(map) = server.get_mut(key).and_then(Node::map_mut) {
            map.retain(|_, value| !is_unset_option(value));
        }
    }
    check_env(server, report);
    headers::check(server, report);
    credentials::check(server, report);
    check_overrides(server, report);
}

fn check_kind(name: &str, server: &Node, report: &mut Report) {
    let mut kinds = KINDS.iter().filter_map(|(kind, keys)| Some((*kind, *keys, server.get(kind)?)));
    let (own, own_keys) = match (kinds.next(), kinds.next()) {
        (Some((own, keys, _)), None) => (own, keys),
        (Some((first, ..)), Some((.., second))) => {
            let message = format!("server `{name}` has both `{first}` and `{}`", second.key_name());
            return report.error(second.place(), message, "keep one of the two");
        }
        // It is disabled, or could not be looked up.
        _ if server.has("registry") => return,
        // A key that was refused may have been meant to say what the server is.
        _ if server.entries().any(|(key, node)| node.is_faulty() && !is_setting(key)) => return,
        _ => {
            let help = "add `command` to start a program, `url` to connect to a running server, or `image` to run one";
            return report.error(
                server.place(),
                format!("server `{name}` has neither `command` nor `url`"),
                help,
            );
        }
    };
    let is_own = |key: &str| own_keys.contains(&key) || server.has("port") && HTTP_KEYS.contains(&key);
    for (key, node) in server.entries().filter(|(key, _)| !is_own(key)) {
        let Some((other, _)) = KINDS.iter().find(|(_, keys)| keys.contains(&key.as_str())) else { continue };
        let (other, own_named) = (with_article(other), with_article(own));
        let message =
            format!("`{}` is for a server with {other}, but `{name}` has {own_named}", node.key_name());
        let needs_port = own == "image" && HTTP_KEYS.contains(&key.as_str());
        report.error(
            node.place(),
            message,
            if needs_port { "add the `port` at which it speaks HTTP" } else { "remove it" },
        );
    }
    if own != "url" {
        isolation::check(server, report);
    }
}

fn with_article(kind: &str) -> String {
    format!("{} `{kind}`", if kind == "image" { "an" } else { "a" })
}

fn is_setting(key: &str) -> bool {
    crate::check::shape::CONFIG.keys_at(&["servers", "*"]).contains(&key)
}

/// Replaces a client's `type` with the `transport` it stands for.
fn settle_type(server: &mut Node, report: &mut Report) {
    let written = server.get("type").and_then(Node::text);
    let Some((_, transport)) = CLIENT_TYPES.iter().find(|(spelling, _)| Some(*spelling) == written) else {
        return;
    };
    let Some(kind) = server.take("type") else { return };
    let (needs, excludes) = if transport.is_some() { ("url", "command") } else { ("command", "url") };
    let described = format!("`{}: {}`", kind.key_name(), kind.written());
    if server.has(excludes) && !server.has(needs) {
        let message =
            format!("{described} is for a server with a `{needs}`, but this one has a `{excludes}`");
        return report.error(&kind.span, message, "remove it; it is never needed");
    }
    let Some(transport) = transport.filter(|transport| *transport != "auto") else { return };
    match server.get("transport").map(Node::text) {
        None => server.set(&["transport"], kind.derive_text(transport)),
        Some(Some(set)) if set != transport => {
            report.error(&kind.span, format!("{described} contradicts `transport`"), "keep one of the two");
        }
        Some(_) => {}
    }
}

/// `${NAME:-}` passes a variable on only if it has a value.
fn is_unset_option(value: &Node) -> bool {
    value.text() == Some("") && value.written().ends_with(":-}")
}

fn check_env(server: &Node, report: &mut Report) {
    for (name, value) in server.entries_at(&["env"]).chain(server.entries_at(&["build", "env"])) {
        if name.is_empty() || name.contains(['=', '\0']) {
            report.error(value.place(), "this cannot be the name of a variable", "write `NAME: value`");
        }
    }
    let values = server.entries_at(&["env"]).map(|(_, value)| value);
    for word in server.items_at(&["args"]).iter().chain(server.get("command")) {
        if crate::expand::names_a_secret(word.written()) {
            let message = "a secret cannot be an argument, which every user of this machine can read";
            report.error(&word.span, message, "pass it in `env`");
        }
    }
    for value in values.chain(server.items_at(&["args"])).chain(server.get("command")) {
        if value.text().is_some_and(|text| text.contains('\0')) {
            report.error(&value.span, "a program cannot be given a NUL character", "remove it");
        }
    }
}

fn check_overrides(server: &Node, report: &mut Report) {
    let names = || server.entries_at(&["tools", "override"]).filter_map(|(_, tool)| tool.get("name"));
    for name in names() {
        warn_of_unusual_name(name.text().unwrap_or_default(), name, report);
    }
    for (name, first) in repeats(names()) {
        let help = format!("the first is at {}; give each its own name", first.span.position());
        report.error(&name.span, format!("two tools are renamed to `{}`", name.written()), help);
    }
}
