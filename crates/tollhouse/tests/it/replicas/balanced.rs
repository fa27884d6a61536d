//! Replicas behind a real nginx in round-robin.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use rustix::process::Signal;

use super::*;

const CLIENTS: usize = 200;

/// A call that did not get its result.
#[derive(Debug, Clone)]
struct Mishap {
    started: Instant,
    /// The replicas that its requests went to.
    served_by: String,
    cause: String,
}

fn balance(gateways: &[Gateway]) -> Balancer {
    Balancer::before(&gateways.iter().map(Gateway::port).collect::<Vec<_>>())
}

/// Calls `work`, and answers its question. The error is for a call that failed; one that is crossed panics.
fn work(client: &Client, id: &str, served_by: &mut String) -> Result<String, String> {
    let mut send = |message: &Value| {
        let events = client.send("POST", &message.to_string());
        served_by.push_str(events.headers["served-by"].to_str().unwrap());
        if matches!(events.status, 200 | 202) { Ok(events) } else { Err(format!("{:?}", events.finish())) }
    };
    let next = |events: &mut Events| {
        let text = catch_unwind(AssertUnwindSafe(|| events.next_text())).ok().flatten();
        text.map(|text| serde_json::from_str::<Value>(&text).unwrap()).ok_or("the stream broke off")
    };
    let mut params = json!({"name": "work", "arguments": {"id": id}});
    let mut events = send(&client.message(id, "tools/call", params.clone()))?;
    let asked = next(&mut events)?;
    let (key, question) = match client.era {
        Era::Session => (
            &String::new(),
            Some(&asked).filter(|asked| asked["method"].is_string()).ok_or(asked.to_string())?,
        ),
        Era::Stateless => asked["result"]["inputRequests"]
            .as_object()
            .and_then(|all| all.iter().next())
            .ok_or(asked.to_string())?,
    };
    assert_eq!(question["params"]["message"], id);
    let answer = filled(&format!("for-{id}"));
    if client.era == Era::Session {
        send(&json!({"jsonrpc": "2.0", "id": question["id"], "result": answer}))?;
    } else {
        (params["inputResponses"], params["requestState"]) =
            (json!({key: answer}), asked["result"]["requestState"].clone());
        events = send(&client.message(id, "tools/call", params))?;
    }
    let reply = next(&mut events)?;
    let said = reply["result"]["content"][0]["text"].as_str().ok_or(reply.to_string())?;
    assert_eq!(reply["id"], id);
    Ok(said.strip_prefix(&format!("{id} for-{id} ")).unwrap_or_else(|| panic!("{id} got {said}")).to_owned())
}

struct Load {
    successes: Vec<AtomicUsize>,
    mishaps: Journal<Mishap>,
    is_over: AtomicBool,
}

impl Load {
    fn keep_up(&self, index: usize, client: &Client) {
        let mut server_session = None;
        for number in (0..).take_while(|_| !self.is_over.load(Ordering::SeqCst)) {
            let (started, mut served_by) = (Instant::now(), String::new());
            match work(client, &format!("{index}-{number}"), &mut served_by) {
                Ok(session) => {
                    assert!(
                        client.era == Era::Stateless
                            || *server_session.get_or_insert(session.clone()) == session
                    );
                    self.successes[index].fetch_add(1, Ordering::SeqCst);
                }
                Err(cause) => self.mishaps.push(Mishap { started, served_by, cause }),
            }
        }
    }

    /// Waits until each client has made a whole call from now on, and gives the mishaps so far.
    fn settle(&self) -> Vec<Mishap> {
        let before: Vec<_> = self.successes.iter().map(|count| count.load(Ordering::SeqCst)).collect();
        eventually("every client has gone on", || {
            self.successes
                .iter()
                .zip(&before)
                .all(|(count, before)| count.load(Ordering::SeqCst) >= before + 2)
        });
        self.mishaps.all()
    }
}

#[test]
fn nothing_is_lost_repeated_or_crossed_through_a_kill_a_rolling_restart_and_a_failover() {
    let (mut redis, database, server) = (Redis::sentinel(), Store::postgres(), ledger_server());
    let tokens: Vec<_> = (0..CLIENTS)
        .map(|index| json!({"token": format!("token-{index}"), "subject": index.to_string()}))
        .collect();
    let mut config =
        json!({"servers": {"s": {"url": server.url}}, "auth": {"type": "tokens", "tokens": tokens}});
    (config["storage"], config["limits"]) = (redis.storage(), json!({"question_timeout": "20s"}));
    config["rate_limits"] = json!([{"name": "plenty", "calls": 100_000, "per": "1m"}]);
    let start = |port: u16| {
        ready(database.project(config.clone()).serve_with(&[
            "--log-format",
            "json",
            "--port",
            &port.to_string(),
        ]))
    };
    let mut gateways = [(); 3].map(|()| start(steady_port()));
    let balancer = balance(&gateways);
    let client = |index: usize| {
        Client::new(&balancer.url(), ERAS[index % 2])
            .token(&format!("token-{index}"))
            .declaring(json!({"elicitation": {}}))
            .connect()
    };
    let clients: Vec<Client> = (0..CLIENTS).map(client).collect();
    let load = Load {
        successes: clients.iter().map(|_| 0.into()).collect(),
        mishaps: Journal::default(),
        is_over: false.into(),
    };

    let disturb = || {
        assert_eq!(format!("{:?}", load.settle()), "[]");
        let port = gateways[0].port();
        gateways[0].stop(Signal::KILL);
        // nginx may still have a connection to it that it has not seen close.
        let dead_by = Instant::now() + Duration::from_millis(250);
        let in_flight = load.settle();
        assert!(!in_flight.is_empty());
        for Mishap { started, served_by, cause } in &in_flight {
            assert!(*started < dead_by && served_by.contains(&format!(":{port}")), "{served_by}: {cause}");
        }
        gateways[0] = start(port);

        for gateway in &mut gateways {
            assert!(gateway.stop(Signal::TERM).success());
            assert_lacks(gateway.log_text(), "did not finish");
            *gateway = start(gateway.port());
        }
        assert_eq!(format!("{:?}", &load.settle()[in_flight.len()..]), "[]", "in the rolling restart");

        redis.kill();
        eventually("the sentinel has acted", || redis.has_failed_over());
        assert_eq!(format!("{:?}", &load.settle()[in_flight.len()..]), "[]", "in the failover");
    };
    std::thread::scope(|scope| {
        for (index, client) in clients.iter().enumerate() {
            let load = &load;
            scope.spawn(move || load.keep_up(index, client));
        }
        let outcome = catch_unwind(AssertUnwindSafe(disturb));
        load.is_over.store(true, Ordering::SeqCst);
        outcome.unwrap();
    });

    let runs: Value = serde_json::from_str(clients[0].call("runs", json!({})).said()).unwrap();
    let successes: usize = load.successes.iter().map(|count| count.load(Ordering::SeqCst)).sum();
    assert!(
        runs.as_object().unwrap().len() >= successes
            && runs.as_object().unwrap().values().all(|count| count == 1)
    );
    for gateway in &mut gateways {
        gateway.stop(Signal::INT);
    }
    let verdict = gateways[0].project.run(&["audit", "verify"]).success();
    eprintln!(
        "{successes} calls succeeded, and {} were in flight at the kill. {verdict}",
        load.mishaps.all().len()
    );
}

