//! What the session store costs: for a call, and for a session.

use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;
use tokio::process::Command;
use tokio::task::JoinSet;

use crate::cases::CASES;
use crate::client::{Client, next_id};
use crate::compare::{Settings, alternate, start_servers};
use crate::load::{self, CONNECTIONS, Proxy};
use crate::process::{Process, free_address};
use crate::protocol::Era;
use crate::report::{Measure, Target};
use crate::usage::{CpuReading, own_resident_mib};
use crate::{check, gateway, offer};

pub(crate) const CALL: &str = "store-call";
pub(crate) const SESSIONS: &str = "idle-sessions";

const COUNTED_CALLS: u32 = 20_000;
const RELAYED_CALLS: u32 = 2000;
const IDLE_SESSIONS: u32 = 100_000;
const USED_SESSIONS: u32 = 4000;
/// For the audit log to be written, and freed memory to be given back.
const REST: Duration = Duration::from_secs(5);

struct Redis {
    process: Process,
    port: String,
}

impl Redis {
    async fn start(folder: &Path) -> Result<Self> {
        let (port, mut command) = (free_address()?.port().to_string(), Command::new("redis-server"));
        command.args(["--bind", "127.0.0.1", "--port", &port, "--save", ""]);
        let redis = Self { process: Process::start("redis", command, folder, Stdio::null())?, port };
        let deadline = Instant::now() + REST;
        while redis.figure("used_memory").await.is_err() {
            ensure!(Instant::now() < deadline, "Redis does not answer");
        }
        Ok(redis)
    }

    fn settings(&self) -> String {
        format!("storage: {{sessions: 'redis://127.0.0.1:{}', key: {}}}", self.port, gateway::TOKEN)
    }

    async fn figure(&self, name: &str) -> Result<f64> {
        let info = String::from_utf8(
            Command::new("redis-cli").args(["-p", &self.port, "info"]).output().await?.stdout,
        )?;
        Ok(info
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
            .context("no such figure")?
            .trim()
            .parse()?)
    }

    async fn commands(&self) -> Result<f64> {
        self.figure("total_commands_processed").await
    }
}

fn folders<const N: usize>() -> Result<[TempDir; N]> {
    (0..N)
        .map(|_| tempfile::tempdir())
        .collect::<Result<Vec<_>, _>>()?
        .try_into()
        .ok()
        .context("too few folders")
}

async fn echo(client: &mut Client) -> Result<()> {
    let id = next_id();
    let reply = client.call_tool(id, offer::ECHO, "text").await?;
    check::result(&reply.head, reply.body, id).map(drop)
}

pub(crate) async fn call_cost(program: &Path, settings: &Settings) -> Result<Vec<Measure>> {
    let [first, second, third] = folders()?;
    let (servers, redis) = (start_servers(&CASES[0], first.path()).await?, Redis::start(first.path()).await?);
    let home = gateway::start(program, &servers, None, &redis.settings(), first.path()).await?;
    let other = gateway::start(program, &servers, None, &redis.settings(), second.path()).await?;
    let alone = gateway::start(program, &servers, None, "", third.path()).await?;
    let mut measures = Vec::new();
    for (case, bound) in [(&CASES[0], 1.0), (&CASES[1], 0.0)] {
        let mut client = Client::connect(&home.routes[0], case.era).await?;
        echo(&mut client).await?;
        client.move_to(&other.routes[0]).await?;
        let before = redis.commands().await?;
        for _ in 0..COUNTED_CALLS {
            echo(&mut client).await?;
        }
        // The replicas' beats and probes are lost in the rounding.
        let trips = ((redis.commands().await? - before) / f64::from(COUNTED_CALLS) * 10.0).round() / 10.0;

        let [with, without] =
            alternate([&home, &alone], case, settings).await?.map(|figures| figures.cpu_micros_per_call);
        let (cpu, before) = (CpuReading::take(redis.process.id())?, redis.commands().await?);
        load::measure(&home, case, settings.duration).await?;
        let each = CpuReading::take(redis.process.id())?.since(&cpu).as_secs_f64() * 1e6
            / (redis.commands().await? - before);
        let remark = format!(
            "{}: {with:.1} us of CPU, against {without:.1} us without a store, and {:.1} us in Redis",
            case.description,
            each * trips
        );
        measures.push(Measure {
            name: CALL,
            value: trips,
            unit: "round trips",
            target: Target::AtMost(bound),
            remark,
        });
    }
    for gateway in [alone, home, other] {
        gateway.process.stop().await?;
    }
    measures.push(relay_cost(program, &redis, [first.path(), second.path()]).await?);
    Ok(measures)
}

