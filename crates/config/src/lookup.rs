//! Servers that name an entry of a registry. The entry's text is never expanded.

use indexmap::IndexMap;
use serde_json::{Value as Json, json};

use crate::check::{self, Purpose};
use crate::registry::{Registry, Source, View};
use crate::tree::{Node, Value};
use crate::{Config, Environment, Report, Runtime, Secret, Storage, expand, import, load, rules};

/// What the configuration says of a server that has `registry`.
pub struct Wanted<'a> {
    pub name: String,
    pub source: Option<String>,
    pub inputs: IndexMap<String, Secret>,
    /// Those of them that came from the secret store.
    pub secret_inputs: Vec<String>,
    /// The keys that it sets itself, such as `env` and `env.NAME`.
    pub keys: Vec<String>,
    pub runtime: Runtime,
    pub registry: &'a Registry,
    pub storage: &'a Storage,
}

pub(crate) fn add_entries(root: &mut Node, environment: &Environment, report: &mut Report) {
    let is_wanted = |server: &Node| {
        let enabled = server.get("enabled").cloned().and_then(|mut enabled| {
            expand::expand(&mut enabled, environment, &mut Report::default());
            enabled.boolean()
        });
        server.has("registry") && enabled != Some(false)
    };
    if !root.entries_at(&["servers"]).any(|(_, server)| is_wanted(server)) {
        return;
    }
    // Their faults are reported when the whole is checked.
    let mut settings = root.derive_map();
    for key in ["registry", "storage"] {
        root.get(key).inspect(|node| settings.set(&[key], (*node).clone()));
    }
    let Some(Config { registry, storage, .. }) = checked(settings, environment, &mut Report::default())
    else {
        return;
    };
    let registry = registry.unwrap_or_default();
    for (_, server) in root
        .get_mut("servers")
        .into_iter()
        .flat_map(Node::entries_mut)
        .filter(|(_, server)| is_wanted(server))
    {
        let Some((named, wanted)) =
            server.get("registry").zip(wanted_by(server, &registry, &storage, environment))
        else {
            continue;
        };
        if let Some(kind) = server.get("command").or(server.get("image")) {
            report.error(
                kind.place(),
                format!("a server cannot have both `registry` and `{}`", kind.key_name()),
                "keep one of the two",
            );
            continue;
        }
        match environment.entry(&wanted) {
            Ok((settings, notes)) => {
                for note in notes {
                    report.warning(&named.span, note, "`tollhouse registry info` shows the entry");
                }
                let mut whole = derived(named, &settings);
                whole.merge(server.clone());
                server.value = whole.value;
            }
            Err((message, help)) => report.error(&named.span, message, help),
        }
    }
}

/// A source that the registry's API was sent. Its text is never expanded, and the error is for its sender.
pub fn read_source(name: &str, mut settings: Json) -> Result<Source, String> {
    settings.as_object_mut().ok_or("the body must be an object")?.insert("name".to_owned(), name.into());
    read_registry(&json!({"sources": [settings]}))?.sources.pop().ok_or_else(String::new)
}

/// The same for a registry. Whether its sources exist is not checked.
pub fn read_view(name: &str, mut settings: Json) -> Result<View, String> {
    settings.as_object_mut().ok_or("the body must be an object")?.insert("name".to_owned(), name.into());
    let mut names: Vec<_> =
        settings["sources"].as_array().into_iter().flatten().filter_map(Json::as_str).collect();
    names.sort_unstable();
    names.dedup();
    let sources: Vec<_> = names.iter().map(|name| json!({"name": name, "file": {"data": ""}})).collect();
    read_registry(&json!({"sources": sources, "registries": [settings]}))?
        .registries
        .pop()
        .ok_or_else(String::new)
}

fn read_registry(settings: &Json) -> Result<Registry, String> {
    let (environment, mut report) = (Environment::new("/".as_ref(), []), Report::default());
    let root = import::made_up("the body", &json!({"registry": settings}), &environment, &mut report);
    let root = root.map(|mut root| {
        import::drop_nulls(&mut root);
        import::lower(root, &environment, &mut report)
    });
    root.and_then(|root| checked(root, &environment, &mut report)?.registry).ok_or_else(|| {
        let errors = report.iter().filter(|fault| fault.severity() == crate::Severity::Error).take(5);
        let sentences: Vec<_> = errors
            .map(|fault| format!("{}; {}", fault.message(), fault.help().unwrap_or_default()))
            .collect();
        if sentences.is_empty() { "the body is nested too deeply".to_owned() } else { sentences.join(". ") }
    })
}

fn checked(mut root: Node, environment: &Environment, report: &mut Report) -> Option<Config> {
    if !root.has("servers") {
        root.set(&["servers"], root.derive_map());
    }
    check::config(&mut root, Purpose::Load, environment, report);
    rules::check(&mut root, report);
    (report.errors() == 0).then(|| load::deserialize(&root, report)).flatten()
}

fn wanted_by<'a>(
    server: &Node,
    registry: &'a Registry,
    storage: &'a Storage,
    environment: &Environment,
) -> Option<Wanted<'a>> {
    let mut own = server.derive_map();
    for key in ["registry", "source", "inputs", "runtime"] {
        server.get(key).inspect(|node| own.set(&["servers", "own", key], (*node).clone()));
    }
    let mut faults = Report::default();
    check::config(&mut own, Purpose::Load, environment, &mut faults);
    let (_, own) =
        load::deserialize::<Config>(&own, &mut faults).filter(|_| faults.errors() == 0)?.servers.pop()?;
    let mut filled = server.clone();
    filled.get_mut("env_file").into_iter().for_each(|file| {
        expand::expand(file, environment, &mut faults);
        file.set_text(
            environment
                .resolve(file.span.source.folder(), file.text().unwrap_or_default())
                .to_string_lossy()
                .into(),
        );
    });
    rules::add_to_env(&mut filled, environment, &mut faults);
    Some(Wanted {
        name: own.registry?,
        source: own.source,
        secret_inputs: own
            .inputs
            .iter()
            .filter(|(_, value)| !environment.secrets_in([*value].into_iter()).is_empty())
            .map(|(name, _)| name.clone())
            .collect(),
        inputs: own.inputs,
        keys: filled
            .entries()
            .flat_map(|(key, node)| {
                node.entries().map(move |(inner, _)| format!("{key}.{inner}")).chain([key.clone()])
            })
            .collect(),
        runtime: own.runtime,
        registry,
        storage,
    })
}

/// Faults in it point at `origin`.
fn derived(origin: &Node, value: &Json) -> Node {
    match value {
        Json::Array(items) => {
            origin.derive(Value::List(items.iter().map(|item| derived(origin, item)).collect()))
        }
        Json::Object(members) => {
            let set = members.iter().filter(|(_, value)| !value.is_null());
            origin.derive(Value::Map(set.map(|(key, value)| (key.clone(), derived(origin, value))).collect()))
        }
        Json::String(text) => origin.derive_text(text),
        other => origin.derive_text(other.to_string()),
    }
}
