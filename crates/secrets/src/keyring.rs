//! The OS keyring. Each system gives an entry `read`, `write` and `remove`, which fail with a short reason.

#[cfg(target_os = "macos")]
mod keychain;
#[cfg(not(target_os = "macos"))]
mod secret_service;

use std::time::Duration;

use crate::apart::run_apart;
use crate::variables::Variables;

/// Long enough for a user to unlock the keyring.
const PATIENCE: Duration = Duration::from_secs(30);

pub(crate) struct Entry<'a> {
    #[cfg_attr(target_os = "macos", expect(dead_code, reason = "the Keychain has no address"))]
    pub(crate) variables: &'a Variables,
    pub(crate) service: &'a str,
    pub(crate) account: &'a str,
}

fn in_time<T: Send>(work: impl AsyncFnOnce() -> Result<T, String> + Send) -> Result<T, String> {
    run_apart(async || within(PATIENCE, work()).await).map_err(|error| error.to_string())?
}

async fn within<T>(patience: Duration, work: impl Future<Output = Result<T, String>>) -> Result<T, String> {
    let late = |_| format!("it did not answer in {} s", patience.as_secs());
    tokio::time::timeout(patience, work).await.map_err(late)?
}
