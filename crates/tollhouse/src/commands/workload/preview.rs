//! `run --dry-run`.

use std::fmt::Write;

use anyhow::Result;
use serde_json::{Map, Value, json};
use tollhouse_registry::ProfileOrigin;
use tollhouse_workloads::RunConfig;

use super::entry::Chosen;
use crate::cli::Format;
use crate::terminal::{self, one_line};

/// Of variables and headers, only the values that an entry gives and that are no secrets are shown.
pub(super) fn print(config: &RunConfig, chosen: Option<&Chosen>, format: Format) -> Result<()> {
    let (settings, plan) = (&config.0, chosen.map(|chosen| &chosen.plan));
    let shown = |all: &Value| -> Map<String, Value> {
        let open = |name: &str| {
            plan.and_then(|plan| {
                plan.env.iter().chain(&plan.headers).find(|set| set.name == name && !set.is_secret)
            })
        };
        let names = all.as_object().into_iter().flat_map(Map::keys);
        names.map(|name| (name.clone(), open(name).map_or("[hidden]", |set| &set.value).into())).collect()
    };
    let profile = match plan.and_then(|plan| plan.profile.as_ref()).map(|profile| profile.origin) {
        Some(ProfileOrigin::Entry) => json!("the entry's own"),
        Some(ProfileOrigin::Category(name)) => json!(name),
        Some(ProfileOrigin::Default) => json!("the default: no network and no files"),
        None => settings["permission_profile_name_or_path"].clone(),
    };
    let mut data = json!({
        "name": config.name(),
        "entry": chosen.map(|chosen| &chosen.found.entry.name),
        "version": chosen.map(|chosen| &chosen.found.entry.version),
        "source": chosen.map(|chosen| chosen.found.source()),
        "verified": chosen.map(|chosen| chosen.found.is_verified(&chosen.found.entry.extension())),
        "type": plan.map(|plan| plan.way.as_str()),
        "target": chosen.map_or(config.package(), |chosen| chosen.target().to_owned()),
        "runtime": settings["runtime"],
        "transport": settings["transport"],
        "target_port": settings["target_port"],
        "args": settings["cmd_args"],
        "env": shown(&settings["env_vars"]),
        "headers": shown(&settings["header_forward"]["add_plaintext_headers"]),
        "secrets": settings["secrets"],
        "profile": profile,
        "permissions": settings["permission_profile"],
        "volumes": settings["volumes"],
        "publish": settings["publish"],
        "isolated": (config.text("remote_url").is_none()).then(|| settings["isolate_network"] == true),
        "elevated": chosen.map(|chosen| chosen.found.requests(&chosen.plan)),
        "agreed": chosen.map(|chosen| chosen.found.is_agreed(&chosen.plan)).transpose()?,
        "missing": plan.map(|plan| plan.missing().map(|question| &question.name).collect::<Vec<_>>()),
        "notes": plan.map(|plan| &plan.notes),
    });
    data.as_object_mut().into_iter().for_each(|members| members.retain(|_, value| !value.is_null()));
    let text = || {
        let mut text = String::new();
        for (key, value) in data.as_object().into_iter().flatten() {
            let lines = match value {
                Value::Array(items) if key != "args" => items.iter().map(plain).collect(),
                Value::Object(members) if key != "permissions" => {
                    members.iter().map(|(name, value)| format!("{name}={}", plain(value))).collect()
                }
                other => vec![plain(other)],
            };
            for (place, line) in lines.iter().enumerate() {
                let _ = writeln!(
                    text,
                    "{:<13}{}",
                    if place == 0 { format!("{key}:") } else { String::new() },
                    one_line(line)
                );
            }
        }
        text
    };
    Ok(terminal::print_listing(format, &data, text)?)
}

fn plain(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}
