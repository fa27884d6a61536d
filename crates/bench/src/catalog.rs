//! A registry with many entries: how long a sync takes, and a page.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use crate::compare::median_of;
use crate::gateway;
use crate::http::Connection;
use crate::report::{Measure, Target};
use crate::usage::own_resident_mib;

pub(crate) const NAME: &str = "registry";

const ENTRIES: usize = 50_000;
const READS: usize = 51;
const PATIENCE: Duration = Duration::from_mins(2);

pub(crate) async fn measure(program: &Path) -> Result<Vec<Measure>> {
    let (folder, servers) = (tempfile::tempdir()?, (0..ENTRIES).map(server).collect::<Vec<_>>());
    let file = json!({"version": "1.0.0", "data": {"servers": servers}}).to_string();
    std::fs::write(folder.path().join("catalog.json"), &file)?;
    let config =
        "registry: {sources: [{name: pushed, managed: {}}, {name: many, file: {path: catalog.json}}]}";
    let began = Instant::now();
    let gateway = gateway::start_with(program, config, None, folder.path()).await?;
    let mut connection = Connection::open(gateway.routes[0].address).await?;
    let mut get = async |path: &str| -> Result<(Value, f64)> {
        let sent = Instant::now();
        connection.send(["GET ", path, " HTTP/1.1\r\nHost: localhost\r\n\r\n"]).await?;
        let (reply, taken) = (connection.receive().await?, sent.elapsed());
        Ok((serde_json::from_slice(reply.body).context("the reply is not JSON")?, taken.as_secs_f64() * 1e3))
    };
    while get("/v1/sources/many").await?.0["syncStatus"]["serverCount"] != ENTRIES {
        ensure!(began.elapsed() < PATIENCE, "the source was not synced");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    let remark = format!(
        "from the gateway's start until {ENTRIES} entries in a file of {} MiB are stored and served",
        file.len() >> 20
    );
    let mut measures = vec![Measure {
        name: NAME,
        value: began.elapsed().as_secs_f64(),
        unit: "s",
        target: Target::AtMost(10.0),
        remark,
    }];

    let (far, _) = get("/v0.1/servers?search=n0490&limit=1").await?;
    let cursor = far["metadata"]["nextCursor"].as_str().context("there is no cursor")?;
    for (what, query, count) in [
        ("a page of 100", format!("limit=100&cursor={cursor}"), 100),
        ("a search of all", "search=N049999".to_owned(), 1),
    ] {
        let mut times = Vec::new();
        for _ in 0..READS {
            let (page, taken) = get(&format!("/v0.1/servers?{query}")).await?;
            ensure!(page["metadata"]["count"] == count, "{what} gave {}", page["metadata"]);
            times.push(taken);
        }
        let remark = format!("{what}; the gateway takes {:.0} MiB", own_resident_mib(gateway.process.id())?);
        measures.push(Measure {
            name: NAME,
            value: median_of(times),
            unit: "ms",
            target: Target::AtMost(20.0),
            remark,
        });
    }
    gateway.process.stop().await?;
    Ok(measures)
}

fn server(number: usize) -> Value {
    let variable = |name: &str| json!({"name": name, "description": "What the server signs in with", "isRequired": true, "isSecret": true});
    json!({
        "name": format!("com.example/n{number:06}"),
        "title": format!("Server {number}"),
        "description": format!("Reads and changes the records of system {number}, and searches them by date or by owner"),
        "version": "1.0.0",
        "repository": {"url": format!("https://git.example.com/servers/{number}"), "source": "git"},
        "packages": [{
            "registryType": "npm",
            "identifier": format!("@example/server-{number}"),
            "version": "1.0.0",
            "transport": {"type": "stdio"},
            "environmentVariables": [variable("USER_NAME"), variable("TOKEN")],
        }],
    })
}
