//! The flags of `run`, as the keys of a RunConfig.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::Args;
use serde_json::{Map, Value, json};
use tollhouse_config::{Document, Environment, ObservabilityFlags, Package, Runtime, read_env_file};
use tollhouse_registry::Wishes;
use tollhouse_workloads::{DEFAULT_GROUP, RunConfig};

use super::identity_flags::{Callers, Credentials};
use super::pairs;
use crate::cli::{out_for_now, wrong_usage};
use crate::commands::observability_flags;
use crate::terminal;

#[derive(Args, Default, PartialEq)]
#[group(id = "run")]
pub(super) struct Flags {
    /// The workload's name [default: from the target]
    #[arg(long)]
    name: Option<String>,
    /// Its group [default: default]
    #[arg(long)]
    group: Option<String>,
    /// A label; may be repeated
    #[arg(long, short, value_name = "NAME=VALUE")]
    label: Vec<String>,
    /// What the server speaks [default: found by trying]
    #[arg(long, value_parser = ["stdio", "sse", "streamable-http"])]
    transport: Option<String>,
    /// What clients of a stdio server are told to speak; both are served
    #[arg(long, value_parser = ["sse", "streamable-http"])]
    proxy_mode: Option<String>,
    /// The proxy's address [default: 127.0.0.1]
    #[arg(long)]
    host: Option<String>,
    /// The proxy's port [default: a free one]
    #[arg(long, alias = "port", value_name = "PORT")]
    proxy_port: Option<u16>,
    /// It is reached wherever it listens
    #[arg(long, hide = true)]
    target_host: Option<String>,
    /// The port at which the server speaks HTTP
    #[arg(long, value_name = "PORT")]
    target_port: Option<u16>,
    /// A variable for the server; may be repeated
    #[arg(long, short, value_name = "NAME=VALUE")]
    env: Vec<String>,
    /// A file of variables
    #[arg(long, value_name = "FILE")]
    env_file: Option<PathBuf>,
    /// A folder of such files
    #[arg(long, value_name = "FOLDER")]
    env_file_dir: Option<PathBuf>,
    /// A stored secret, as a variable; may be repeated
    #[arg(long, value_name = "NAME,target=VARIABLE")]
    secret: Vec<String>,
    /// The only tools to offer
    #[arg(long, value_name = "TOOL,...", value_delimiter = ',')]
    tools: Vec<String>,
    /// A file of new names and descriptions for tools
    #[arg(long, value_name = "FILE")]
    tools_override: Option<PathBuf>,
    /// A ToolHive authorization file
    #[arg(long, value_name = "FILE")]
    pub(super) authz_config: Option<PathBuf>,
    /// A ToolHive webhook file; may be repeated
    #[arg(long, value_name = "FILE")]
    pub(super) webhook_config: Vec<PathBuf>,
    /// How long an unused session stays open [default: 2h]
    #[arg(long, value_name = "DURATION", allow_hyphen_values = true)]
    session_ttl: Option<String>,
    /// What a proxy in front strips from paths
    #[arg(long, value_name = "PATH")]
    endpoint_prefix: Option<String>,
    /// Take that from `X-Forwarded-Prefix`
    #[arg(long)]
    trust_proxy_headers: bool,
    /// Such a server is recognised by itself
    #[arg(long, hide = true)]
    stateless: bool,
    /// An unknown revision is always refused
    #[arg(long, hide = true)]
    strict_protocol_validation: bool,
    /// Sigstore checks
    #[arg(long, hide = true, value_parser = ["warn", "enabled", "disabled"])]
    image_verification: Option<String>,
    #[command(flatten)]
    pub(super) isolation: Isolation,
    #[command(flatten)]
    packaging: Packaging,
    #[command(flatten)]
    callers: Callers,
    #[command(flatten)]
    credentials: Credentials,
    #[command(flatten)]
    pub(super) observability: observability_flags::Flags,
}

