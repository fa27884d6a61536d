//! `check`, `convert` and `schema`, and the loading that every command shares.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::Result;
use clap::Args;
use serde_json::json;
use tollhouse_auth::Premises;
use tollhouse_config::{Config, Diagnostic, Inputs, Loaded, Report, Severity};
use tollhouse_gateway::{Company, Gateway};
use tollhouse_observe::Observer;
use tollhouse_store::Vault;

use crate::cli::{ConfigFiles, Format};
use crate::terminal::{self, counted};

#[derive(Args)]
pub(crate) struct CheckArguments {
    #[command(flatten)]
    pub(super) config: ConfigFiles,
    /// `json` prints the faults and warnings as data
    #[arg(long, value_enum, default_value_t)]
    pub(super) format: Format,
}

impl ConfigFiles {
    pub(crate) fn of(files: Vec<PathBuf>) -> Self {
        Self { files, authz_config: None, webhook_config: Vec::new() }
    }

    pub(crate) fn into_inputs(self) -> Inputs {
        Inputs {
            files: self.files,
            authz_file: self.authz_config,
            webhook_files: self.webhook_config,
            ..Inputs::default()
        }
    }

    pub(crate) fn load(self) -> Result<Loaded, Report> {
        tollhouse_config::load_in(
            &crate::home::environment(),
            &self.into_inputs(),
            &tollhouse_policy::diagnose,
        )
    }
}

pub(crate) fn check(arguments: CheckArguments) -> Result<ExitCode> {
    let (config, mut report) = match arguments.config.load() {
        Ok(Loaded { config, warnings }) => (Some(config), warnings),
        Err(report) => (None, report),
    };
    // Only building the gateway finds certificates and keys that exist but cannot be used.
    let build = |config: Config| -> Result<_> {
        let observer = Arc::new(Observer::unopened(&config)?);
        let premises = Premises::new(Vault::new(&config.storage, None), None);
        Ok(Gateway::new(config, observer, premises, Company::Alone)?)
    };
    if let Some(Err(error)) = config.clone().map(build) {
        report.push(Diagnostic::new(Severity::Error, &error.to_string(), None));
    }
    let valid = config.filter(|_| report.errors() == 0);
    if arguments.format == Format::Json {
        terminal::print(&format!(
            "{:#}",
            json!({"valid": valid.is_some(), "diagnostics": report.to_json()})
        ))?;
    } else {
        terminal::print_report(&report);
        if let Some(config) = &valid {
            let servers = counted(config.servers.values().filter(|server| server.enabled).count(), "server");
            let endpoints = counted(config.endpoints().len(), "endpoint");
            terminal::print_message(&format!("The configuration is valid: {servers} at {endpoints}."));
        }
    }
    Ok(if valid.is_some() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

pub(crate) fn convert(file: &Path) -> Result<ExitCode> {
    let converted = tollhouse_config::convert(file)?;
    terminal::print_report(&converted.warnings);
    terminal::print(&converted.yaml)?;
    Ok(ExitCode::SUCCESS)
}

pub(crate) fn schema() -> Result<ExitCode> {
    terminal::print(&format!("{:#}", tollhouse_config::schema()))?;
    Ok(ExitCode::SUCCESS)
}
