//! Reads files, recognises other products' by their shape, and lowers them into Tollhouse's form.
//!
//! Lowered nodes keep their spans, so later faults point into the user's file. Nothing outside this
//! module knows another product's spellings.

mod audit;
mod authz;
mod client;
mod client_server;
mod client_variables;
mod codex;
mod flags;
mod group;
mod header_forward;
mod otel_variables;
mod registry_server;
mod run_config;
mod session_storage;
mod telemetry;
mod vmcp;
mod webhooks;

use std::path::Path;

pub use self::flags::ObservabilityFlags;
pub(crate) use self::flags::lay_around;
pub(crate) use self::header_forward::add_to_servers as add_forwarded_headers;
pub(crate) use self::otel_variables::ENVIRONMENT;
pub(crate) use self::session_storage::add_from_variables as add_session_storage;
pub(crate) use self::vmcp::drop_nulls;
pub(crate) use self::webhooks::of_files as webhook_files;
use crate::decode::{self, Decoded};
use crate::source::Source;
use crate::tree::{Map, Node, Value};
use crate::{Environment, Inputs, Report, parse};

/// One tree for each source that could be read, in order.
pub(crate) struct Imported {
    pub(crate) trees: Vec<Node>,
    pub(crate) has_vmcp: bool,
    pub(crate) is_complete: bool,
}

pub(crate) fn files(inputs: &Inputs, environment: &Environment, report: &mut Report) -> Imported {
    let mut roots = Vec::new();
    roots.extend(
        inputs.group.iter().map(|name| group::tree(name, inputs.files.is_empty(), environment, report)),
    );
    for document in &inputs.documents {
        let mut root = root_of(&document.decoded(environment), report);
        root.iter_mut().for_each(Node::make_literal);
        roots.push(root);
    }
    roots.extend(inputs.files.iter().map(|path| read(path, environment, report)));
    let (given, mut trees) = (roots.len(), Vec::new());
    for root in roots.into_iter().flatten() {
        if authz::recognises(&root) {
            let message = "this is a ToolHive authorization file, not a configuration";
            report.error(&root.span, message, "pass it with `--authz-config`");
        } else if webhooks::recognises(&root) {
            let message = "this is a ToolHive webhook file, not a configuration";
            report.error(&root.span, message, "pass it with `--webhook-config`");
        } else if root.has("upstreams") && !root.has("servers") {
            let message = "this is the file of ToolHive's authorization server, not a configuration";
            report.error(&root.span, message, "name the vMCP file beside it; this one is then read too");
        } else if vmcp::recognises(&root) {
            trees.push((true, root));
        } else {
            trees.push((false, lower(root, environment, report)));
        }
    }
    // A vMCP file's defaults also cover the servers that other files supply, so it is lowered last.
    let mut supplied = Map::new();
    for (name, server) in
        trees.iter().filter(|(is_vmcp, _)| !is_vmcp).flat_map(|(_, tree)| tree.entries_at(&["servers"]))
    {
        supplied.entry(name.clone()).or_insert_with(|| server.derive_map()).merge(server.clone());
    }
    let finish =
        |(is_vmcp, tree)| if is_vmcp { vmcp::lower(tree, &supplied, environment, report) } else { tree };
    let has_vmcp = trees.iter().any(|(is_vmcp, _)| *is_vmcp);
    Imported { is_complete: trees.len() == given, trees: trees.into_iter().map(finish).collect(), has_vmcp }
}

/// The `policy` that an authorization file stands for.
pub(crate) fn authz_file(path: &Path, environment: &Environment, report: &mut Report) -> Option<Node> {
    Some(authz::lower(read(path, environment, report)?, environment, report))
}

/// A configuration, an authorization file or a webhook file, on its own.
pub(crate) fn any_file(root: Node, environment: &Environment, report: &mut Report) -> Node {
    let mut tree = root.derive_map();
    tree.set(&["servers"], root.derive_map());
    if authz::recognises(&root) {
        tree.set(&["policy"], authz::lower(root, environment, report));
        tree
    } else if webhooks::recognises(&root) {
        tree.set(&["hooks"], tree.derive(Value::List(webhooks::lower(vec![root], environment, report))));
        tree
    } else if vmcp::recognises(&root) {
        vmcp::lower(root, &Map::new(), environment, report)
    } else {
        lower(root, environment, report)
    }
}