#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "Isolation")]
pub(super) struct Isolation {
    /// A file or folder for the server; may be repeated
    #[arg(long, short, value_name = "PATH:INSIDE[:ro]")]
    volume: Vec<String>,
    /// A further port of the server's; may be repeated
    #[arg(long, short, value_name = "PORT:INSIDE")]
    publish: Vec<String>,
    /// `none`, `network` or a file [default: network, or what a registry's entry needs]
    #[arg(long, value_name = "PROFILE")]
    permission_profile: Option<String>,
    /// Whether the profile's outbound rules hold [default: true]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    isolate_network: Option<bool>,
    /// `none`, `host` or one of the engine's networks
    #[arg(long, value_name = "MODE")]
    network: Option<String>,
    /// Let it reach this machine as `host.docker.internal`
    #[arg(long)]
    allow_docker_gateway: bool,
    /// Whether your own `thvignore` hides files too [default: true]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    ignore_globally: Option<bool>,
    /// Print what the ignore files hide
    #[arg(long)]
    pub(super) print_resolved_overlays: bool,
}

#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "Images and packages")]
pub(super) struct Packaging {
    /// What runs it [default: an engine, or for a package the sandbox if none is found]
    #[arg(long, value_parser = ["auto", "sandbox", "container", "podman", "docker", "colima"])]
    runtime: Option<String>,
    /// The image to build a package on
    #[arg(long, value_name = "IMAGE")]
    runtime_image: Option<String>,
    /// A package of that image's system to add; may be repeated
    #[arg(long, value_name = "PACKAGE")]
    runtime_add_package: Vec<String>,
    /// A further Python requirement, for `uvx://`; may be repeated
    #[arg(long, value_name = "REQUIREMENT")]
    build_with: Vec<String>,
    /// A further certificate authority for installing a package
    #[arg(long, value_name = "FILE")]
    ca_cert: Option<PathBuf>,
}

impl Flags {
    /// The policy, webhooks and audit settings are still only named, so that their faults point into their files.
    pub(super) fn as_run_config(
        &self,
        target: &str,
        args: &[String],
        environment: &Environment,
    ) -> Result<RunConfig> {
        match self.image_verification.as_deref() {
            Some("enabled") => return Err(out_for_now("`--image-verification enabled`")),
            Some("warn") => terminal::print_warning(
                "the image is not verified: Sigstore checks are not available in this version",
            ),
            _ => {}
        }
        let mut config = RunConfig(json!({"schema_version": "v0.1.0"}));
        let is_remote = ["http://", "https://"].iter().any(|scheme| target.starts_with(scheme));
        if is_remote {
            if self.isolation != Isolation::default()
                || self.packaging != Packaging::default()
                || !self.env.is_empty()
            {
                terminal::print_warning(
                    "the flags for isolation, packages and variables are ignored, since a remote server is not started here",
                );
            }
            extend(&mut config, json!({"remote_url": target}));
            config.0["image"] = "".into();
        } else {
            extend(&mut config, self.packaging.as_run_config(target, environment)?);
            extend(&mut config, self.isolation.as_run_config(environment)?);
            extend(&mut config, json!({"env_vars": self.variables(environment)?}));
        }
        let name = self.name.clone().unwrap_or_else(|| config.name());
        let observability = ObservabilityFlags::from(self.observability.clone());
        let own = json!({
            "name": name,
            "container_name": name,
            "base_name": name,
            "group": self.group.as_deref().unwrap_or(DEFAULT_GROUP),
            "container_labels": pairs("label", &self.label)?,
            "cmd_args": args,
            "transport": self.transport,
            "proxy_mode": self.proxy_mode,
            "host": self.host.as_deref().unwrap_or("127.0.0.1"),
            "port": self.proxy_port,
            "target_host": self.target_host,
            "target_port": self.target_port,
            "secrets": self.secret,
            "tools_filter": self.tools,
            "tools_override": self.tools_override.as_deref().map(|path| overrides(path, environment)).transpose()?,
            "authz_config_path": self.authz_config,
            "audit_config_path": observability.audit_config,
            "telemetry_config": observability.as_run_config(&name)?,
            "session_ttl": self.session_ttl,
            "endpoint_prefix": self.endpoint_prefix,
            "trust_proxy_headers": self.trust_proxy_headers,
            "stateless": self.stateless,
            "strict_protocol_validation": self.strict_protocol_validation,
        });
        for part in [own, self.callers.as_run_config()?, self.credentials.as_run_config()?] {
            extend(&mut config, part);
        }
        if observability.enable_audit && observability.audit_config.is_none() {
            config.0["audit_config"] = json!({});
        }
        Ok(config)
    }