/// One request at a time for a user's process, at its replica and then at the other.
async fn relay_cost(program: &Path, redis: &Redis, folders: [&Path; 2]) -> Result<Measure> {
    let own = std::env::current_exe()?;
    let settings =
        format!("{}\nservers: {{own: {{command: '{}', args: [stdio]}}}}", redis.settings(), own.display());
    let home = gateway::start_with(program, &settings, None, folders[0]).await?;
    let other = gateway::start_with(program, &settings, None, folders[1]).await?;
    let (mut client, mut figures) = (Client::connect(&home.routes[0], Era::Session).await?, Vec::new());
    for replica in [&home, &other] {
        client.move_to(&replica.routes[0]).await?;
        let (before, started) = (redis.commands().await?, Instant::now());
        for id in (0..RELAYED_CALLS).map(|_| next_id()) {
            let reply = client.list_tools(id).await?;
            check::result(&reply.head, reply.body, id)?;
        }
        let all = [started.elapsed().as_secs_f64() * 1e3, redis.commands().await? - before];
        figures.push(all.map(|sum| sum / f64::from(RELAYED_CALLS)));
    }
    let remark =
        format!("what passing a request to its home adds; it then takes {:.0} commands", figures[1][1]);
    Ok(Measure {
        name: CALL,
        value: figures[1][0] - figures[0][0],
        unit: "ms",
        target: Target::AtMost(2.0),
        remark,
    })
}

pub(crate) async fn session_cost(program: &Path) -> Result<Vec<Measure>> {
    let mut measures = Vec::new();
    for is_shared in [false, true] {
        let [folder] = folders()?;
        let (servers, redis) =
            (start_servers(&CASES[0], folder.path()).await?, Redis::start(folder.path()).await?);
        let storage = if is_shared { redis.settings() } else { String::new() };
        let settings = format!("{storage}\nlimits: {{sessions: {}}}", IDLE_SESSIONS + USED_SESSIONS);
        let gateway = gateway::start(program, &servers, None, &settings, folder.path()).await?;
        let read = async || {
            anyhow::Ok([
                own_resident_mib(gateway.process.id())? * 1024.0,
                redis.figure("used_memory").await? / 1024.0,
            ])
        };
        let empty = read().await?;
        open_sessions(&gateway, IDLE_SESSIONS, false).await?;
        let idle = read().await?;
        open_sessions(&gateway, USED_SESSIONS, true).await?;
        let used = read().await?;
        let each = |index: usize| {
            let (idle, used) = (idle[index] - empty[index], used[index] - idle[index]);
            format!(
                "{:.2} KiB each, and {:.2} KiB with a session at a server",
                idle / f64::from(IDLE_SESSIONS),
                used / f64::from(USED_SESSIONS)
            )
        };
        let in_store = if is_shared { format!("; in Redis {}", each(1)) } else { " (no store)".to_owned() };
        let remark = format!("the gateway with {IDLE_SESSIONS} of them: {}{in_store}", each(0));
        measures.push(Measure {
            name: SESSIONS,
            value: idle[0] / 1024.0,
            unit: "MiB",
            target: Target::AtMost(200.0),
            remark,
        });
        gateway.process.stop().await?;
    }
    Ok(measures)
}

async fn open_sessions(gateway: &Proxy, count: u32, are_used: bool) -> Result<()> {
    let mut tasks = JoinSet::new();
    for _ in 0..CONNECTIONS {
        let (mut client, share) =
            (Client::connect(&gateway.routes[0], Era::Session).await?, count / u32::try_from(CONNECTIONS)?);
        tasks.spawn(async move {
            for number in 0..share {
                if number > 0 {
                    client.start_over().await?;
                }
                if are_used {
                    echo(&mut client).await?;
                }
            }
            anyhow::Ok(())
        });
    }
    tasks
        .join_all()
        .await
        .into_iter()
        .collect::<Result<()>>()
        .map_err(|error| gateway.process.blame(error))?;
    tokio::time::sleep(REST).await;
    Ok(())
}
