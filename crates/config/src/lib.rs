//! The configuration model, its diagnostics and the importers.
#![allow(dead_code, unused_imports)]

mod model;
mod report;
mod snippet;
mod source;

use std::path::{Path, PathBuf};

pub use crate::model::{
    Auth, Config, Endpoint, Gateway, Glob, Instances, Limits, Listen, Mode, Naming, Policy, Reach, Secret,
    Server, Strategy, Tls, Token, ToolOverride, Tools, Transport,
};
pub use crate::report::{Diagnostic, Position, Report, Severity};
pub use crate::snippet::Snippet;

#[derive(Clone, Debug, Default)]
pub struct Inputs {
    pub files: Vec<PathBuf>,
    pub authz_file: Option<PathBuf>,
    pub host: Option<String>,
    pub port: Option<u16>,
}

#[derive(Debug)]
pub struct Loaded {
    pub config: Config,
    pub warnings: Report,
}

#[derive(Debug)]
pub struct Converted {
    pub yaml: String,
    pub warnings: Report,
}

pub fn load(_: &Inputs, _: &dyn Fn(&Policy) -> Vec<Diagnostic>) -> Result<Loaded, Report> {
    Err(Diagnostic::new(Severity::Error, "this version cannot read files", None).into())
}

pub fn convert(_: &Path) -> Result<Converted, Report> {
    Err(Diagnostic::new(Severity::Error, "this version cannot read files", None).into())
}

pub fn schema() -> serde_json::Value {
    schemars::schema_for!(Config).to_value()
}
