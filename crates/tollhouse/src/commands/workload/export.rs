//! `export`.

use std::fs::OpenOptions;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use clap::{Args, ValueEnum};
use serde_json::{Value, json};
use tollhouse_config::{Package, to_yaml};
use tollhouse_workloads::{RunConfig, Store};

use super::flags::set_members;
use crate::terminal;

/// Each needs a resource of its own on Kubernetes.
const NOT_CARRIED: [&str; 9] = [
    "oidc_config",
    "tools_filter",
    "tools_override",
    "validating_webhooks",
    "mutating_webhooks",
    "token_exchange_config",
    "telemetry_config",
    "middleware_configs",
    "secrets",
];

#[derive(Args)]
pub(crate) struct Arguments {
    name: String,
    /// The file to write; `-` is stdout
    path: PathBuf,
    #[arg(long, value_enum, default_value = "json")]
    format: Layout,
}

#[derive(Clone, Copy, ValueEnum)]
enum Layout {
    /// A RunConfig
    Json,
    /// An MCPServer manifest
    K8s,
}

pub(super) fn run(store: &Store, arguments: &Arguments) -> Result<ExitCode> {
    let Arguments { name, path, format } = arguments;
    let config = store.get(name)?.config;
    let text = match format {
        Layout::Json => format!("{:#}\n", config.0),
        Layout::K8s => to_yaml(&manifest(&config)?),
    };
    if path == "-" {
        terminal::print(&text)?;
    } else {
        let folder = path.parent().map_or(Ok(()), std::fs::create_dir_all);
        let file = folder
            .and_then(|()| OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(path));
        file.and_then(|mut file| file.write_all(text.as_bytes()))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    if matches!(format, Layout::Json) {
        // The file names them, so they outlast the workload.
        store.update(name, |workload| workload.own_secrets.clear())?;
    }
    Ok(ExitCode::SUCCESS)
}

fn manifest(config: &RunConfig) -> Result<Value> {
    let (all, image) = (&config.0, config.text("image").unwrap_or_default());
    if config.remote().is_some() {
        bail!("a remote server is no MCPServer; export it as JSON, or write an MCPRemoteProxy");
    } else if Package::parse(image).is_some() {
        bail!(
            "Kubernetes needs an image; make one with `tollhouse build {image} --tag IMAGE`, push it, and run that"
        );
    }
    let (profile, cedar) = (&all["permission_profile"], &all["authz_config"]["cedar"]);
    let is_open =
        profile["network"].is_null() || profile["network"]["outbound"]["insecure_allow_all"] == true;
    let has_own_profile =
        !matches!(config.text("permission_profile_name_or_path"), None | Some("none" | "network"));
    let lost = (NOT_CARRIED.into_iter().filter(|key| !all[key].is_null()))
        .chain((cedar.is_null() && !all["authz_config"].is_null()).then_some("authz_config"))
        .chain(has_own_profile.then_some("permission_profile"));
    for key in lost {
        terminal::print_warning(&format!(
            "`{key}` is not in the manifest; it needs a resource of its own on Kubernetes"
        ));
    }
    let variables = all["env_vars"]
        .as_object()
        .into_iter()
        .flatten()
        .map(|(name, value)| json!({"name": name, "value": value}));
    let volumes = all["volumes"].as_array().into_iter().flatten().filter_map(Value::as_str).enumerate().map(|(index, volume)| {
        let parts: Vec<_> = volume.trim_end_matches(":ro").trim_end_matches(":rw").split(':').collect();
        json!({"name": format!("volume-{index}"), "hostPath": parts.first(), "mountPath": parts.last(), "readOnly": volume.ends_with(":ro")})
    });
    let inline = set_members(json!({"policies": cedar["policies"], "entitiesJson": cedar["entities_json"]}));
    let spec = set_members(json!({
        "image": image,
        "transport": config.transport(),
        "proxyMode": (config.transport() == "stdio").then(|| config.proxy_mode()),
        "proxyPort": config.port(),
        "mcpPort": all["target_port"],
        "args": all["cmd_args"],
        "env": variables.collect::<Value>(),
        "volumes": volumes.collect::<Value>(),
        "permissionProfile": {"type": "builtin", "name": if is_open { "network" } else { "none" }},
        "authzConfig": cedar.is_object().then(|| json!({"type": "inline", "inline": inline})),
        "audit": all["audit_config"].is_object().then(|| json!({"enabled": true})),
    }));
    let name: String = config.name().to_ascii_lowercase().replace(['.', '_'], "-").chars().take(63).collect();
    Ok(
        json!({"apiVersion": "toolhive.stacklok.dev/v1beta1", "kind": "MCPServer", "metadata": {"name": name.trim_matches('-')}, "spec": spec}),
    )
}
