//! Server processes: who shares one, what it inherits, and that none is left behind.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::*;

fn telling_its_instance() -> Script {
    Script::new("a", &["which"]).on("which", |call| call.say(&call.instance.to_string()))
}

/// Which instance serves Ann's two sessions, Ann without one, and Bob: equal letters are one instance.
#[track_caller]
fn check_sharing(peer: &Peer, settings: Value, expected: &str) {
    let gateway = Gateway::start(json!({"servers": {"a": peer.entry_with(settings)}, "auth": ann_and_bob()}));
    let clients =
        [(Era::Session, "ann"), (Era::Session, "ann"), (Era::Stateless, "ann"), (Era::Stateless, "bob")];
    let mut seen = Vec::new();
    let mut letter = |client: Client| {
        let instance = client.call("which", json!({})).said().to_owned();
        assert_eq!(client.call("which", json!({})).said(), instance);
        if !seen.contains(&instance) {
            seen.push(instance.clone());
        }
        ["a", "b", "c", "d"][seen.iter().position(|other| *other == instance).unwrap()]
    };
    assert_eq!(clients.map(|(era, token)| letter(gateway.client_with(era, token))).concat(), expected);
}

#[test]
fn callers_share_an_instance_only_as_far_as_configured() {
    for (instances, expected, processes) in
        [("shared", "aaaa", 1), ("per_user", "aaab", 2), ("per_session", "abcd", 4)]
    {
        let peer = telling_its_instance().stdio();
        check_sharing(&peer, json!({"instances": instances}), expected);
        assert_eq!(peer.got("initialize").len(), processes, "{instances}");
    }
    check_sharing(&telling_its_instance().http(), json!({}), "abcd");
}

#[test]
fn equal_ids_from_two_clients_are_kept_apart_on_a_shared_process() {
    let peer = Script::new("a", &["t"]).on("t", |_answered_by_the_test| {}).stdio();
    let gateway = Gateway::start(
        json!({"servers": {"a": peer.entry_with(json!({"instances": "shared"}))}, "auth": ann_and_bob()}),
    );
    std::thread::scope(|scope| {
        for user in ["ann", "bob"] {
            let client = gateway.client_with(Era::Session, user);
            scope.spawn(move || {
                let reply = client.call("t", json!({"user": user}));
                assert_eq!((reply.said(), &reply.json["id"]), (user, &json!(1)));
            });
        }
        for call in peer.journal().wait_for_many(2, |call| call.is("t")).iter().rev() {
            call.say(call.params()["arguments"]["user"].as_str().unwrap());
        }
    });
}

#[test]
fn processes_are_capped_and_end_with_their_session_or_when_idle() {
    let peer = telling_its_instance().stdio();
    let gateway = Gateway::start(
        json!({"servers": {"a": peer.entry_with(json!({"instances": "per_session", "max_instances": 1}))}}),
    );
    let (first, second) = (gateway.client(Era::Session), gateway.client(Era::Session));
    first.call("which", json!({}));
    assert_has(second.call("which", json!({})).text, "`max_instances`");
    first.send("DELETE", "");
    peer.wait_for("exit");
    assert_eq!(second.call("which", json!({})).said(), "2");

    let peer = telling_its_instance().stdio();
    let gateway =
        Gateway::start(json!({"servers": {"a": peer.entry_with(json!({"idle_timeout": "300ms"}))}}));
    peer.wait_for("exit");
    assert_eq!(gateway.client(Era::Session).call("which", json!({})).said(), "2");
}

#[test]
fn noise_on_stdout_is_logged_and_skipped() {
    let script = Script::new("a", &["t"]).on("t", |call| {
        call.write("[INFO] ready\n\n{\"level\":30,\"msg\":\"json log\"}\n");
        call.send(json!({"level": 30, "msg": "handling", "id": call.json["id"]}));
        call.say("done");
    });
    let peer = script.stdio();
    let gateway = Gateway::start(json!({"servers": {"a": peer.entry()}}));
    assert_eq!(gateway.client(Era::Session).call("t", json!({})).said(), "done");
    gateway.logged(&["not a message: [INFO] ready"]);
}

#[test]
fn a_process_gets_its_own_variables_and_none_of_the_gateways_secrets() {
    let mut entry = node_server("everything", "stdio");
    entry["env"] = json!({"GIVEN": "yes"});
    let gateway = Gateway::start(json!({"servers": {"everything": entry}}));
    let environment: Value =
        serde_json::from_str(gateway.client(Era::Session).call("get-env", json!({})).said()).unwrap();
    assert_eq!((&environment["GIVEN"], &environment["GATEWAY_SECRET"]), (&json!("yes"), &Value::Null));
    assert!(environment["PATH"].is_string());
}

#[test]
fn stopping_or_removing_a_server_ends_every_process_tree() {
    // Each level ignores the polite signals, and the last one leaves the process group.
    let script =
        "trap '' INT TERM HUP; echo $$ >> pids; sh -c 'echo $$ >> pids; python3 leaver.py & wait' & wait";
    let leaver = "import os, time\nos.setsid()\nprint(os.getpid(), file=open('pids', 'a'), flush=True)\ntime.sleep(300)";
    for signal in [Signal::INT, Signal::TERM, Signal::HUP] {
        let entry = json!({"command": "sh", "args": ["-c", script]});
        let mut gateway =
            Project::new(json!({"servers": {"a": entry}})).with("leaver.py", leaver).launch(&[]);
        let file = gateway.project.path("pids");
        let pids = || std::fs::read_to_string(&file).unwrap_or_default();
        eventually("the tree has grown", || pids().lines().filter(|pid| is_running(pid)).count() == 3);
        if signal == Signal::HUP {
            gateway.reload("servers: {}");
        } else {
            assert!(gateway.stop(signal).success());
        }
        eventually("the tree is gone", || !pids().lines().any(is_running));
    }
}
