//! Measures what a call through the gateway costs, as a multiple of what it costs through nginx.
//!
//! This crate shares no code with the gateway, so it is also an independent check of its replies.

mod auditing;
mod backend;
mod cases;
mod catalog;
mod check;
mod checking;
mod client;
mod compare;
mod gateway;
mod http;
mod identity;
mod load;
mod models;
mod nginx;
mod offer;
mod process;
mod protocol;
mod replicas;
mod report;
mod usage;
mod workloads;

use std::io::{Write, stderr, stdout};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::builder::PossibleValuesParser;
use clap::{Parser, Subcommand, ValueEnum, value_parser};
use tokio::signal::unix::{SignalKind, signal};

use crate::cases::CASES;
use crate::compare::Settings;
use crate::report::Report;

/// Measures the gateway against nginx as a plain proxy, on loopback. Linux only.
#[derive(Parser)]
struct Options {
    /// The `tollhouse` binary. Without it, only nginx is measured.
    #[arg(long, value_name = "PATH")]
    gateway: Option<PathBuf>,
    /// Seconds of measured load for each proxy in each round.
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// Rounds for each case. The report gives their medians.
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// Runs only this case. May be repeated.
    #[arg(long, value_name = "NAME", value_parser = PossibleValuesParser::new(CASES.iter().map(|case| case.name).chain([auditing::COST, auditing::QUERY, checking::HOOK, checking::GUARDS, identity::JWT, workloads::START, workloads::IDLE, replicas::CALL, replicas::SESSIONS, catalog::NAME, models::NAME])))]
    only: Vec<String>,
    /// How to print the report.
    #[arg(long, value_enum, default_value_t = Format::Table)]
    format: Format,
    #[command(subcommand)]
    role: Option<Role>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Table,
    Json,
}

#[derive(Subcommand)]
enum Role {
    #[command(hide = true)]
    Backend(backend::Options),
    #[command(hide = true)]
    Stdio,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse();
    match &options.role {
        Some(Role::Backend(options)) => return backend::serve(options).await,
        Some(Role::Stdio) => return workloads::serve_stdio(),
        None => {}
    }

    // Dropping the run ends its child processes and removes its files.
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    tokio::select! {
        outcome = run(options) => outcome,
        _ = interrupt.recv() => bail!("interrupted"),
        _ = terminate.recv() => bail!("terminated"),
    }
}

async fn run(options: Options) -> Result<()> {
    let settings = Settings {
        gateway: options.gateway.as_deref().map(gateway::locate).transpose()?,
        nginx: nginx::locate()?,
        duration: Duration::from_secs(options.seconds),
        rounds: options.rounds,
    };

    let mut report = Report::new(&settings);
    let is_wanted = |name: &str| options.only.is_empty() || options.only.iter().any(|only| only == name);
    for case in CASES {
        if is_wanted(case.name) {
            writeln!(stderr(), "Measuring {}: {}", case.name, case.description)?;
            let outcome = compare::run(case, &settings).await;
            report.outcomes.push(outcome.with_context(|| format!("case `{}` failed", case.name))?);
        }
    }
    if let Some(program) = settings.gateway.as_ref().filter(|_| is_wanted(auditing::COST)) {
        writeln!(
            stderr(),
            "Measuring {}: what the audit log and metrics add to a small call",
            auditing::COST
        )?;
        report.measures.push(auditing::cost(program, &settings).await?);
    }
    if let Some(program) = settings.gateway.as_ref().filter(|_| is_wanted(auditing::QUERY)) {
        writeln!(stderr(), "Measuring {}: one user's last hour in a log of 3 GB", auditing::QUERY)?;
        report.measures.push(auditing::query(program, &settings).await?);
    }
    if let Some(program) = settings.gateway.as_ref().filter(|_| is_wanted(checking::HOOK)) {
        writeln!(stderr(), "Measuring {}: what a webhook adds to a small call", checking::HOOK)?;
        report.measures.push(checking::hook_cost(program, &settings).await?);
    }
    if let Some(program) = settings.gateway.as_ref().filter(|_| is_wanted(checking::GUARDS)) {
        writeln!(
            stderr(),
            "Measuring {}: all built-in types on ordinary and on hostile text",
            checking::GUARDS
        )?;
        report.measures.extend(checking::guard_speed(program, &settings).await?);
    }
    if let Some(program) = settings.gateway.as_ref().filter(|_| is_wanted(identity::JWT)) {
        writeln!(stderr(), "Measuring {}: what a repeated JWT adds to a small call", identity::JWT)?;
        report.measures.push(identity::jwt_cost(program, &settings).await?);
    }
    if let Some(program) = settings.gateway.as_ref().filter(|_| is_wanted(workloads::START)) {
        writeln!(stderr(), "Measuring {}: what the sandbox adds to a start", workloads::START)?;
        report.measures.push(workloads::start_cost(program, &settings)?);
    }
    if let Some(program) = settings.gateway.as_ref().filter(|_| is_wanted(workloads::IDLE)) {
        writeln!(stderr(), "Measuring {}: the memory of a detached workload's proxy", workloads::IDLE)?;
        report.measures.extend(workloads::idle_memory(program).await?);
    }
    if let Some(program) = settings.gateway.as_ref().filter(|_| is_wanted(replicas::CALL)) {
        writeln!(stderr(), "Measuring {}: what the session store adds to a small call", replicas::CALL)?;
        report.measures.extend(replicas::call_cost(program, &settings).await?);
    }
    if let Some(program) = settings.gateway.as_ref().filter(|_| is_wanted(replicas::SESSIONS)) {
        writeln!(stderr(), "Measuring {}: the memory of many sessions", replicas::SESSIONS)?;
        report.measures.extend(replicas::session_cost(program).await?);
    }
    if let Some(program) = settings.gateway.as_ref().filter(|_| is_wanted(catalog::NAME)) {
        writeln!(stderr(), "Measuring {}: a sync, a page and a search of many entries", catalog::NAME)?;
        report.measures.extend(catalog::measure(program).await?);
    }
    if let Some(program) = settings.gateway.as_ref().filter(|_| is_wanted(models::NAME)) {
        writeln!(
            stderr(),
            "Measuring {}: the proxy's time to the first token, and ten policies",
            models::NAME
        )?;
        report.measures.extend(models::measure(program, &settings).await?);
    }
    match options.format {
        Format::Table => write!(stdout(), "{report}")?,
        Format::Json => writeln!(stdout(), "{:#}", report.to_json())?,
    }
    Ok(())
}
