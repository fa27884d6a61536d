//! What the LLM proxy adds to the first token, and what more message policies add to a call.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::compare::{Settings, median_of};
use crate::gateway::{self, TOKEN};
use crate::http::Connection;
use crate::load::Proxy;
use crate::report::{Measure, Target};

pub(crate) const NAME: &str = "llm";

/// Far less than any real model takes, so that it hides little of the gateway's own time.
const VERDICT_TIME: Duration = Duration::from_millis(20);
const FIRST: &str = "data: {\"choices\":[{\"index\":0,\"delta\":{\"content\":\"FIRST\"}}]}\n\n";
const LAST: &str = "data: [DONE]\n\n";

pub(crate) async fn measure(program: &Path, settings: &Settings) -> Result<Vec<Measure>> {
    let (listener, folder) = (TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?, tempfile::tempdir()?);
    let provider = listener.local_addr()?;
    let serving = tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(attend(stream));
        }
    });
    let start = async |count: usize| {
        let policy = |number| json!({"name": format!("p{number}"), "definition": format!("Rule {number}."), "direction": "user-message"});
        let config = json!({
            "servers": {},
            "auth": {"type": "tokens", "tokens": [{"token": TOKEN, "subject": "ann"}]},
            "llm": {"providers": {"p": {"api": "openai", "url": format!("http://{provider}/v1"), "key": "a-key-of-the-provider"}}, "judge": {"screen": "p/judge"}},
            "message_policies": (0..count).map(policy).collect::<Vec<_>>(),
        });
        let own = folder.path().join(count.to_string());
        std::fs::create_dir(&own)?;
        gateway::start_with(program, &config.to_string(), Some(TOKEN), &own).await
    };
    let gateways = [start(0).await?, start(1).await?, start(10).await?];
    let [none, one, ten] = gateways.each_ref().map(|gateway: &Proxy| gateway.routes[0].address);
    let [direct, proxied] = first_tokens([provider, none], settings.rounds * 300).await?;
    let [under_one, under_ten] = first_tokens([one, ten], settings.rounds * 30).await?;
    ensure!(under_one > VERDICT_TIME.as_secs_f64() * 1e3, "the policy is not applied");
    for gateway in gateways {
        gateway.process.stop().await?;
    }
    serving.abort();
    let added = format!("added to the first token with no policy: {proxied:.2} ms against {direct:.2} ms");
    let compared = format!(
        "ten policies against one: {under_ten:.1} ms and {under_one:.1} ms, with a judge that takes {VERDICT_TIME:?}"
    );
    Ok(vec![
        Measure {
            name: NAME,
            value: proxied - direct,
            unit: "ms",
            target: Target::AtMost(1.0),
            remark: added,
        },
        Measure {
            name: NAME,
            value: under_ten / under_one,
            unit: "times",
            target: Target::AtMost(1.3),
            remark: compared,
        },
    ])
}

/// The median milliseconds at each address, asked in turn. No two messages are the same, so no verdict is cached.
async fn first_tokens(addresses: [SocketAddr; 2], count: u32) -> Result<[f64; 2]> {
    let mut ways = Vec::new();
    for address in addresses {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        ways.push((stream, address));
    }
    let mut times = [Vec::new(), Vec::new()];
    for number in 0..count {
        let text = format!("{number}: {}", "Tell me about the order that I placed last week. ".repeat(40));
        let body = json!({"model": "main", "stream": true, "messages": [{"role": "user", "content": text}]})
            .to_string();
        for ((stream, address), times) in ways.iter_mut().zip(&mut times) {
            let request = format!(
                "POST /llm/p/v1/chat/completions HTTP/1.1\r\nHost: {address}\r\nAuthorization: Bearer {TOKEN}\r\n\
                 Content-Type: application/json\r\nContent-Length: {}\r\n\r\n{body}",
                body.len()
            );
            let (began, mut reply) = (Instant::now(), Vec::new());
            stream.write_all(request.as_bytes()).await?;
            read_until(stream, &mut reply, "FIRST").await?;
            times.push(began.elapsed().as_secs_f64() * 1e3);
            read_until(stream, &mut reply, "\r\n0\r\n\r\n").await?;
        }
    }
    Ok(times.map(median_of))
}

async fn read_until(stream: &mut TcpStream, reply: &mut Vec<u8>, wanted: &str) -> Result<()> {
    while !String::from_utf8_lossy(reply).contains(wanted) {
        ensure!(stream.read_buf(reply).await? > 0, "the connection was closed");
        let text = String::from_utf8_lossy(reply);
        ensure!(
            text.starts_with("HTTP/1.1 200") && !text.contains("policy-violation"),
            "wrong reply: {text:.500}"
        );
    }
    Ok(())
}

async fn attend(stream: TcpStream) -> Result<()> {
    let mut connection = Connection::over(stream)?;
    loop {
        if String::from_utf8_lossy(connection.receive().await?.body).contains(r#""model":"judge""#) {
            tokio::time::sleep(VERDICT_TIME).await;
            let verdict = r#"{"choices":[{"message":{"content":"yes"}}]}"#;
            connection
                .send([&format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{verdict}", verdict.len())])
                .await?;
        } else {
            let head =
                "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n";
            connection.send([&format!("{head}{:x}\r\n{FIRST}\r\n", FIRST.len())]).await?;
            connection.send([&format!("{:x}\r\n{LAST}\r\n0\r\n\r\n", LAST.len())]).await?;
        }
    }
}
