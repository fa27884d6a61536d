//! What the sandbox adds to a start, and the memory of a workload's proxy.

use std::io::{Write, stdin, stdout};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use crate::cases::CASES;
use crate::compare::{Settings, median_of, start_servers};
use crate::report::{Measure, Target};
use crate::usage;

pub(crate) const START: &str = "sandbox-start";
pub(crate) const IDLE: &str = "workload-idle";

const GO_SERVER: &str = concat!("go://", env!("CARGO_MANIFEST_DIR"), "/../../testing/go");
const REST: Duration = Duration::from_secs(5);

/// Its workloads are removed when it is dropped.
struct Home<'a> {
    program: &'a Path,
    folder: tempfile::TempDir,
}

/// A server that starts at once. Its one tool is named after the home folder that it was given.
pub(crate) fn serve_stdio() -> Result<()> {
    let tools =
        json!([{"name": std::env::var("HOME")?.replace('/', "-"), "inputSchema": {"type": "object"}}]);
    for line in stdin().lines() {
        let request: Value = serde_json::from_str(&line?)?;
        let greeting = json!({"protocolVersion": "2025-11-25", "capabilities": {"tools": {}}, "serverInfo": {"name": "bench", "version": "1"}});
        let (key, answer) = match request["method"].as_str() {
            _ if request["id"].is_null() => continue,
            Some("initialize") => ("result", greeting),
            Some("tools/list") => ("result", json!({"tools": tools})),
            _ => ("error", json!({"code": -32601, "message": "Method not found"})),
        };
        writeln!(stdout(), "{}", json!({"jsonrpc": "2.0", "id": request["id"], key: answer}))?;
    }
    Ok(())
}

/// A whole command that starts a server, lists its tools and ends it, with and without the sandbox in turn.
pub(crate) fn start_cost(program: &Path, settings: &Settings) -> Result<Measure> {
    let (home, own) = (Home { program, folder: tempfile::tempdir()? }, std::env::current_exe()?);
    let servers = json!({"plain": {"command": own, "args": ["stdio"]}, "confined": {"command": own, "args": ["stdio"], "permissions": {}}});
    std::fs::write(home.folder.path().join("tollhouse.yaml"), json!({"servers": servers}).to_string())?;
    let time = |name: &str| {
        let began = Instant::now();
        let tools = home.run(&["mcp", "list", "tools", "--server", name])?;
        ensure!(tools.contains("-home-sandbox") == (name == "confined"), "`{name}` offers: {tools}");
        Ok(began.elapsed().as_secs_f64() * 1000.0)
    };
    let added =
        (0..settings.rounds * 10).map(|_| Ok(time("confined")? - time("plain")?)).collect::<Result<_>>()?;
    let remark = "a server's start, first list and end, against the same with no sandbox".to_owned();
    Ok(Measure { name: START, value: median_of(added), unit: "ms", target: Target::AtMost(50.0), remark })
}

pub(crate) async fn idle_memory(program: &Path) -> Result<Vec<Measure>> {
    let home = Home { program, folder: tempfile::tempdir()? };
    let servers = start_servers(&CASES[0], home.folder.path()).await?;
    home.run(&["run", "--name", "remote", &format!("http://{}/mcp", servers[0].address)])?;
    home.run(&["run", "--name", "sandboxed", "--runtime", "sandbox", GO_SERVER])?;
    let mut measures = Vec::new();
    for name in ["remote", "sandboxed"] {
        home.run(&["mcp", "list", "tools", "--server", name])?;
        tokio::time::sleep(REST).await;
        let status: Value = serde_json::from_str(&home.run(&["status", name, "--format", "json"])?)?;
        let pid = status["pid"].as_u64().context("the proxy has gone")?.try_into()?;
        let remark = format!(
            "the proxy of a {name} server; {:.1} MiB of that is data, and the rest code",
            usage::own_data_mib(pid)?
        );
        measures.push(Measure {
            name: IDLE,
            value: usage::own_resident_mib(pid)?,
            unit: "MiB",
            target: Target::AtMost(25.0),
            remark,
        });
    }
    Ok(measures)
}

impl Home<'_> {
    fn run(&self, arguments: &[&str]) -> Result<String> {
        let (folder, mut command) = (self.folder.path(), Command::new(self.program));
        let output = command
            .args(arguments)
            .current_dir(folder)
            .env("TOLLHOUSE_HOME", folder.join("home"))
            .output()?;
        ensure!(
            output.status.success(),
            "`{}` failed: {}",
            arguments.join(" "),
            String::from_utf8_lossy(&output.stderr)
        );
        Ok(String::from_utf8(output.stdout)?)
    }
}

impl Drop for Home<'_> {
    fn drop(&mut self) {
        self.run(&["rm", "--all"]).ok();
    }
}
