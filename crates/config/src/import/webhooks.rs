//! ToolHive's `--webhook-config` files. Messages that ToolHive also gives use its words.

use std::path::{Path, PathBuf};
use std::time::Duration;

use url::Url;

use super::vmcp::drop_nulls;
use super::warn_ignored;
use crate::tree::{Node, Value};
use crate::{Diagnostic, Environment, Report, Severity, decode, parse, parse_duration, suggest};

/// In the order in which their hooks run.
const LISTS: [&str; 2] = ["mutating", "validating"];
const KEYS: [&str; 6] = ["name", "url", "failure_policy", "timeout", "hmac_secret_ref", "tls_config"];
const FILES: [(&str, &str); 3] =
    [("ca_bundle_path", "ca_file"), ("client_cert_path", "cert_file"), ("client_key_path", "key_file")];
const SKIP_VERIFY: &str = "insecure_skip_verify";

/// Where it is, ToolHive's words for it, and a remedy.
struct Fault<'a>(&'a Node, String, &'static str);

pub(super) fn recognises(root: &Node) -> bool {
    !root.has("servers") && LISTS.iter().any(|list| root.has(list))
}

/// The entries of `hooks` that the files stand for.
pub(crate) fn of_files(paths: &[PathBuf], environment: &Environment, report: &mut Report) -> Vec<Node> {
    let files = paths.iter().filter_map(|path| read(path, environment, report)).collect();
    lower(files, environment, report)
}

pub(super) fn lower(mut files: Vec<Node>, environment: &Environment, report: &mut Report) -> Vec<Node> {
    for file in &mut files {
        file.make_literal();
        drop_nulls(file);
        settle_keys(file, &LISTS, report);
    }
    let mut hooks: Vec<Node> = Vec::new();
    for list in LISTS {
        for (index, mut entry) in merged(&files, list, report).into_iter().enumerate() {
            let name = entry.get("name").map_or("", Node::written).to_owned();
            entry.get("name").inspect(|name| name.span.reveal());
            entry.get_mut("tls_config").into_iter().for_each(|tls| {
                settle_keys(tls, &[FILES[0].0, FILES[1].0, FILES[2].0, SKIP_VERIFY], report);
            });
            match hook(&entry, environment) {
                Ok(mut hook) => {
                    hook.set(&["type"], entry.derive_text(format!("toolhive_{list}")));
                    // ToolHive keeps the two lists apart, so a name may be in both.
                    if hooks
                        .iter()
                        .any(|other| other.get("name").is_some_and(|other| other.written() == name))
                    {
                        hook.set(&["name"], entry.derive_text(format!("{name} ({list})")));
                    }
                    hooks.push(hook);
                }
                Err(Fault(node, cause, help)) => {
                    report.error(node.place(), format!("{list} webhook[{index}] {name:?}: {cause}"), help);
                }
            }
        }
    }
    hooks
}

fn read(path: &Path, environment: &Environment, report: &mut Report) -> Option<Node> {
    let name = path.to_string_lossy();
    let refuse = |message: String, help: &str| Diagnostic::new(Severity::Error, &message, Some(help));
    let file = decode::read(&name, &environment.resolve(environment.current_dir(), path), environment)
        .map_err(|cause| report.push(refuse(format!("webhook config file not found: {name}"), &cause)))
        .ok()?;
    match parse::documents(&file, report).as_deref() {
        Some([] | [Node { value: Value::Null, .. }]) => None,
        Some([root])
            if root.is_blank() || root.entries().any(|(key, _)| LISTS.contains(&&*key.to_lowercase())) =>
        {
            Some(root.clone())
        }
        // ToolHive would ignore it, and run without the hooks that were meant.
        Some([root]) if root.map().is_some() => {
            let message = "this webhook file has neither `validating` nor `mutating`";
            report.error(&root.span, message, "put each hook in one of those two lists");
            None
        }
        _ => {
            let is_json = path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json"));
            let message =
                format!("failed to parse webhook config {name} as {}", if is_json { "JSON" } else { "YAML" });
            report
                .push(refuse(message, "it must be one mapping, with the lists `validating` and `mutating`"));
            None
        }
    }
}

/// ToolHive ignores unknown keys, and in JSON their case too.
fn settle_keys(node: &mut Node, known: &[&str], report: &mut Report) {
    let Some(map) = node.map_mut() else { return };
    for (key, value) in std::mem::take(map) {
        let lower = key.to_ascii_lowercase();
        if known.contains(&&*lower) {
            crate::tree::insert_once(map, lower, value, report);
        } else {
            warn_ignored(&value, &suggest::help(&key, known.iter().copied()), report);
        }
    }
}

/// A name that comes again replaces the whole of the earlier entry, in its place.
fn merged(files: &[Node], list: &str, report: &mut Report) -> Vec<Node> {
    let mut entries: Vec<Node> = Vec::new();
    for given in files.iter().filter_map(|file| file.get(list)) {
        if !given.is_list() {
            report.error(
                given.place(),
                format!("`{list}` must be a list"),
                "write one `- name: …` for each hook",
            );
        }
        for mut entry in given.items().iter().cloned() {
            settle_keys(&mut entry, &KEYS, report);
            let name = setting(&entry, "name").map(Node::written);
            match entries
                .iter()
                .position(|other| name.is_some() && other.get("name").map(Node::written) == name)
            {
                Some(earlier) => entries[earlier] = entry,
                None => entries.push(entry),
            }
        }
    }
    entries
}

