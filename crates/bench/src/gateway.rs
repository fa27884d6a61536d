//! The gateway, started as an operator would start it.

use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::process::Command;
use tokio::time::timeout;

use crate::backend::Backend;
use crate::client::{Client, Route, next_id};
use crate::load::Proxy;
use crate::process::{Process, free_address};
use crate::protocol::Era;
use crate::{check, offer};

pub(crate) const TOKEN: &str = "benchmark-0123456789abcdef0123456789abcdef";

const POLICY: &str = concat!(
    r#"permit(principal in THVGroup::"ops", action, resource); "#,
    "forbid(principal, action, resource) ",
    r#"when { context has arg_text && context.arg_text like "*forbidden*" };"#,
);
const DENIED: u16 = 403;
const PATIENCE: Duration = Duration::from_secs(20);

/// With a `token`, the gateway demands it and applies a policy. Whatever `settings` leaves out keeps its default.
pub(crate) async fn start(
    program: &Path,
    backends: &[Backend],
    token: Option<&'static str>,
    settings: &str,
    folder: &Path,
) -> Result<Proxy> {
    let mut config = format!("{settings}\nservers:\n");
    for Backend { name, address, .. } in backends {
        writeln!(config, "  {name}: {{url: \"http://{address}/mcp\"}}")?;
    }
    if let Some(token) = token {
        writeln!(
            config,
            "auth: {{type: tokens, tokens: [{{token: {token}, subject: ann, groups: [ops]}}]}}"
        )?;
        writeln!(config, "policy: {{cedar: '{POLICY}'}}")?;
    }
    start_with(program, &config, token, folder).await
}

pub(crate) async fn start_with(
    program: &Path,
    config: &str,
    token: Option<&'static str>,
    folder: &Path,
) -> Result<Proxy> {
    fs::write(folder.join("tollhouse.yaml"), config)?;
    let address = free_address()?;
    let mut command = Command::new(program);
    command.args(["serve", "-c", "tollhouse.yaml", "--port", &address.port().to_string()]);
    command.env("TOLLHOUSE_HOME", folder.join("home"));
    let process = Process::start_until_ready("gateway", command, folder, address).await?;
    let routes = offer::prefixes().map(|prefix| Route { address, path: "/mcp".to_owned(), prefix, token });
    Ok(Proxy { process, routes: routes.into() })
}

/// A policy or hook that is not applied costs nothing, so one forbidden call shows that it is.
pub(crate) async fn confirm_denial(gateway: &Proxy, era: Era) -> Result<()> {
    let attempt = async {
        let mut client = Client::connect(&gateway.routes[0], era).await?;
        let id = next_id();
        let reply = client.call_tool(id, offer::ECHO, "This is forbidden.").await?;
        let denied = serde_json::from_slice::<serde_json::Value>(reply.body)
            .is_ok_and(|response| response["id"] == id && response["error"]["code"] == DENIED);
        ensure!(denied, "a forbidden call was not denied: {}", check::excerpt(&reply));
        client.close().await
    };
    let outcome = timeout(PATIENCE, attempt).await.context("a forbidden call was never answered");
    outcome.flatten().map_err(|error| gateway.process.blame(error))
}

/// Also has the program read from the disk again. As the linker leaves it in the page cache, it is mapped in large
/// pieces, and megabytes that never run count as resident.
pub(crate) fn locate(program: &Path) -> Result<PathBuf> {
    let file = fs::File::open(program).with_context(|| format!("cannot find `{}`", program.display()))?;
    file.sync_all()?;
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
    Ok(program.canonicalize()?)
}
