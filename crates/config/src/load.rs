//! The steps from files to a [`Config`], in order.

use std::path::PathBuf;

use serde::de::DeserializeOwned;
use url::Url;

use crate::check::{self, Purpose};
use crate::tree::{Node, Value};
use crate::{
    Config, Diagnostic, Document, Environment, Listen, ObservabilityFlags, Policy, Report, Severity, Storage,
    emit, import, lookup, overlay, rules,
};

/// What the command line says about the configuration.
#[derive(Clone, Debug, Default)]
pub struct Inputs {
    /// Later files override earlier ones by key.
    pub files: Vec<PathBuf>,
    /// They come before the files.
    pub documents: Vec<Document>,
    /// A group whose running workloads are servers too.
    pub group: Option<String>,
    /// ToolHive's `--authz-config`.
    pub authz_file: Option<PathBuf>,
    /// ToolHive's `--webhook-config`.
    pub webhook_files: Vec<PathBuf>,
    pub host: Option<String>,
    pub port: Option<u16>,
    pub observability: ObservabilityFlags,
}

#[derive(Debug)]
pub struct Loaded {
    pub config: Config,
    pub warnings: Report,
}

/// Reads, merges and checks the files. The error holds every fault, and the warnings too.
///
/// `check_policy` compiles Cedar. It is called for every policy, even when there are other faults.
pub fn load(inputs: &Inputs, check_policy: &dyn Fn(&Policy) -> Vec<Diagnostic>) -> Result<Loaded, Report> {
    load_in(&Environment::of_process(), inputs, check_policy)
}

/// [`load`], with the variables and the current folder of `environment`.
pub fn load_in(
    environment: &Environment,
    inputs: &Inputs,
    check_policy: &dyn Fn(&Policy) -> Vec<Diagnostic>,
) -> Result<Loaded, Report> {
    let mut report = Report::default();
    let config = build(environment, inputs, check_policy, &mut report);
    match (config, report.tidied()) {
        (Some(config), warnings) if warnings.errors() == 0 => Ok(Loaded { config, warnings }),
        (_, report) => Err(report),
    }
}

/// Only `storage`, so that reading the audit log takes none of the servers' secrets. With no file, the defaults.
pub fn load_storage(environment: &Environment, files: &[PathBuf]) -> Result<Storage, Report> {
    let mut report = Report::default();
    let inputs = Inputs { files: files.to_vec(), ..Inputs::default() };
    let import::Imported { trees, is_complete, .. } = import::files(&inputs, environment, &mut report);
    if !is_complete {
        return Err(report.tidied());
    }
    let merged =
        trees.into_iter().filter_map(|mut tree| tree.take("storage")).reduce(|mut earlier, later| {
            earlier.merge(later);
            earlier
        });
    let Some(storage) = merged else { return Ok(Storage::default()) };
    let (mut root, mut report) = (storage.derive_map(), Report::default());
    root.set(&["servers"], storage.derive_map());
    root.set(&["storage"], storage);
    check::config(&mut root, Purpose::Load, environment, &mut report);
    rules::check(&mut root, &mut report);
    let config = (report.errors() == 0).then(|| deserialize::<Config>(&root, &mut report)).flatten();
    config.map(|config| config.storage).ok_or_else(|| report.tidied())
}