#[test]
fn the_conformance_suite_passes() {
    use crate::conformance::{TASK_SCENARIOS, pass_task_scenarios_at, required_passes_at};
    let redis = Redis::start();
    let front = |name: &str, url: &str| {
        let gateways = replicas::<3>(&redis, json!({"name": name, "servers": {"subject": {"url": url}}}));
        (balance(&gateways), gateways)
    };
    let server = conformance_server();
    let (balancer, _gateways) = front("plain", &server.url);
    assert_eq!(
        ["2025-11-25", "2026-07-28"].map(|revision| required_passes_at(&balancer.url(), revision)),
        [30, 37]
    );
    for (era, scenarios) in [(Era::Stateless, &TASK_SCENARIOS[..]), (Era::Session, &TASK_SCENARIOS[..8])] {
        let server = task_server(era);
        let (balancer, _gateways) = front(&format!("{era:?}"), &server.url);
        pass_task_scenarios_at(&balancer.url(), scenarios);
    }
}

#[test]
fn every_sdk_and_the_oldest_transport_are_asked_and_answer() {
    let (redis, legacy) = (Redis::start(), Sdk::TypeScript1.listen(&["sse"]));
    let servers =
        json!({"old": {"url": legacy.url, "transport": "sse"}, "own": Sdk::TypeScript2.stdio_server(&[])});
    let gateways = replicas::<3>(&redis, json!({"servers": servers}));
    let balancer = balance(&gateways);
    let steps = ["old_survey", "own_survey", "own_whoami", "own_whoami"]
        .map(|name| json!({"op": "call_tool", "name": name}));
    let ways = SDKS
        .map(|sdk| (sdk, "http", "mcp"))
        .into_iter()
        .chain([(Sdk::TypeScript1, "sse", "sse"), (Sdk::Python1, "sse", "sse")]);
    for (sdk, transport, path) in ways {
        let url = format!("{}/{path}", balancer.base);
        let report =
            sdk.run(&json!({"transport": transport, "url": url, "elicit": {"name": "Ann"}, "steps": steps}));
        let said = |step: usize| &report["steps"][step]["result"]["content"][0]["text"];
        assert_eq!([said(0), said(1)], ["Hello, Ann"; 2], "{sdk:?} {transport}: {report}");
        assert!(said(2).is_string() && said(2) == said(3), "{report}");
    }
}

#[test]
fn a_session_s_task_is_followed_from_any_replica() {
    for era in ERAS {
        let (redis, server) = (Redis::start(), task_server(era));
        let gateways = replicas::<3>(&redis, json!({"servers": {"s": {"url": server.url}}}));
        let balancer = balance(&gateways);
        let steps = json!([{"op": "list_tools"}, {"op": "call_tool", "name": "confirm_delete"}]);
        let plan = json!({"transport": "http", "url": balancer.url(), "tasks": true, "elicit": {"name": "Ann"}, "steps": steps});
        let step = &Sdk::TypeScript1.run(&plan)["steps"][1];
        assert_eq!(step["result"]["isTask"], true, "{step}");
        assert_eq!(step["result"]["content"][0]["text"], "Hello, Ann", "{step}");
    }
}

#[test]
fn the_compose_example_s_configuration_is_valid() {
    let compose = std::fs::read_to_string(root().join("deploy/compose/compose.yaml")).unwrap();
    let given = compose
        .split("environment:")
        .nth(1)
        .unwrap()
        .lines()
        .skip(1)
        .map_while(|line| line.trim().split_once(": ${"));
    let value =
        |name: &str| if name.ends_with("URL") { "http://server/mcp".to_owned() } else { name.repeat(4) };
    let project = given.fold(Project::empty(), |project, (name, _)| project.variable(name, &value(name)));
    let file = root().join("deploy/compose/tollhouse.yaml");
    assert_eq!(
        project.run(&["check", "--format", "json", "-c", file.to_str().unwrap()]).json()["diagnostics"],
        json!([])
    );
}
