pub(crate) mod audit;
mod audit_output;
mod banner;
pub(crate) mod client;
pub(crate) mod files;
pub(crate) mod group;
pub(crate) mod hook;
pub(crate) mod init;
pub(crate) mod login;
pub(crate) mod mcp;
mod mcp_output;
pub(crate) mod observability_flags;
pub(crate) mod policy;
pub(crate) mod registry;
mod reload;
pub(crate) mod secret;
pub(crate) mod serve;
pub(crate) mod system;
pub(crate) mod vmcp;
pub(crate) mod workload;

/// Runs `work` on this thread.
fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(work);
    // A read of stdin cannot be interrupted, so its thread is not waited for.
    runtime.shutdown_background();
    outcome
}
