//! The plan for an image or a package.

use serde_json::{Value, json};
use tollhouse_config::{Paths, is_image};
use url::Url;

use super::inputs::{Carrier, Form};
use super::launcher::{self, Arguments};
use super::{Plan, Profile, Target, Unrunnable, Way, Wishes, transport_of};
use crate::Entry;
use crate::format::{extension_of, items, text};

const MOST_PLACEHOLDERS: usize = 8;

pub(super) fn plan(
    entry: &Entry,
    server: &Value,
    way: Way,
    package: &Value,
    wishes: &Wishes,
) -> Result<Plan, Unrunnable> {
    let (mut form, extension) = (Form::new(wishes), extension_of(server, text(&package["identifier"])));
    let arguments = Arguments::of(package, way, &mut form);
    let image = match (way, arguments.image) {
        (_, Some(named)) => image_of(&json!({"identifier": named}))?,
        (Way::Oci, None) => image_of(package)?,
        _ => requirement_of(way, package)?,
    };
    if package.get("fileSha256").is_some() {
        form.notes.push(
            "its `fileSha256` is not checked; the installer checks the hash that its index gives".to_owned(),
        );
    }
    let launch = launcher::read(&arguments.of_launcher, way, &mut form)?;
    let mut env = form.settings(&package["environmentVariables"], Carrier::Variable)?;
    env.extend(launch.env);
    let (mut args, mut known) = (
        Vec::new(),
        env.iter().filter(|set| !set.is_secret).map(|set| (set.name.clone(), set.value.clone())).collect(),
    );
    for argument in arguments.of_server.iter().filter(|_| !wishes.has_args) {
        add_words(argument, &mut form, &mut args, &mut known)?;
    }
    if args.is_empty() && !wishes.has_args {
        args.extend(items(&extension["args"]).iter().filter_map(Value::as_str).map(str::to_owned));
    }
    let transport = transport_of(&package["transport"])?;
    let (mut port, mut path, mut headers) = (None, None, Vec::new());
    if transport != "stdio" {
        (port, path) = place_of(package["transport"]["url"].as_str().unwrap_or_default(), &known);
        headers = form.settings(&package["transport"]["headers"], Carrier::Header)?;
    }
    let profile = (!wishes.has_profile)
        .then(|| Profile::of(entry, extension, launch.mounts, &mut form.notes))
        .transpose()?;
    let target = Target::Hosted { image, index: index_of(way, package)?, port, path };
    Ok(Plan {
        way,
        target,
        transport,
        args,
        env,
        headers,
        profile,
        questions: form.questions,
        notes: form.notes,
    })
}

/// `known` gets the values that a transport's URL may name.
fn add_words(
    argument: &Value,
    form: &mut Form,
    args: &mut Vec<String>,
    known: &mut Vec<(String, String)>,
) -> Result<(), Unrunnable> {
    let (flag, hint) =
        (text(&argument["name"]).filter(|_| argument["type"] != "positional"), text(&argument["valueHint"]));
    let name = flag.or(hint).unwrap_or("argument");
    let takes_value =
        ["value", "default", "valueHint", "format", "choices", "placeholder", "description", "isSecret"]
            .iter()
            .any(|key| !argument[key].is_null());
    if argument["isBare"] == true || !takes_value {
        args.extend(flag.map(str::to_owned));
        return Ok(());
    }
    let first = form.questions.len();
    let filled = form.fill(argument, name)?;
    if filled.is_secret {
        let is_needed =
            form.questions.drain(first..).any(|question| question.is_missing) || !filled.values.is_empty();
        let why = format!(
            "it takes a secret in the argument `{name}`, which every user of this machine could read"
        );
        if is_needed {
            return Err(Unrunnable::Other(format!("{why}; to accept that, give all its arguments yourself")));
        }
        form.notes.push(format!("{why}, so that is left out"));
    }
    for value in filled.values {
        known.extend(
            [name, name.trim_start_matches('-'), hint.unwrap_or(name)]
                .map(|name| (name.to_owned(), value.clone())),
        );
        match flag {
            Some(flag) if flag.ends_with('=') => args.push(format!("{flag}{value}")),
            _ => args.extend(flag.map(str::to_owned).into_iter().chain([value])),
        }
    }
    Ok(())
}

