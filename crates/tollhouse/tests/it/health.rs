//! Probes, states, the circuit breaker and restarts.

use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

use serde_json::{Value, json};

use crate::support::*;

/// A server that answers everything with the HTTP status in the switch, unless that is 0.
fn switchable() -> (Peer, Arc<AtomicU16>) {
    let switch = Arc::new(AtomicU16::new(0));
    let status = switch.clone();
    let script = Script::new("s", &["t"]).intercept(move |any| {
        let status = status.load(Ordering::SeqCst);
        (status != 0).then(|| any.respond(status, "", "")).is_some()
    });
    (script.http(), switch)
}

/// Waits until the first server's status has `value` for `key`, and gives that status.
#[track_caller]
fn await_status(gateway: &Gateway, key: &str, value: impl Into<Value>) -> Value {
    let (value, mut seen) = (value.into(), Value::Null);
    eventually(&format!("{key} is {value}"), || {
        seen = gateway.status()["backends"][0].clone();
        seen[key] == value
    });
    seen
}

#[test]
fn a_failing_server_is_left_out_at_the_threshold_and_comes_back_as_degraded() {
    let ((peer, switch), other) = (switchable(), Script::new("other", &["t"]).http());
    let gateway = Gateway::start(
        json!({"servers": {"s": peer.entry(), "other": other.entry()}, "health": {"unhealthy_threshold": 2}}),
    );
    let client = gateway.client(Era::Session);
    let mut events = client.watch(&[]);
    switch.store(500, Ordering::SeqCst);
    assert_eq!(client.call("s_t", json!({})).error(), (200, -32603));
    assert_eq!(await_status(&gateway, "consecutive_failures", 1)["health"], "healthy");
    assert_has(&await_status(&gateway, "health", "unhealthy")["error"], "HTTP 500");
    assert_eq!(events.next_message()["method"], "notifications/tools/list_changed");
    assert_eq!(client.tools(), ["other_t"]);

    switch.store(401, Ordering::SeqCst);
    await_status(&gateway, "health", "unauthenticated");
    switch.store(0, Ordering::SeqCst);
    await_status(&gateway, "health", "degraded");
    assert_eq!(events.next_message()["method"], "notifications/tools/list_changed");
    assert_eq!(client.call("s_t", json!({})).said(), "s:t");
    await_status(&gateway, "health", "healthy");
}

#[test]
fn an_open_breaker_fails_calls_at_once_until_a_trial_succeeds() {
    let (peer, switch) = switchable();
    let health = json!({"interval": "50ms", "circuit_breaker": {"enabled": true, "failure_threshold": 2, "timeout": "2s"}});
    let gateway = Gateway::start(json!({"servers": {"s": peer.entry()}, "health": health}));
    let client = gateway.client(Era::Stateless);
    switch.store(503, Ordering::SeqCst);
    assert_eq!(await_status(&gateway, "circuit_breaker", "open")["consecutive_failures"], 2);
    assert_has(client.call("t", json!({})).text, "circuit breaker is open");
    assert!(peer.got("t").is_empty());
    assert_eq!(await_status(&gateway, "consecutive_failures", 3)["circuit_breaker"], "open");
    switch.store(0, Ordering::SeqCst);
    await_status(&gateway, "circuit_breaker", "closed");
    assert_eq!(client.call("t", json!({})).said(), "s:t");
}

#[test]
fn with_partial_failure_set_to_fail_a_list_names_the_server_that_is_down() {
    let peer = Script::new("s", &["t"]).http();
    let servers = json!({"s": peer.entry(), "gone": {"command": "no-such-program"}});
    let gateway = Gateway::start(json!({"servers": servers, "health": {"partial_failure": "fail"}}));
    assert_has(gateway.client(Era::Session).request("tools/list", json!({})).text, "Server `gone` failed");
}

#[test]
fn a_process_that_crashes_or_stops_answering_is_started_again() {
    let peer = Script::new("s", &["t"]).stdio();
    let _gateway = Gateway::start(json!({"servers": {"s": peer.entry()}}));
    peer.wait_for("initialize").hang_up();
    peer.journal().wait_for(|first| first.is("initialize") && first.instance == 2);

    let lists = AtomicU16::new(0);
    let peer = Script::new("s", &["t"])
        .intercept(move |list| {
            list.is("tools/list") && list.instance == 1 && lists.fetch_add(1, Ordering::SeqCst) > 0
        })
        .stdio();
    let health = json!({"interval": "50ms", "timeout": "200ms", "unhealthy_threshold": 1});
    let gateway = Gateway::start(json!({"servers": {"s": peer.entry()}, "health": health}));
    gateway.logged(&["is down", "did not answer within 200ms"]);
    gateway.logged(&["is up"]);
    assert_eq!(peer.wait_for("exit").instance, 1);
}

#[test]
fn a_process_that_keeps_crashing_is_started_with_growing_pauses() {
    let project = Project::new(
        json!({"servers": {"s": {"command": "sh", "args": ["-c", "echo started >> starts"]}}, "health": {"interval": "10ms"}}),
    );
    let gateway = project.serve();
    let client = gateway.client(Era::Stateless);
    for _ in 0..50 {
        assert_has(client.call("t", json!({})).text, "Server `s` failed");
    }
    assert!(std::fs::read_to_string(gateway.project.path("starts")).unwrap().lines().count() < 20);
}

#[test]
fn beyond_loopback_status_takes_the_admin_token() {
    let status = |gateway: &Gateway, token: &str| {
        Client::new(&format!("{}/status", gateway.base), Era::Session).token(token).send("GET", "").status
    };
    let mut config = json!({"servers": {}, "public_url": "https://mcp.example.com", "auth": ann_and_bob()});
    let gateway = Gateway::start(&config);
    let file = gateway.project.path("home/admin-token");
    let generated = std::fs::read_to_string(&file).unwrap();
    assert_eq!(std::fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!([status(&gateway, "ann"), status(&gateway, generated.trim())], [401, 200]);
    assert_lacks(gateway.log_text(), generated.trim());

    config["admin"] = json!({"token": "chosen-token"});
    gateway.reload(config);
    assert_eq!([status(&gateway, generated.trim()), status(&gateway, "chosen-token")], [401, 200]);
}

#[test]
fn one_user_cannot_take_every_session() {
    let gateway = Gateway::start(json!({"servers": {}, "auth": ann_and_bob(), "limits": {"sessions": 4}}));
    let of_bob = [(); 4].map(|()| gateway.client_with(Era::Session, "bob"));
    assert_eq!(Client::new(&gateway.url(), Era::Session).token("bob").initialize().status, 503);
    gateway.client_with(Era::Session, "ann");
    assert_eq!(of_bob.map(|client| client.request("ping", json!({})).status), [404, 200, 200, 200]);
}

#[test]
fn a_hung_process_that_calls_keep_busy_is_ended_too() {
    let has_hung = std::sync::atomic::AtomicBool::new(false);
    let peer = Script::new("s", &["t"])
        .intercept(move |any| {
            any.instance == 1 && (has_hung.fetch_or(any.is("t"), Ordering::SeqCst) || any.is("t"))
        })
        .stdio();
    let health = json!({"timeout": "200ms", "unhealthy_threshold": 2, "interval": "1h"});
    let gateway = Gateway::start(
        json!({"servers": {"s": peer.entry_with(json!({"timeout": "1s"}))}, "health": health}),
    );
    let client = gateway.client(Era::Stateless);
    eventually("a call is answered", || client.call("t", json!({})).json.get("result").is_some());
    assert_eq!(peer.wait_for("exit").instance, 1);
}