pub(crate) fn lower(root: Node, environment: &Environment, report: &mut Report) -> Node {
    let mut tree = if registry_server::recognises(&root) {
        registry_server::lower(root, environment, report)
    } else if codex::recognises(&root) {
        codex::lower(root, environment, report)
    } else if client::recognises(&root) {
        client::lower(root, environment, report)
    } else if run_config::recognises(&root) {
        run_config::lower(root, environment, report)
    } else {
        root
    };
    registry_server::respell(&mut tree, report);
    tree
}

/// The file's one document, which is a mapping.
pub(crate) fn read(path: &Path, environment: &Environment, report: &mut Report) -> Option<Node> {
    let file = decode::read_given(path, "name a YAML, JSON or TOML file", environment)
        .map_err(|fault| report.push(fault));
    root_of(&file.ok()?, report)
}

pub(crate) fn root_of(file: &Decoded, report: &mut Report) -> Option<Node> {
    let documents = parse::documents(file, report)?;
    if let Some((key, what)) = documents.iter().find_map(unsupported_product) {
        let message = format!("this is {what}, which this version cannot read");
        report.error(key.place(), message, "list its servers in a tollhouse.yaml or a vMCP file");
        return None;
    }
    if let Some(second) = documents.get(1) {
        let help = "remove the `---`, or pass each document as a file of its own";
        report.error(&second.span, "the file holds more than one YAML document", help);
        return None;
    }
    let empty = || Node::new(Value::Map(Map::new()), &file.source.span(0..0));
    let mut root = documents.into_iter().next().unwrap_or_else(empty);
    if root.map().is_none() {
        let message = format!("the file must be a mapping, not {}", root.describe());
        report.error(
            &root.span,
            message,
            "write keys with their values; a configuration starts with `servers:`",
        );
        return None;
    }
    root.take("$schema");
    Some(root)
}

/// Settings that come from no file, as a tree that messages can point into. `name` says where they come from.
pub(crate) fn made_up(
    name: &str,
    settings: &serde_json::Value,
    environment: &Environment,
    report: &mut Report,
) -> Option<Node> {
    let source = Source::new(name, environment.current_dir().join("settings.json"), format!("{settings:#}"));
    let mut root = parse::json(&source, report).ok()??;
    root.make_literal();
    Some(root)
}

/// Copies each of `keys` that is set. ToolHive reads an empty value as unset.
fn copy_keys(from: &Node, to: &mut Node, keys: &[(&str, &[&str])]) {
    for (theirs, ours) in keys {
        if let Some(node) = from.get(theirs).filter(|node| !node.is_blank() && node.text() != Some("")) {
            to.set(ours, node.clone());
        }
    }
}

/// The value of the variable that `name` names, which must have one.
fn from_variable(name: &Node) -> Option<Node> {
    let text = name.text().filter(|text| !text.is_empty())?;
    Some(name.derive_template(format!("${{{text}:?environment variable {text} not set}}")))
}

/// The key that gives away a format with no importer, and what to call that format.
fn unsupported_product(root: &Node) -> Option<(&Node, String)> {
    let kind = root.get("kind").filter(|_| root.has("apiVersion"))?;
    kind.span.reveal();
    Some((kind, format!("a Kubernetes manifest of kind `{}`", kind.written())))
}

/// Warns of a setting that is not acted on, and whose absence cannot weaken protection.
fn warn_ignored(node: &Node, why: &str, report: &mut Report) {
    report.warning(node.place(), format!("`{}` is ignored", node.key_name()), why);
}

/// Refuses a setting that restricts what a server may do, in a way that is not carried over.
fn refuse_restriction(node: &Node, help: &str, report: &mut Report) {
    let message = format!("`{}` may restrict access, and Tollhouse does not act on it", node.key_name());
    report.error(node.place(), message, help);
}

/// Turns a list of exact tool names into an `allow` list, where `*` and `?` would match more.
fn exact_names(mut list: Node, report: &mut Report) -> Node {
    if let Value::List(names) = &mut list.value {
        names.retain(|name| {
            let is_pattern = name.written().contains(['*', '?']);
            if is_pattern {
                name.span.reveal();
                let message =
                    format!("`{}` matches no tool, because this list holds exact names", name.written());
                report.warning(
                    &name.span,
                    message,
                    "list each tool, or use `tools.allow` in a tollhouse.yaml",
                );
            }
            !is_pattern
        });
    }
    list
}
