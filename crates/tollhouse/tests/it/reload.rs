//! Changes without a restart, and stopping without losing a call.

use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

fn slow(label: &str) -> Peer {
    Script::new(label, &["t", "wait"])
        .on("wait", |call| call.notify("notifications/vendor", json!({})))
        .stdio()
}

/// A call that has reached its server.
fn in_flight(client: &Client, tool: &str) -> Events {
    let mut events = client.begin("tools/call", json!({"name": tool}));
    events.next_message();
    events
}

#[test]
fn sessions_calls_and_unchanged_processes_survive_and_clients_are_told() {
    let (kept, removed, added) = (slow("kept"), slow("removed"), slow("added"));
    let gateway = Gateway::start(json!({"servers": {"kept": kept.entry(), "removed": removed.entry()}}));
    let clients = ERAS.map(|era| gateway.client(era));
    let streams = clients.each_ref().map(|client| client.watch(&[]));
    let calls = [in_flight(&clients[0], "kept_wait"), in_flight(&clients[1], "removed_wait")];

    gateway.reload(json!({"servers": {"kept": kept.entry_with(json!({"tools": {"deny": ["wait"]}, "timeout": "1h"})), "added": added.entry()}}));
    for (client, mut events) in clients.iter().zip(streams) {
        assert_eq!(events.next_message()["method"], "notifications/tools/list_changed");
        assert_eq!(client.tools(), ["kept_t", "added_t", "added_wait"]);
        assert_eq!(client.call("removed_t", json!({})).error(), (200, -32602));
        assert_eq!(client.call("kept_t", json!({})).said(), "kept:t");
    }
    for (peer, call) in [&kept, &removed].into_iter().zip(calls) {
        peer.wait_for("wait").say("finished");
        assert_eq!(call.finish().said(), "finished");
    }
    removed.wait_for("exit");
    assert_eq!((kept.got("initialize").len(), kept.got("exit").len()), (1, 0));
}

#[test]
fn a_changed_server_is_replaced() {
    let peer = slow("s");
    let gateway = Gateway::start(json!({"servers": {"s": peer.entry()}}));
    let client = gateway.client(Era::Session);
    gateway.reload(json!({"servers": {"s": peer.entry_with(json!({"env": {"NEW": "1"}}))}}));
    client.call("t", json!({})).result();
    assert_eq!((peer.wait_for("t").instance, peer.wait_for("exit").instance), (2, 1));
}

#[test]
fn a_policy_file_is_watched_and_a_broken_one_leaves_the_old_in_force() {
    let peer = slow("s");
    let project = Project::new(json!({"servers": {"s": peer.entry()}, "policy": {"files": ["p.cedar"]}}));
    let gateway = project.with("p.cedar", "permit(principal, action, resource);").serve();
    let client = gateway.client(Era::Session);
    gateway.await_reload(|| {
        gateway.project.write("p.cedar", r#"permit(principal, action, resource == Tool::"wait");"#)
    });
    assert_eq!(client.call("t", json!({})).error(), (200, 403));

    gateway.await_reload(|| gateway.project.write("p.cedar", "permit(principal, action"));
    gateway.logged(&["p.cedar:1:", "failed to parse"]);
    gateway.logged(&["the old one stays in force"]);
    gateway.await_reload(|| std::fs::remove_file(gateway.project.path("tollhouse.yaml")).unwrap());
    assert_eq!(client.tools(), ["wait"]);
    gateway.reload(json!({"servers": {"s": peer.entry()}}));
    assert_eq!(client.call("t", json!({})).said(), "s:t");
}

#[test]
fn a_swapped_link_is_seen_as_a_config_map_makes_it_and_sighup_reloads_too() {
    let project = Project::empty()
        .with("one/c.yaml", "servers: {}\nname: one")
        .with("two/c.yaml", "servers: {}\nname: two");
    let link = |target: &str, name: &str| std::os::unix::fs::symlink(target, project.path(name)).unwrap();
    link("one", "data");
    link("two", "next");
    link("data/c.yaml", "tollhouse.yaml");
    let gateway = project.serve();
    gateway.await_reload(|| {
        std::fs::rename(gateway.project.path("next"), gateway.project.path("data")).unwrap()
    });
    assert_eq!(gateway.client(Era::Session).greeting["serverInfo"]["name"], "two");
    gateway.await_reload(|| gateway.signal(Signal::HUP));
    assert_lacks(gateway.log_text(), "not reloaded");
}

#[test]
fn a_change_that_needs_a_restart_is_refused_whole() {
    let gateway = Gateway::start("servers: {}\nname: old");
    gateway.reload("servers: {}\nname: new\nlisten: 127.0.0.2:0");
    gateway.logged(&["takes a restart"]);
    assert_eq!(gateway.client(Era::Session).greeting["serverInfo"]["name"], "old");
}

#[test]
fn a_withdrawn_token_ends_its_streams_and_a_withdrawn_permit_its_subscription() {
    let peer = Script::new("s", &[])
        .offer("resources", json!([{"uri": "doc://a", "name": "a"}]))
        .talkative()
        .stdio();
    let mut config = json!({"servers": {"s": peer.entry()}, "auth": ann_and_bob()});
    let gateway = Gateway::start(&config);
    let of_bob = ERAS.map(|era| gateway.client_with(era, "bob").watch(&[]));
    let mut legacy = Client::new(&format!("{}/sse", gateway.base), Era::Session).token("bob").send("GET", "");
    legacy.next_text();
    let _of_ann = gateway.client_with(Era::Session, "ann").watch(&["doc://a"]);

    config["auth"]["tokens"].as_array_mut().unwrap().pop();
    config["policy"] = json!({});
    gateway.reload(config);
    assert!(of_bob.into_iter().chain([legacy]).all(|events| events.finish().before.is_empty()));
    peer.wait_for("resources/unsubscribe");
}

#[test]
fn sigterm_refuses_new_calls_and_waits_for_those_in_flight() {
    let peer = slow("s");
    let mut gateway = Gateway::start(json!({"servers": {"s": peer.entry()}}));
    let (session, stateless) = (gateway.client(Era::Session), gateway.client(Era::Stateless));
    let (call, listening) = (in_flight(&session, "wait"), stateless.watch(&[]));
    gateway.signal(Signal::TERM);
    gateway.logged(&["stopping once"]);
    assert_eq!([session.call("t", json!({})).status, stateless.call("t", json!({})).status], [503, 503]);
    assert_eq!(Client::new(&format!("{}/readyz", gateway.base), Era::Session).send("GET", "").status, 503);
    peer.wait_for("wait").say("finished");
    assert_eq!(call.finish().said(), "finished");
    assert_eq!(listening.finish().result()["resultType"], "complete");
    assert!(gateway.wait().success());
    peer.wait_for("exit");
}

#[test]
fn a_call_that_outlasts_the_drain_gets_an_error() {
    for is_http in [true, false] {
        let peer = Script::new("s", &["wait"])
            .on("wait", |call| call.notify("notifications/vendor", json!({})))
            .start(is_http);
        let mut gateway =
            Gateway::start(json!({"servers": {"s": peer.entry()}, "limits": {"drain_timeout": "100ms"}}));
        let call = in_flight(&gateway.client(Era::Session), "wait");
        gateway.signal(Signal::TERM);
        assert_has(call.finish().text, "The outcome is unknown");
        assert!(gateway.wait().success());
    }
}
