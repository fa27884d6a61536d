//! One round of closed-loop load on one proxy.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::cases::{Case, Work};
use crate::check::Checker;
use crate::client::{Client, Route, next_id};
use crate::offer;
use crate::process::Process;
use crate::usage::CpuReading;

pub(crate) const CONNECTIONS: usize = 32;

const WARM_UP: Duration = Duration::from_millis(700);
/// How long a round may overrun before the proxy counts as stuck.
const PATIENCE: Duration = Duration::from_secs(30);

/// A running proxy. The connections are spread evenly over its routes.
pub(crate) struct Proxy {
    pub(crate) process: Process,
    pub(crate) routes: Vec<Route>,
}

pub(crate) struct Figures {
    pub(crate) cpu_micros_per_call: f64,
    pub(crate) calls_per_second: f64,
    pub(crate) p50_millis: f64,
    pub(crate) p99_millis: f64,
}

pub(crate) async fn measure(proxy: &Proxy, case: &Case, duration: Duration) -> Result<Figures> {
    let outcome = timeout(WARM_UP + duration + PATIENCE, round(proxy, case, duration)).await;
    outcome.context("a request was never answered").flatten().map_err(|error| proxy.process.blame(error))
}

async fn round(proxy: &Proxy, case: &Case, duration: Duration) -> Result<Figures> {
    let checker = Arc::new(Checker::new(case.work, case.tools_per_server));
    let mut clients = Vec::new();
    for route in proxy.routes.iter().cycle().take(CONNECTIONS) {
        clients.push(Client::connect(route, case.era).await?);
    }
    drive(&mut clients, case.work, &checker, WARM_UP).await?;

    // No call is in flight at either reading, so the CPU between them belongs to exactly the counted calls.
    let before = CpuReading::take(proxy.process.id())?;
    let start = Instant::now();
    let mut latencies = drive(&mut clients, case.work, &checker, duration).await?;
    let elapsed = start.elapsed();
    let cpu = CpuReading::take(proxy.process.id())?.since(&before);

    for client in clients {
        client.close().await?;
    }
    latencies.sort_unstable();
    let calls = f64::from(u32::try_from(latencies.len())?);
    let percentile = |rank: usize| latencies[latencies.len() * rank / 100].as_secs_f64() * 1e3;
    Ok(Figures {
        cpu_micros_per_call: cpu.as_secs_f64() * 1e6 / calls,
        calls_per_second: calls / elapsed.as_secs_f64(),
        p50_millis: percentile(50),
        p99_millis: percentile(99),
    })
}

/// Keeps every client busy for `duration`, and returns the latency of each call. Each makes at least one.
async fn drive(
    clients: &mut Vec<Client>,
    work: Work,
    checker: &Arc<Checker>,
    duration: Duration,
) -> Result<Vec<Duration>> {
    let deadline = Instant::now() + duration;
    let mut tasks = JoinSet::new();
    for mut client in clients.drain(..) {
        let checker = Arc::clone(checker);
        tasks.spawn(async move {
            let mut latencies = Vec::new();
            while latencies.is_empty() || Instant::now() < deadline {
                latencies.push(call(&mut client, work, &checker).await?);
            }
            anyhow::Ok((client, latencies))
        });
    }

    let mut all = Vec::new();
    while let Some(finished) = tasks.join_next().await {
        let (client, latencies) = finished??;
        clients.push(client);
        all.extend(latencies);
    }
    Ok(all)
}

async fn call(client: &mut Client, work: Work, checker: &Checker) -> Result<Duration> {
    let id = next_id();
    let text = format!("This is call number {id}.");
    let start = Instant::now();
    let reply = match work {
        Work::Echo => client.call_tool(id, offer::ECHO, &text).await?,
        Work::Large => client.call_tool(id, offer::LARGE, &text).await?,
        Work::List => client.list_tools(id).await?,
    };
    let latency = start.elapsed();
    checker.check(&reply, id, &text)?;
    Ok(latency)
}