/// Its host is ignored: the server is reached where it runs.
fn place_of(template: &str, known: &[(String, String)]) -> (Option<u16>, Option<String>) {
    // In one pass, since a value may look like a template too.
    let mut parts = template.split('{').take(MOST_PLACEHOLDERS);
    let mut url = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let filled = part
            .split_once('}')
            .and_then(|(name, rest)| Some([&known.iter().find(|(own, _)| own == name)?.1, rest]));
        url.extend(filled.unwrap_or(["{", part]));
    }
    let rest = url.split_once("://").map_or("", |(_, rest)| rest);
    let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let port = authority.rsplit_once(':').and_then(|(_, port)| port.parse().ok()).filter(|port| *port != 0);
    (port, Some(path.to_owned()).filter(|path| path != "/" && Paths::is_plain(path) && !path.contains('{')))
}

fn image_of(package: &Value) -> Result<String, Unrunnable> {
    let identifier = package["identifier"].as_str().unwrap_or_default();
    let (first, last) = (
        identifier.split_once('/').map_or("", |(first, _)| first),
        identifier.rsplit('/').next().unwrap_or_default(),
    );
    let host =
        text(&package["registryBaseUrl"]).filter(|_| !first.contains(['.', ':']) && first != "localhost");
    let host = host.map(|base| {
        format!("{}/", base.split_once("://").map_or(base, |(_, rest)| rest).trim_end_matches('/'))
    });
    let version = match text(&package["version"]) {
        Some(digest) if digest.starts_with("sha256:") && !last.contains('@') => format!("@{digest}"),
        Some(tag) if !last.contains([':', '@']) => format!(":{tag}"),
        _ => String::new(),
    };
    let image = format!("{}{identifier}{version}", host.unwrap_or_default());
    let repository =
        &identifier[first.len()..identifier.len() - last.find([':', '@']).map_or(0, |end| last.len() - end)];
    let is_usable = is_image(&image) && is_image(identifier) && !repository.contains(char::is_uppercase);
    if is_usable { Ok(image) } else { Err(Unrunnable::BadName(image, "oci")) }
}

/// Installers also take paths, URLs and repositories, none of which gets through.
fn requirement_of(way: Way, package: &Value) -> Result<String, Unrunnable> {
    let (name, version) = (package["identifier"].as_str().unwrap_or_default(), text(&package["version"]));
    let (scheme, is_name) = match (
        way,
        name.strip_prefix('@').and_then(|name| name.split_once('/')),
        name.strip_suffix(']').and_then(|name| name.split_once('[')),
    ) {
        (Way::Npm, Some((scope, name)), _) => ("npx", is_word(scope, "._-") && is_word(name, "._-")),
        (Way::Npm, ..) => ("npx", is_word(name, "._-")),
        (Way::Pypi, _, Some((name, extras))) => ("uvx", is_word(name, "._-") && is_word(extras, "._-,")),
        (Way::Pypi, ..) => ("uvx", is_word(name, "._-")),
        _ => ("dnx", is_word(name, "._-")),
    };
    let spec = version.map_or(name.to_owned(), |version| format!("{name}@{version}"));
    if is_name && version.is_none_or(|version| is_word(version, "._-+!")) {
        Ok(format!("{scheme}://{spec}"))
    } else {
        Err(Unrunnable::BadName(spec, way.as_str()))
    }
}

/// The public one is left to the user's own settings, which may name a mirror.
fn index_of(way: Way, package: &Value) -> Result<Option<Url>, Unrunnable> {
    let Some(given) = text(&package["registryBaseUrl"]).filter(|_| way != Way::Oci) else { return Ok(None) };
    // Installers split their settings at these.
    let is_plain = |url: &Url| {
        matches!(url.scheme(), "http" | "https")
            && url.as_str().chars().all(|c| c.is_ascii_alphanumeric() || ":/._-~%".contains(c))
    };
    let mut url = Url::parse(given)
        .ok()
        .filter(is_plain)
        .ok_or_else(|| Unrunnable::Other("its `registryBaseUrl` is no plain http or https URL".to_owned()))?;
    let labels: Vec<_> = url.host_str().unwrap_or_default().rsplit('.').take(2).collect();
    if matches!(labels[..], ["org", "npmjs" | "pypi" | "nuget"] | ["com", "npmjs"]) {
        return Ok(None);
    }
    if way == Way::Pypi && url.path() == "/" {
        url.set_path("/simple");
    }
    Ok(Some(url))
}

pub(super) fn is_word(text: &str, punctuation: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || punctuation.contains(c))
}
