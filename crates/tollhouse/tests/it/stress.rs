//! Many users on one shared process, while it is killed and the configuration is reloaded.

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering};

use proptest::prelude::RngExt;
use proptest::test_runner::{RngAlgorithm, TestRng};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::support::*;

const USERS: u8 = 50;
const CALLS_EACH: usize = 40;

fn seeded(seed: u8) -> TestRng {
    TestRng::from_seed(RngAlgorithm::ChaCha, &[seed; 32])
}

/// Reports progress and answers with the call's own mark, after a delay that mixes up the order.
fn echo(call: &Exchange) {
    let params = call.params();
    let mark = params["arguments"]["mark"].as_str().unwrap();
    std::thread::sleep(std::time::Duration::from_millis(params["arguments"]["delay"].as_u64().unwrap()));
    call.notify(
        "notifications/progress",
        json!({"progressToken": params["_meta"]["progressToken"], "progress": 1, "message": mark}),
    );
    call.say(mark);
}

/// Gives the marks of the calls that were answered, and of those said not to have been carried out.
fn make_calls(gateway: &Gateway, user: u8, done: &AtomicUsize) -> (Vec<String>, Vec<String>) {
    let mut random = seeded(user);
    let client = gateway.client_with(ERAS[usize::from(user % 2)], &format!("token-{user}"));
    let (mut answered, mut not_run) = (Vec::new(), Vec::new());
    for number in 0..CALLS_EACH {
        let mark = format!("{user}/{number}");
        let arguments = json!({"mark": mark, "delay": random.random_range(0..20)});
        let reply = client.request(
            "tools/call",
            json!({"name": "echo", "arguments": arguments, "_meta": {"progressToken": 1}}),
        );
        assert_eq!((reply.status, &reply.json["id"]), (200, &json!(1)));
        assert!(reply.before.iter().all(|progress| progress["params"]["message"] == mark), "{reply:?}");
        if reply.json.get("result").is_some() {
            assert_eq!(reply.said(), mark);
            answered.push(mark);
        } else if reply.text.contains("was not carried out") {
            not_run.push(mark);
        } else {
            assert_has(&reply.text, "The outcome is unknown");
        }
        done.fetch_add(1, Ordering::SeqCst);
    }
    (answered, not_run)
}

#[test]
fn no_answer_is_crossed_no_call_runs_twice_and_no_process_is_left() {
    let peer = Script::new("s", &["echo"]).on("echo", echo).stdio();
    let tokens: Vec<Value> = (0..USERS)
        .map(|user| json!({"token": format!("token-{user}"), "subject": format!("user-{user}")}))
        .collect();
    let config = |round: usize| {
        // Every other reload changes the server itself.
        let mut entry = peer.entry_with(json!({"instances": "shared", "env": {"VERSION": (round / 2).to_string()}, "timeout": format!("{}s", 60 + round)}));
        entry["args"][1] =
            entry["args"][1].as_str().unwrap().replace("& exec", "& echo $$ $! >> pids; exec").into();
        json!({"servers": {"s": entry}, "auth": {"type": "tokens", "tokens": tokens}, "policy": {"cedar": "permit(principal, action, resource);"}})
    };
    let mut gateway = Gateway::start(config(0));
    let file = gateway.project.path("pids");
    let pids = || std::fs::read_to_string(&file).unwrap();
    let (done, total) = (AtomicUsize::new(0), usize::from(USERS) * CALLS_EACH);

    let outcomes: Vec<_> = std::thread::scope(|scope| {
        let (gateway, done) = (&gateway, &done);
        let users: Vec<_> =
            (0..USERS).map(|user| scope.spawn(move || make_calls(gateway, user, done))).collect();
        let mut random = seeded(USERS);
        for round in 1..=6 {
            let moment = total * round / 8 + random.random_range(0..total / 16);
            eventually("the next disturbance is due", || done.load(Ordering::SeqCst) >= moment);
            let newest = pids().lines().last().unwrap().split(' ').next().unwrap().to_owned();
            if is_running(&newest) {
                kill_process(Pid::from_raw(newest.parse().unwrap()).unwrap(), Signal::KILL).unwrap();
            }
            gateway.reload(config(round));
        }
        users.into_iter().map(|user| user.join().unwrap()).collect()
    });
    assert!(gateway.stop(Signal::TERM).success());

    let mut ran = HashSet::new();
    for call in peer.got("echo") {
        assert!(
            ran.insert(call.params()["arguments"]["mark"].as_str().unwrap().to_owned()),
            "ran twice: {call:?}"
        );
    }
    assert!(outcomes.iter().flat_map(|(_, not_run)| not_run).all(|mark| !ran.contains(mark)));
    let answered: usize = outcomes.iter().map(|(answered, _)| answered.len()).sum();
    assert!(answered > total / 2 && answered < total, "{answered} of {total} were answered");
    assert!(pids().lines().count() > 6 && !pids().split_whitespace().any(is_running));
}