fn hook<'a>(entry: &'a Node, environment: &Environment) -> Result<Node, Fault<'a>> {
    let require =
        |key, cause: &str| setting(entry, key).ok_or_else(|| Fault(entry, cause.to_owned(), "add it"));
    let mut hook = entry.derive_map();
    hook.set(&["name"], require("name", "webhook name is required")?.clone());
    let url = require("url", "webhook URL is required")?;
    url.span.reveal_url();
    let parsed = Url::parse(url.written()).map_err(|_| {
        Fault(url, "webhook URL is invalid".into(), "write it like `https://hooks.example.com/check`")
    })?;
    let skip = entry.at(&["tls_config", SKIP_VERIFY]).filter(|skip| skip.boolean() != Some(false));
    if parsed.scheme() != "https" && skip.is_none() {
        let help = "for development, `tls_config.insecure_skip_verify` allows plain HTTP";
        return Err(Fault(url, "webhook URL must use HTTPS".into(), help));
    }
    hook.set(&["url"], url.clone());
    if let Some(skip) = skip {
        hook.set(&["allow_http"], skip.clone());
        hook.set(&[SKIP_VERIFY], skip.clone());
    }
    let policy = entry.get("failure_policy");
    let on_failure = match policy.inspect(|policy| policy.span.reveal()).map_or("", Node::written) {
        "fail" => "deny",
        "ignore" => "allow",
        other => {
            let cause = format!(r#"webhook failure_policy must be "fail" or "ignore", got {other:?}"#);
            return Err(Fault(
                policy.unwrap_or(entry),
                cause,
                "`fail` refuses a call when the hook cannot answer",
            ));
        }
    };
    hook.set(&["on_failure"], entry.derive_text(on_failure));
    if let Some(timeout) = entry.get("timeout").map(timeout).transpose()?.flatten() {
        hook.set(&["timeout"], timeout);
    }
    if let Some(tls) = entry.get("tls_config") {
        add_files(tls, &mut hook, environment)?;
    }
    if let Some(reference) = setting(entry, "hmac_secret_ref") {
        add_secret(reference, &mut hook, environment)?;
    }
    Ok(hook)
}

/// Nothing, for the default.
fn timeout(given: &Node) -> Result<Option<Node>, Fault<'_>> {
    const HELP: &str = "write it like `5s`";
    given.span.reveal();
    let text = given.written();
    let length = text.parse().map(Duration::from_nanos).ok().or_else(|| parse_duration(text));
    match length {
        Some(Duration::ZERO) => Ok(None),
        Some(length) if length > Duration::from_secs(30) => {
            let (minutes, seconds) = (length.as_secs() / 60, length.as_secs_f64() % 60.0);
            let minutes = if minutes > 0 { format!("{minutes}m") } else { String::new() };
            Err(Fault(given, format!("webhook timeout {minutes}{seconds}s exceeds maximum 30s"), HELP))
        }
        Some(length) if length >= Duration::from_secs(1) => {
            Ok(Some(given.derive_text(format!("{}s", length.as_secs_f64()))))
        }
        _ => Err(Fault(given, "webhook timeout must be between 1s and 30s".into(), HELP)),
    }
}

fn add_files<'a>(tls: &'a Node, hook: &mut Node, environment: &Environment) -> Result<(), Fault<'a>> {
    if tls.map().is_none() {
        return Err(Fault(
            tls,
            "tls_config must be a mapping".into(),
            "write `tls_config: {ca_bundle_path: …}`",
        ));
    }
    if setting(tls, FILES[1].0).is_some() != setting(tls, FILES[2].0).is_some() {
        let cause = "webhook TLS config: both client_cert_path and client_key_path must be provided for mTLS";
        return Err(Fault(tls, cause.into(), "add the other"));
    }
    for (theirs, ours) in FILES {
        let Some(given) = setting(tls, theirs) else { continue };
        given.span.reveal();
        // ToolHive starts from the current folder, and our own files from theirs.
        let found = [environment.current_dir(), given.span.source.folder()]
            .map(|folder| environment.resolve(folder, given.written()))
            .into_iter()
            .find(|path| path.is_file());
        let missing = || format!("webhook TLS config: {theirs} {:?} not found", given.written());
        let path = found.ok_or_else(|| Fault(given, missing(), "name a PEM file"))?;
        hook.set(&[ours], given.derive_text(path.to_string_lossy()));
    }
    Ok(())
}

fn add_secret<'a>(reference: &'a Node, hook: &mut Node, environment: &Environment) -> Result<(), Fault<'a>> {
    const HELP: &str = "give the absolute path of a file, or the name of a secret or a variable";
    // It is never quoted, in case someone has written the secret itself.
    let unresolved = || Fault(reference, "hmac_secret_ref names no secret, or an empty one".into(), HELP);
    let name = reference.written();
    if Path::new(name).is_absolute() {
        std::fs::metadata(name)
            .ok()
            .filter(|file| file.is_file() && file.len() > 0)
            .ok_or_else(unresolved)?;
        hook.set(&["secret_file"], reference.clone());
        return Ok(());
    }
    let is_set = |variable: &String| environment.variable(variable).is_some_and(|value| !value.is_empty());
    let variable = [name.to_owned(), format!("TOOLHIVE_SECRET_{name}")].into_iter().find(is_set);
    let stored =
        || environment.secret(name).ok().filter(|_| !name.contains('}')).map(|_| format!("secret:{name}"));
    hook.set(
        &["secret"],
        reference.derive_template(format!("${{{}}}", variable.or_else(stored).ok_or_else(unresolved)?)),
    );
    Ok(())
}

/// ToolHive reads an empty string as unset.
fn setting<'a>(entry: &'a Node, key: &str) -> Option<&'a Node> {
    entry.get(key).filter(|node| node.text() != Some(""))
}