    /// What they say of a registry's entry. A variable may also answer an input of its name.
    pub(super) fn wishes(&self, environment: &Environment) -> Result<Wishes> {
        let (variables, credentials) = (self.variables(environment)?, self.credentials.as_run_config()?);
        let headers = credentials["header_forward"]
            .as_object()
            .into_iter()
            .flat_map(Map::values)
            .filter_map(Value::as_object)
            .flat_map(Map::keys);
        // ToolHive's variables go to whichever remote server is run.
        let logins = [
            ("bearer_token", "TOOLHIVE_REMOTE_AUTH_BEARER_TOKEN", "Authorization"),
            ("client_secret", "TOOLHIVE_REMOTE_OAUTH_CLIENT_SECRET", "client secret"),
        ];
        let logins = logins.into_iter().filter(|(start, variable, _)| {
            let mut keys = credentials["remote_auth_config"].as_object().into_iter().flat_map(Map::keys);
            keys.any(|key| key.starts_with(start))
                || std::env::var_os(variable).is_some_and(|value| !value.is_empty())
        });
        Ok(Wishes {
            inputs: variables
                .iter()
                .filter_map(|(name, value)| Some((name.clone(), value.as_str()?.to_owned())))
                .collect(),
            variables: variables
                .keys()
                .map(String::as_str)
                .chain(self.secrets().map(|(_, target)| target))
                .map(str::to_owned)
                .collect(),
            headers: headers.cloned().chain(logins.map(|(.., name)| name.to_owned())).collect(),
            secrets: self.secrets().map(|(_, target)| target.to_owned()).collect(),
            has_profile: self.isolation.permission_profile.is_some(),
            ..Wishes::default()
        })
    }

    /// Each with its variable.
    pub(super) fn secrets(&self) -> impl Iterator<Item = (&str, &str)> {
        self.secret.iter().filter_map(|secret| secret.split_once(",target="))
    }

    pub(super) fn runtime(&self) -> Runtime {
        serde_json::from_value(json!(self.packaging.runtime)).unwrap_or_default()
    }

    /// For an entry that was asked for as `name`.
    pub(super) fn adapt(&mut self, name: &str, is_input: impl Fn(&str) -> bool) {
        self.name.get_or_insert_with(|| format!("{:.100}", name.replace(['.', '/'], "-")));
        self.env.retain(|pair| !pair.split_once('=').is_some_and(|(name, _)| is_input(name)));
        self.secret
            .retain(|secret| !secret.split_once(",target=").is_some_and(|(_, target)| is_input(target)));
    }

    fn variables(&self, environment: &Environment) -> Result<Map<String, Value>> {
        let mut files = Vec::new();
        if let Some(folder) = &self.env_file_dir {
            let entries =
                std::fs::read_dir(folder).with_context(|| format!("cannot read {}", folder.display()))?;
            let visible =
                entries.flatten().filter(|entry| !entry.file_name().to_string_lossy().starts_with('.'));
            files.extend(visible.map(|entry| entry.path()).filter(|path| path.is_file()));
            files.sort();
        }
        let mut variables = Map::new();
        for file in files.iter().chain(&self.env_file) {
            variables.extend(
                read_env_file(file, environment)?.into_iter().map(|(name, value)| (name, value.into())),
            );
        }
        variables.extend(pairs("env", &self.env)?);
        for (name, _) in variables
            .iter()
            .filter(|(_, value)| value.as_str().is_some_and(|value| value.contains("${secret:")))
        {
            terminal::print_warning(&format!(
                "`{name}` is passed on as it is written; for a secret, give `--secret NAME,target={name}`"
            ));
        }
        Ok(variables)
    }
}

impl Isolation {
    pub(super) fn mounts_at(&self, place: &str) -> bool {
        self.volume
            .iter()
            .any(|volume| volume.trim_start_matches("volume://").split(':').nth(1) == Some(place))
    }