fn build(
    environment: &Environment,
    inputs: &Inputs,
    check_policy: &dyn Fn(&Policy) -> Vec<Diagnostic>,
    report: &mut Report,
) -> Option<Config> {
    if inputs.files.is_empty() && inputs.documents.is_empty() && inputs.group.is_none() {
        report.push(Diagnostic::new(
            Severity::Error,
            "no configuration file",
            Some("name one with `--config`"),
        ));
    }
    let import::Imported { trees, has_vmcp, is_complete } = import::files(inputs, environment, report);
    let authz = inputs.authz_file.as_ref().and_then(|path| import::authz_file(path, environment, report));
    let webhooks = import::webhook_files(&inputs.webhook_files, environment, report);
    let mut root = trees.into_iter().reduce(|mut earlier, later| {
        overlay::warn_of_surprises(&earlier, &later, report);
        earlier.merge(later);
        earlier
    })?;
    if let Some(policy) = authz {
        add_authz_policy(&mut root, policy, report);
    }
    add_hooks(&mut root, webhooks);
    import::add_forwarded_headers(&mut root, environment, report);
    import::add_session_storage(&mut root, environment, report);
    import::lay_around(&mut root, has_vmcp, &inputs.observability, environment, report);
    if !is_complete && !root.has("servers") {
        root.set(&["servers"], root.derive(Value::Faulty));
    }

    rules::hoist_filter_servers(&mut root);
    lookup::add_entries(&mut root, environment, report);
    check::config(&mut root, Purpose::Load, environment, report);
    let listen = listen(&root, inputs, report);
    // A file that could not be read may hold the very keys that these rules would miss.
    if is_complete {
        rules::check(&mut root, report);
        rules::check_exposure(&root, &listen, inputs.host.is_some(), report);
    }
    for (_, server) in root.get_mut("servers").into_iter().flat_map(Node::entries_mut) {
        rules::add_to_env(server, environment, report);
    }

    let mut take_policy = |scope: &mut Node| {
        let policy = rules::policy::build(scope.take("policy")?, environment, report)?;
        for diagnostic in check_policy(&policy) {
            report.push(diagnostic);
        }
        Some(policy)
    };
    let policy = take_policy(&mut root);
    let gateways = root.get_mut("gateways").into_iter().flat_map(Node::entries_mut);
    let gateway_policies: Vec<_> = gateways.map(|(_, gateway)| take_policy(gateway)).collect();
    if report.errors() > 0 {
        return None;
    }

    let mut config = Config { listen, policy, ..deserialize(&root, report)? };
    for (gateway, policy) in config.gateways.values_mut().zip(gateway_policies) {
        gateway.policy = policy;
    }
    if config.storage.redis_url().is_some() {
        config.storage.replica_set = config.name.clone();
    }
    for server in config.servers.values_mut() {
        server.expanded = environment
            .expanded_in(server.args.iter().map(String::as_str).chain(server.url.as_ref().map(Url::as_str)));
        let given = server.env.values().chain(server.headers.values()).chain(server.build.env.values());
        server.expanded.extend(environment.secrets_in(given));
    }
    Some(config)
}

/// Two policies cannot be merged without changing what one of them means, so neither gives way.
fn add_authz_policy(root: &mut Node, policy: Node, report: &mut Report) {
    let scopes = root.entries_at(&["gateways"]).map(|(_, gateway)| gateway).chain([&*root]);
    for own in scopes.filter_map(|scope| scope.get("policy")) {
        let message = format!("`--authz-config` gives a policy, and so does `{}`", own.key_name());
        let help = "keep one of the two; `tollhouse convert` prints the other file's rules, to add here";
        report.error(own.place(), message, help);
    }
    if !root.has("policy") {
        root.set(&["policy"], policy);
    }
}

fn add_hooks(root: &mut Node, hooks: Vec<Node>) {
    match root.get_mut("hooks").map(|own| &mut own.value) {
        Some(Value::List(own)) => own.extend(hooks),
        None if !hooks.is_empty() => root.set(&["hooks"], hooks[0].derive(Value::List(hooks.clone()))),
        // Anything else there is a fault.
        _ => {}
    }
}

fn listen(root: &Node, inputs: &Inputs, report: &mut Report) -> Listen {
    let mut listen = root.get("listen").and_then(Node::text).and_then(Listen::parse).unwrap_or_default();
    listen.port = inputs.port.unwrap_or(listen.port);
    if let Some(host) = &inputs.host {
        if let Some(host) = Listen::parse_host(host) {
            listen.host = host;
        } else {
            let help = "write it like `127.0.0.1`, and give the port with `--port`";
            report.push(Diagnostic::new(
                Severity::Error,
                &format!("`--host {host}` is not a host"),
                Some(help),
            ));
        }
    }
    listen
}

/// Builds part of the model from a checked tree.
pub(crate) fn deserialize<T: DeserializeOwned>(node: &Node, report: &mut Report) -> Option<T> {
    let parsed = serde_json::from_str(&emit::json(node));
    // Checking leaves serde nothing to refuse but a claim too large for a float. Its own message
    // could quote a value, so it is not passed on.
    let refuse = |_| report.error(node.place(), "a value here is out of range", "quote very large numbers");
    parsed.map_err(refuse).ok()
}
