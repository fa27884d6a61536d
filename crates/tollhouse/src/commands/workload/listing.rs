//! `list` and `status`.

use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, ValueEnum};
use serde_json::{Map, Value, json};
use tollhouse_workloads::{Status, Store, Workload};

use super::pairs;
use crate::cli::{Listing, out_for_now};
use crate::terminal::{self, counted};

#[derive(Args)]
pub(crate) struct ListArguments {
    /// Also those that are not running
    #[arg(short, long)]
    all: bool,
    /// Only those of this group
    #[arg(short, long)]
    group: Option<String>,
    /// Only those with this label; may be repeated
    #[arg(short, long, value_name = "NAME=VALUE")]
    label: Vec<String>,
    /// `mcpservers` prints entries for a client's file
    #[arg(long, value_enum, default_value = "text")]
    format: Layout,
    #[arg(long, hide = true)]
    check_upgrades: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Layout {
    Text,
    Json,
    Mcpservers,
}

#[derive(Args)]
pub(crate) struct StatusArguments {
    name: String,
    #[command(flatten)]
    listing: Listing,
}

pub(super) fn list(store: &Store, arguments: &ListArguments) -> Result<ExitCode> {
    if arguments.check_upgrades {
        return Err(out_for_now("`--check-upgrades`"));
    }
    let (labels, (all, faults)) = (pairs("label", &arguments.label)?, store.all()?);
    let mut workloads = arguments.group.as_ref().map_or(Ok(all), |group| store.members(group))?;
    workloads.retain(|workload| {
        labels
            .iter()
            .all(|(name, value)| workload.config.labels().get(name.as_str()).copied() == value.as_str())
    });
    let (shown, others): (Vec<_>, Vec<_>) =
        workloads.into_iter().partition(|workload| arguments.all || workload.status == Status::Running);
    terminal::print(&match arguments.format {
        Layout::Json => format!("{:#}", shown.iter().map(describe).collect::<Value>()),
        Layout::Mcpservers => {
            let entries = shown.iter().map(|Workload { config, .. }| {
                (config.name(), json!({"url": config.url(), "type": config.proxy_mode()}))
            });
            format!("{:#}", json!({"mcpServers": entries.collect::<Map<_, _>>()}))
        }
        Layout::Text => {
            let row = |Workload { config, status, created_at, .. }: &Workload| {
                [
                    config.name(),
                    config.package(),
                    status.as_str().into(),
                    config.url(),
                    config.port().to_string(),
                    config.group().into(),
                    created_at.clone(),
                ]
            };
            terminal::table(
                ["NAME", "PACKAGE", "STATUS", "URL", "PORT", "GROUP", "CREATED"],
                shown.iter().map(row),
            )
        }
    })?;
    if matches!(arguments.format, Layout::Text) && !others.is_empty() {
        terminal::print_message(&format!(
            "`--all` also shows {} that cannot be used now.",
            counted(others.len(), "workload")
        ));
    }
    for fault in faults {
        terminal::print_warning(&fault.to_string());
    }
    Ok(ExitCode::SUCCESS)
}

pub(super) fn status(store: &Store, arguments: &StatusArguments) -> Result<ExitCode> {
    let mut data = describe(&store.get(&arguments.name)?);
    data["transport"] = data["transport_type"].clone();
    let titles = [
        ("name", "Name"),
        ("status", "Status"),
        ("status_context", "Because"),
        ("package", "Package"),
        ("runtime", "Runtime"),
        ("url", "URL"),
        ("port", "Port"),
        ("transport", "Transport"),
        ("proxy_mode", "Proxy mode"),
        ("group", "Group"),
        ("created_at", "Created"),
        ("started_at", "Started"),
        ("pid", "Proxy's pid"),
    ];
    let lines =
        titles.iter().filter(|(key, _)| !data[key].is_null() && data[key] != "").map(|(key, title)| {
            format!(
                "{:<13}{}",
                format!("{title}:"),
                terminal::one_line(&data[key].as_str().map_or_else(|| data[key].to_string(), str::to_owned))
            )
        });
    terminal::print_listing(arguments.listing.format, &data, || lines.collect::<Vec<_>>().join("\n"))?;
    Ok(ExitCode::SUCCESS)
}

fn describe(workload: &Workload) -> Value {
    let config = &workload.config;
    let runtime = if workload.engine.is_some() { "container" } else { "sandbox" };
    json!({
        "name": config.name(),
        "package": config.package(),
        "url": config.url(),
        "port": config.port(),
        "transport_type": config.transport(),
        "proxy_mode": config.proxy_mode(),
        "status": workload.status,
        "status_context": workload.context,
        "created_at": workload.created_at,
        "started_at": workload.started_at,
        "labels": config.labels(),
        "group": config.group(),
        "tools": config.0["tools_filter"].as_array().cloned().unwrap_or_default(),
        "remote": config.remote().is_some(),
        "runtime": config.remote().is_none().then_some(runtime),
        "pid": workload.pid,
    })
}
