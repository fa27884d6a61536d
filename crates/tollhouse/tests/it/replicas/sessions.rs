//! A session that goes from replica to replica.

use rustix::process::Signal;

use super::*;

#[test]
fn many_requests_at_a_new_replica_resume_the_server_s_session_once() {
    let (redis, server) = (Redis::start(), telling().http());
    let a = replica(&redis, &serving(&server));
    let ann = a.client_with(Era::Session, "ann");
    let instance = which(&ann);
    let b = replica(&redis, &serving(&server));
    let there = ann.at(&b);
    std::thread::scope(|scope| {
        for _ in 0..16 {
            scope.spawn(|| assert_eq!(which(&there), instance));
        }
    });
    let in_session =
        |name| server.got(name).iter().filter(|got| got.instance.to_string() == instance).count();
    assert_eq!(["initialize", "ping", "GET"].map(in_session), [1, 1, 1]);
    let ids: std::collections::HashSet<_> =
        server.got("which").iter().map(|call| call.json["id"].to_string()).collect();
    assert_eq!(ids.len(), 17);
}

#[test]
fn a_call_costs_one_look_at_the_store_in_a_session_and_none_without() {
    let (redis, server) = (Redis::start(), telling().http());
    let [a, b] = replicas(&redis, serving(&server));
    for (era, looks) in [(Era::Session, 100), (Era::Stateless, 0)] {
        let clients = [a.client_with(era, "ann")].map(|client| [client.at(&b), client]).concat();
        clients.iter().cycle().take(4).for_each(|client| drop(which(client)));
        let counts = || ["getex", "eval", "publish"].map(|command| redis.count(command));
        let (before, started) = (counts(), std::time::Instant::now());
        clients.iter().cycle().take(100).for_each(|client| drop(which(client)));
        let after = counts();
        assert_eq!(after[0] - before[0], looks);
        // Each replica's probes and beats go on meanwhile.
        let upkeep = 6 * (usize::try_from(started.elapsed().as_secs()).unwrap() + 2);
        assert!(after[1] + after[2] - before[1] - before[2] <= upkeep, "{before:?} {after:?}");
    }
}

#[test]
fn an_evicted_session_is_rebuilt_and_one_that_expires_ends_at_its_server_once() {
    let (redis, server) = (Redis::start(), telling().http());
    let mut config = serving(&server);
    config["limits"] = json!({"session_cache": 1, "session_idle": "4s"});
    let [mut a, mut b] = replicas(&redis, config);
    let clients = [(); 4].map(|()| a.client_with(Era::Session, "ann"));
    let instances = clients.each_ref().map(which);
    for _ in 0..2 {
        assert_eq!(clients.each_ref().map(|client| which(&client.at(&b))), instances);
    }
    let of_clients = |got: &Exchange| instances.contains(&got.instance.to_string());
    assert!(server.got("ping").into_iter().filter(of_clients).count() > 4);
    server.journal().wait_for_many(4, |got| got.is("DELETE") && of_clients(got));
    assert_eq!(clients[0].at(&b).call("which", json!({})).status, 404);
    a.stop(Signal::INT);
    b.stop(Signal::INT);
    assert_eq!(server.got("DELETE").into_iter().filter(of_clients).count(), 4);
}

#[test]
fn a_session_that_the_server_forgets_is_replaced_once_for_all() {
    let forgotten = Journal::<usize>::default();
    let known = forgotten.clone();
    let forget =
        move |got: &Exchange| known.all().contains(&got.instance).then(|| got.respond(404, "", "")).is_some();
    let server = Script::new("", &["which"])
        .intercept(forget)
        .on("which", |call| call.say(&call.instance.to_string()))
        .http();
    let redis = Redis::start();
    let [a, b] = replicas(&redis, serving(&server));
    let ann = a.client_with(Era::Session, "ann");
    let first = which(&ann);
    assert_eq!(which(&ann.at(&b)), first);
    forgotten.push(first.parse().unwrap());
    let second = which(&ann.at(&b));
    assert_ne!(second, first);
    assert_eq!([which(&ann), which(&ann.at(&b))], [&*second; 2]);
}

#[test]
fn a_log_level_and_a_session_s_own_tools_hold_everywhere() {
    let (redis, ledger) = (Redis::start(), ledger_server());
    let noisy = Script::new("", &["log"]).talkative().on("log", |call| {
        for level in ["info", "error"] {
            call.notify("notifications/message", json!({"level": level, "data": "x"}));
        }
        call.say("done");
    });
    let noisy = noisy.http();
    let [a, b] = replicas(&redis, json!({"servers": {"l": {"url": ledger.url}, "n": noisy.entry()}}));
    let client = a.client(Era::Session);
    for (level, setter, heard) in [("info", &a, 2), ("error", &b, 1), ("info", &b, 2)] {
        client.at(setter).request("logging/setLevel", json!({"level": level})).result();
        assert_eq!(
            [&a, &b].map(|gateway| client.at(gateway).call("n_log", json!({})).before.len()),
            [heard; 2]
        );
    }

    client.call("l_runs", json!({})).result();
    let mut stream = client.at(&b).watch(&[]);
    client.at(&b).call("l_grow", json!({})).result();
    assert_eq!(stream.next_message()["method"], "notifications/tools/list_changed");
    for gateway in [&a, &b] {
        eventually("the tool is listed", || client.at(gateway).tools().contains(&"l_grown".to_owned()));
        assert_eq!(client.at(gateway).call("l_grown", json!({})).said(), "grown");
    }
    assert!(!b.client(Era::Session).tools().contains(&"l_grown".to_owned()));
}

#[test]
fn a_link_that_one_replica_has_seen_is_read_at_another() {
    let link = json!({"content": [{"type": "resource_link", "uri": "made://1", "name": "1"}]});
    let resources = |label| Script::new(label, &["make"]).offer("resources", json!([]));
    let (x, y) = (resources("x").http(), resources("y").on("make", move |call| call.result(&link)).http());
    let redis = Redis::start();
    let [a, b] = replicas(&redis, json!({"servers": {"x": x.entry(), "y": y.entry()}}));
    a.client(Era::Stateless).call("y_make", json!({})).result();
    eventually("it has been told", || b.client(Era::Stateless).read("made://1").text.contains("y:made://1"));
}