    fn as_run_config(&self, environment: &Environment) -> Result<Value> {
        let named = self.permission_profile.as_deref().unwrap_or("network");
        let mut profile = match named {
            "none" | "stdio" | "network" => {
                json!({"name": named, "network": {"outbound": {"insecure_allow_all": named == "network"}}})
            }
            path => Document::read(path.as_ref(), environment)?.1,
        };
        if let Some(mode) = &self.network {
            if !profile["network"].is_object() {
                profile["network"] = json!({"outbound": {"insecure_allow_all": true}});
            }
            profile["network"]["mode"] = mode.as_str().into();
        }
        let mode = profile["network"]["mode"].as_str().unwrap_or_default().to_owned();
        let is_shared = !matches!(&*mode, "" | "bridge" | "default" | "none");
        match self.isolate_network {
            Some(true) if is_shared => {
                return Err(wrong_usage(&format!(
                    "`--isolate-network` cannot hold on the network `{mode}`; give one of the two"
                )));
            }
            None if is_shared => terminal::print_warning(&format!(
                "the network is not isolated, since the server joins `{mode}`"
            )),
            _ => {}
        }
        for key in ["read", "write"] {
            for mount in profile.get_mut(key).and_then(Value::as_array_mut).into_iter().flatten() {
                *mount =
                    mount.as_str().map_or(mount.clone(), |text| with_full_path(text, environment).into());
            }
        }
        Ok(json!({
            "permission_profile_name_or_path": named,
            "permission_profile": profile,
            "volumes": self.volume.iter().map(|volume| with_full_path(volume, environment)).collect::<Vec<_>>(),
            "publish": self.publish,
            "isolate_network": self.isolate_network.unwrap_or(!is_shared),
            "allow_docker_gateway": self.allow_docker_gateway,
            "ignore_config": self.ignore_globally.map(|is_on| json!({"LoadGlobal": is_on})),
        }))
    }
}

impl Packaging {
    pub(super) fn as_run_config(&self, target: &str, environment: &Environment) -> Result<Value> {
        let build = set_members(json!({
            "builder_image": self.runtime_image,
            "additional_packages": self.runtime_add_package,
            "build_with": self.build_with,
            "ca_cert": absolute(self.ca_cert.as_ref())?,
        }));
        let image = match Package::parse(target).as_ref().map(Package::folder) {
            Some(Some(folder)) => format!(
                "go://{}",
                folder.canonicalize().unwrap_or_else(|_| environment.current_dir().join(folder)).display()
            ),
            None if build != json!({}) => {
                return Err(wrong_usage(
                    "the flags for building are for `npx://`, `uvx://`, `dnx://` and `go://`",
                ));
            }
            _ => target.to_owned(),
        };
        Ok(json!({"image": image, "runtime": self.runtime, "runtime_config": build}))
    }
}

fn overrides(path: &Path, environment: &Environment) -> Result<Value> {
    match Document::read(path, environment)?.1["toolsOverride"].take() {
        Value::Null => bail!(
            r#"{} has no `toolsOverride`; write it as {{"toolsOverride": {{"TOOL": {{"name": "…"}}}}}}"#,
            path.display()
        ),
        tools => Ok(tools),
    }
}

fn with_full_path(mount: &str, environment: &Environment) -> String {
    let (path, rest) = mount.split_at(mount.find(':').unwrap_or(mount.len()));
    if path.is_empty() || rest.starts_with("://") {
        return mount.to_owned();
    }
    format!("{}{rest}", environment.resolve(environment.current_dir(), path).display())
}

pub(super) fn extend(config: &mut RunConfig, part: Value) {
    if let (Value::Object(all), Value::Object(part)) = (&mut config.0, set_members(part)) {
        all.extend(part);
    }
}

/// Without those that stand for a flag that was not given.
pub(super) fn set_members(mut object: Value) -> Value {
    let unset = [Value::Null, json!(false), json!([]), json!({})];
    object.as_object_mut().into_iter().for_each(|members| members.retain(|_, value| !unset.contains(value)));
    object
}

pub(super) fn absolute(path: Option<&PathBuf>) -> Result<Option<String>> {
    Ok(path.map(std::path::absolute).transpose()?.map(|path| path.display().to_string()))
}
