//! A client that stops reading, and a server that floods, cost bounded memory and only their own calls.

use serde_json::json;

use crate::support::*;

#[test]
fn a_client_that_stops_reading_holds_up_nobody_on_a_shared_process() {
    let peer = Script::new("s", &["flood", "t"]).on("flood", |_driven_by_the_test| {}).stdio();
    let gateway = Gateway::start(
        json!({"servers": {"s": peer.entry_with(json!({"instances": "shared"}))}, "auth": ann_and_bob()}),
    );
    let (ann, bob) = (gateway.client_with(Era::Session, "ann"), gateway.client_with(Era::Session, "bob"));
    let unread = ann.begin("tools/call", json!({"name": "flood", "_meta": {"progressToken": 1}}));
    let (call, before) = (peer.wait_for("flood"), gateway.resident_mebibytes());
    let progress = json!({"progressToken": call.params()["_meta"]["progressToken"], "progress": 1, "message": "x".repeat(256 << 10)});
    let progress =
        json!({"jsonrpc": "2.0", "method": "notifications/progress", "params": progress}).to_string();
    for _ in 0..600 {
        call.send(&progress);
    }
    assert_eq!(bob.call("t", json!({})).said(), "s:t");
    assert!(gateway.resident_mebibytes() < before + 50, "150 MiB were sent");
    call.say("done");
    assert_eq!(unread.finish().said(), "done");
}

#[test]
fn a_server_that_floods_or_stops_reading_costs_only_its_own_calls() {
    let good = Script::new("good", &["t"]).http();
    let greeting = r#"read -r _; echo '{"jsonrpc":"2.0","id":1,"result":{"supportedVersions":["2026-07-28"]}}'; read -r _; echo '{"jsonrpc":"2.0","id":2,"result":{"tools":[{"name":"t"}]}}'"#;
    let misbehaving = |then: &str| json!({"command": "sh", "args": ["-c", format!("{greeting}; exec {then}")], "timeout": "2s"});
    let servers = json!({"good": good.entry(), "lines": misbehaving("yes garbage"), "endless": misbehaving("cat /dev/zero"), "deaf": misbehaving("sleep 600")});
    let gateway = Gateway::start(json!({"servers": servers, "limits": {"message": "1MiB"}}));
    let (client, before) = (gateway.client(Era::Stateless), gateway.resident_mebibytes());
    std::thread::scope(|scope| {
        for server in ["lines", "endless", "deaf"] {
            let client = &client;
            scope.spawn(move || {
                let reply = client.call(&format!("{server}_t"), json!({"large": "x".repeat(500_000)}));
                assert_eq!((reply.error(), &reply.json["id"]), ((200, -32603), &json!(1)));
                assert_has(reply.text, &format!("Server `{server}` failed: it did not answer within 2s"));
            });
        }
        assert_eq!(client.call("good_t", json!({})).said(), "good:t");
    });
    assert!(gateway.resident_mebibytes() < before + 50);
}

#[test]
fn unread_answers_on_the_old_transport_are_bounded_and_each_request_still_gets_a_reply() {
    const CALLS: usize = 150;
    let peer = Script::new("s", &["t"]).on("t", |call| call.say(&"x".repeat(1 << 20))).http();
    let gateway = Gateway::start(json!({"servers": {"s": peer.entry()}}));
    let mut stream = Client::new(&format!("{}/sse", gateway.base), Era::Session).send("GET", "");
    let poster = Client::new(&format!("{}{}", gateway.base, stream.next_text().unwrap()), Era::Session);
    poster.initialize();
    stream.next_message();
    for count in 1..=CALLS {
        poster.call("t", json!({}));
        gateway.log.wait_for_many(count, |line| line.contains("tools/call"));
    }
    let dropped =
        (0..CALLS).filter(|_| stream.next_text().unwrap().contains("the client is not reading")).count();
    assert!((CALLS - 100..=CALLS - 64).contains(&dropped), "{dropped}");
}

#[test]
fn a_call_whose_client_has_stalled_still_times_out() {
    let script = Script::new("s", &["t"]).on("t", |call| {
        for _ in 0..40 {
            call.notify("notifications/vendor", json!({"padding": "x".repeat(512 << 10)}));
        }
    });
    let peer = script.http();
    let gateway = Gateway::start(json!({"servers": {"s": peer.entry_with(json!({"timeout": "2s"}))}}));
    let _unread = gateway.client(Era::Session).begin("tools/call", json!({"name": "t"}));
    peer.wait_for("notifications/cancelled");
}
