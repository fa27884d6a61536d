//! The earlier spellings of server.json.

use serde_json::{Map, Value, json};

use super::{OFFICIAL, SERVER_SCHEMA, items_mut};

const RENAMED: [(&str, &str); 12] = [
    ("registry_type", "registryType"),
    ("registry_base_url", "registryBaseUrl"),
    ("file_sha256", "fileSha256"),
    ("runtime_hint", "runtimeHint"),
    ("runtime_arguments", "runtimeArguments"),
    ("package_arguments", "packageArguments"),
    ("environment_variables", "environmentVariables"),
    ("is_required", "isRequired"),
    ("is_secret", "isSecret"),
    ("value_hint", "valueHint"),
    ("is_repeated", "isRepeated"),
    ("website_url", "websiteUrl"),
];

/// Go writes these as null when they are unset.
const NULLABLE: [&str; 13] = [
    "packages",
    "remotes",
    "repository",
    "icons",
    "_meta",
    "title",
    "runtimeArguments",
    "packageArguments",
    "environmentVariables",
    "headers",
    "variables",
    "choices",
    "version",
];

/// Also takes out what a registry has noted in it, and gives that in today's spelling.
pub(super) fn respell(server: &mut Value) -> Value {
    let Some(members) = server.as_object_mut() else { return Value::Null };
    let mut is_older = rename(members, &RENAMED);
    let noted = members.get_mut("_meta").and_then(|meta| meta.as_object_mut()?.shift_remove(OFFICIAL));
    let mut noted = noted.and_then(|noted| noted.as_object().cloned()).unwrap_or_default();
    noted.extend(members.shift_remove("status").map(|status| ("status".to_owned(), status)));
    if !members.contains_key("version") && members.get("version_detail").is_some_and(Value::is_object) {
        rename(members, &[("version_detail", "version")]);
        let mut detail = members["version"].take().as_object().cloned().unwrap_or_default();
        members["version"] = detail.shift_remove("version").unwrap_or_default();
        noted.extend(detail);
        is_older = true;
    }
    let times = [
        ("release_date", "publishedAt"),
        ("published_at", "publishedAt"),
        ("updated_at", "updatedAt"),
        ("is_latest", "isLatest"),
    ];
    rename(&mut noted, &times);
    // The official registry writes an unset repository with empty members.
    members.retain(|key, value| {
        key != "repository" || value["url"].as_str().map_or(*value != json!({}), |url| !url.is_empty())
    });
    for package in items_mut(server, "packages") {
        is_older |= respell_package(package);
    }
    items_mut(server, "remotes").for_each(respell_transport);
    if let Some(schema) = server.get_mut("$schema").filter(|_| is_older) {
        *schema = SERVER_SCHEMA.into();
    }
    noted.into()
}

/// Whether it had an older spelling.
fn respell_package(package: &mut Value) -> bool {
    let Some(members) = package.as_object_mut() else { return false };
    let mut is_older = rename(members, &RENAMED) | rename(members, &[("registry_name", "registryType")]);
    is_older |= rename(members, &[("name", "identifier")]);
    members.retain(|key, value| {
        value != "" || !["version", "registryBaseUrl", "fileSha256", "runtimeHint"].contains(&&**key)
    });
    if members.get("registryType").is_some_and(|kind| kind == "docker") {
        members["registryType"] = "oci".into();
    }
    respell_transport(members.entry("transport").or_insert_with(|| json!({"type": "stdio"})));
    for key in ["runtimeArguments", "packageArguments", "environmentVariables"] {
        items_mut(package, key).for_each(respell_input);
    }
    is_older
}

fn respell_transport(transport: &mut Value) {
    let Some(members) = transport.as_object_mut() else { return };
    rename(members, &[("transport_type", "type")]);
    if members.get("type").is_some_and(|kind| kind == "streamable") {
        members["type"] = "streamable-http".into();
    }
    if let Some(url) = members
        .get("url")
        .and_then(Value::as_str)
        .filter(|_| members.get("type").is_none_or(|kind| kind == ""))
    {
        members
            .insert("type".to_owned(), if url.ends_with("/sse") { "sse" } else { "streamable-http" }.into());
    }
    items_mut(transport, "headers").for_each(respell_input);
    respell_variables(transport);
}

fn respell_input(input: &mut Value) {
    let Some(members) = input.as_object_mut() else { return };
    rename(members, &RENAMED);
    members.retain(|key, value| !value.is_null() || !["value", "default"].contains(&&**key));
    for (_, value) in members.iter_mut().filter(|(key, _)| ["value", "default"].contains(&key.as_str())) {
        if value.is_number() || value.is_boolean() {
            *value = value.to_string().into();
        }
    }
    respell_variables(input);
}

fn respell_variables(holder: &mut Value) {
    let variables = holder.get_mut("variables").and_then(Value::as_object_mut);
    variables.into_iter().flat_map(Map::values_mut).for_each(respell_input);
}

/// Keeps the order, and drops what is null for being unset. Tells whether any name was an old one.
fn rename(members: &mut Map<String, Value>, names: &[(&str, &str)]) -> bool {
    let mut is_renamed = false;
    for (old, new) in names {
        if let Some(index) = members.keys().position(|key| key == old).filter(|_| !members.contains_key(*new))
        {
            let value = members.shift_remove(*old).unwrap_or_default();
            members.shift_insert(index, (*new).to_owned(), value);
            is_renamed = true;
        }
    }
    members.retain(|key, value| !value.is_null() || !NULLABLE.contains(&&**key));
    is_renamed
}
