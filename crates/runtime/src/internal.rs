//! The helpers that this binary starts as `tollhouse internal ROLE`.

use std::io::Write;
use std::process::{Command, ExitCode};

use crate::error::{Explain, Result};

pub const INTERNAL: &str = "internal";

/// This very program, even if its file has been replaced since it started.
pub fn own_command() -> std::io::Result<Command> {
    use std::os::unix::process::CommandExt;
    let file = if cfg!(target_os = "linux") { "/proc/self/exe".into() } else { std::env::current_exe()? };
    let mut command = Command::new(file);
    command.arg0("tollhouse");
    Ok(command)
}

/// It must be called before any thread is started.
pub fn run_internal(arguments: &[String]) -> ExitCode {
    let outcome = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["sweep", socket, label] => block_on(crate::container::sweep_when_orphaned(socket, label)),
        #[cfg(target_os = "linux")]
        ["relay"] => block_on(crate::relay::serve_stdio()),
        #[cfg(target_os = "linux")]
        ["sandbox", network] => crate::sandbox::outer::run(network == "isolated"),
        #[cfg(target_os = "linux")]
        ["init"] => crate::sandbox::init::run(),
        _ => Err(crate::Error("`internal` is for Tollhouse's own use".to_owned())),
    };
    outcome.unwrap_or_else(|error| {
        let _ = writeln!(std::io::stderr(), "{error}");
        ExitCode::FAILURE
    })
}

pub(crate) fn block_on(work: impl Future<Output = Result<ExitCode>>) -> Result<ExitCode> {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().explain("cannot start")?;
    let outcome = runtime.block_on(work);
    // A read of stdin cannot be interrupted, so its thread is not waited for.
    runtime.shutdown_background();
    outcome
}
