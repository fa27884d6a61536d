//! Stands in for the sandbox where there is none, and refuses.

use std::sync::Arc;

use crate::error::Result;
use crate::{Error, Process, Program, Recipe};

pub(crate) enum Prepared {}

pub async fn check() -> Result<()> {
    Err(missing())
}

pub(crate) async fn prepare(_: &Arc<Program>, _: Option<Recipe>, _: bool) -> Result<Prepared> {
    Err(missing())
}

pub(crate) async fn start(_: &Arc<Program>, prepared: &Prepared) -> Result<Process> {
    match *prepared {}
}

fn missing() -> Error {
    Error("the sandbox needs Linux; use `image` with a container engine instead".to_owned())
}
