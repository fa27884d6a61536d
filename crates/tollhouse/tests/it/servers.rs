//! Finding out how a server speaks, and doing without one that fails.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::json;

use crate::support::*;

/// A loopback address that refuses connections for as long as the socket is held.
fn refusing_url() -> (tokio::net::TcpSocket, String) {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let url = format!("http://{}/mcp", socket.local_addr().unwrap());
    (socket, url)
}

#[test]
fn every_way_of_not_knowing_discovery_means_initialize() {
    let old = |react: fn(&Exchange)| Script::new("old", &["t"]).on("server/discover", react);
    let peers = [
        old(|probe| probe.respond(400, "", "Bad Request")).http(),
        old(|probe| probe.respond(404, "", "")).http(),
        old(|probe| probe.respond(500, "", "")).http(),
        old(|probe| probe.error(-32601, "Method not found")).http(),
        old(|probe| probe.result("{}")).http(),
        old(|probe| probe.error(-32602, "Invalid request parameters")).stdio(),
        old(|_ignored| {}).stdio(),
        old(Exchange::hang_up).stdio(),
    ];
    let servers: serde_json::Value =
        peers.iter().enumerate().map(|(index, peer)| (format!("s{index}"), peer.entry())).collect();
    let gateway = Gateway::start(json!({"servers": servers}));
    for client in ERAS.map(|era| gateway.client(era)) {
        for index in 0..peers.len() {
            assert_eq!(client.call(&format!("s{index}_t"), json!({})).said(), "old:t", "s{index}");
        }
    }
}

#[test]
fn each_server_gets_the_headers_of_its_own_hop() {
    let old = Script::new("old", &["t"]).greet("protocolVersion", json!("2025-06-18")).http();
    let new = Script::new("new", &["t"]).era(Era::Stateless).http();
    let gateway = Gateway::start(
        json!({"servers": {"old": old.entry_with(json!({"headers": {"X-Tenant": "acme"}})), "new": new.entry()}}),
    );
    let client = gateway.client(Era::Stateless);
    client.call("old_t", json!({}));
    client.call("new_t", json!({}));
    let (old, new) = (old.wait_for("t").headers, new.wait_for("t").headers);
    assert_eq!([&old["mcp-protocol-version"], &old["x-tenant"]], ["2025-06-18", "acme"]);
    assert!(!old.contains_key("mcp-name") && !new.contains_key("x-tenant"));
    assert_eq!(
        [&new["mcp-protocol-version"], &new["mcp-method"], &new["mcp-name"]],
        ["2026-07-28", "tools/call", "t"]
    );
}

#[test]
fn servers_that_refuse_hang_or_crash_are_reported_and_the_rest_are_served() {
    let (good, hung, (_held, refusing)) = (
        Script::new("good", &["t"]).http(),
        Script::new("hung", &[]).intercept(|_| true).http(),
        refusing_url(),
    );
    let gateway = Gateway::start(json!({"servers": {
        "good": good.entry(),
        "hung": hung.entry(),
        "refusing": {"url": refusing},
        "crashing": {"command": "sh", "args": ["-c", "echo no licence found >&2; exit 3"]},
        "missing": {"command": "no-such-program"},
    }}));
    let client = gateway.client(Era::Session);
    assert_eq!(client.tools(), ["good_t"]);
    assert_eq!(client.call("good_t", json!({})).said(), "good:t");
    assert_has(client.call("refusing_t", json!({})).text, "Server `refusing` failed: could not connect");
    gateway.logged(&["crashing", "exit status: 3"]);
    gateway.logged(&["crashing", "stderr: no licence found"]);
    gateway.logged(&["missing", "the program `no-such-program` was not found; install it"]);
    let status = gateway.status();
    let health: Vec<_> = status["backends"]
        .as_array()
        .unwrap()
        .iter()
        .map(|server| server["health"].as_str().unwrap())
        .collect();
    assert_eq!(health, ["healthy", "unknown", "unhealthy", "unhealthy", "unhealthy"]);
}

#[test]
fn a_server_that_has_never_been_up_is_tried_again() {
    let is_down = Arc::new(AtomicBool::new(true));
    let switch = is_down.clone();
    let peer = Script::new("a", &["t"])
        .intercept(move |any| is_down.load(Ordering::SeqCst).then(|| any.respond(503, "", "")).is_some())
        .http();
    let gateway = Gateway::start(json!({"servers": {"a": peer.entry()}}));
    let client = gateway.client(Era::Session);
    assert!(client.tools().is_empty() && client.greeting["capabilities"]["tools"].is_object());
    switch.store(false, Ordering::SeqCst);
    gateway.logged(&["is up"]);
    assert_eq!(client.tools(), ["t"]);
}

#[test]
fn an_early_list_waits_for_a_server_that_is_starting() {
    let (quick, slow) =
        (Script::new("quick", &["t"]).http(), Script::new("slow", &[]).on("tools/list", |_held| {}).http());
    let gateway =
        Project::new(json!({"servers": {"quick": quick.entry(), "slow": slow.entry()}})).launch(&[]);
    let client = gateway.client(Era::Stateless);
    std::thread::scope(|scope| {
        let early = scope.spawn(|| client.tools());
        assert_eq!(client.call("quick_t", json!({})).said(), "quick:t");
        slow.wait_for("tools/list").result(json!({"tools": [tool("t")]}));
        assert_eq!(early.join().unwrap(), ["quick_t", "slow_t"]);
    });
}

#[test]
fn a_call_that_may_have_arrived_is_never_sent_again() {
    for is_http in [true, false] {
        let peer =
            Script::new("a", &["send_invoice", "t"]).on("send_invoice", Exchange::hang_up).start(is_http);
        let gateway = Gateway::start(json!({"servers": {"a": peer.entry()}}));
        let client = gateway.client(Era::Session);
        let reply = client.call("send_invoice", json!({}));
        assert_eq!(reply.error(), (200, -32603));
        assert_has(reply.text, "The outcome is unknown");
        assert_eq!(client.call("t", json!({})).said(), "a:t");
        assert_eq!(peer.got("send_invoice").len(), 1);
    }
}

#[test]
fn a_forgotten_session_is_renewed_and_the_client_notices_nothing() {
    let not_found: fn(&Exchange) = |call| call.respond(404, "", "");
    let bad_request: fn(&Exchange) = |call| {
        call.respond(400, "", r#"{"jsonrpc":"2.0","error":{"code":-32000,"message":"Bad Request: No valid session ID provided"}}"#);
    };
    for disown in [not_found, bad_request] {
        let has_forgotten = AtomicBool::new(false);
        let script = Script::new("a", &["t"]).intercept(move |call| {
            (call.is("t") && !has_forgotten.swap(true, Ordering::SeqCst)).then(|| disown(call)).is_some()
        });
        let peer = script.http();
        let gateway = Gateway::start(json!({"servers": {"a": peer.entry()}}));
        assert_eq!(gateway.client(Era::Session).call("t", json!({})).said(), "a:t");
        assert_ne!(peer.got("t")[0].instance, peer.got("t")[1].instance);
        assert!(
            peer.got("initialize").iter().all(|handshake| !handshake.headers.contains_key("mcp-session-id"))
        );
    }
}

#[test]
fn a_redirect_is_followed_on_its_origin_and_credentials_never_leave_it() {
    let redirect = |to: String| {
        move |any: &Exchange| {
            (any.target != "/mcp/").then(|| any.respond(307, &format!("location: {to}\r\n"), "")).is_some()
        }
    };
    let foreign = Script::new("foreign", &["t"]).http();
    let peers = ["/mcp/".to_owned(), foreign.url(), "/loop".to_owned()]
        .map(|to| Script::new("a", &["t"]).intercept(redirect(to)).http());
    let [near, far, looping] =
        peers.each_ref().map(|peer| peer.entry_with(json!({"headers": {"Authorization": "Bearer key"}})));
    let gateway = Gateway::start(json!({"servers": {"near": near, "far": far, "looping": looping}}));
    assert_eq!(gateway.client(Era::Session).call("near_t", json!({})).said(), "a:t");
    assert_eq!(peers[0].got("t").pop().unwrap().headers["authorization"], "Bearer key");
    gateway.logged(&["far", "another origin"]);
    gateway.logged(&["looping", "in a loop"]);
    assert!(foreign.journal().all().is_empty());
}

#[test]
fn every_framing_of_an_event_stream_is_read() {
    for framing in
        ["event: message\r\ndata: MESSAGE\r\n\r\n", ": hello\rid: 1\rdata:\r\rdata:MESSAGE\r\r", "MESSAGE"]
    {
        let script = Script::new("a", &[]).on("tools/list", move |list| {
            let answer = json!({"jsonrpc": "2.0", "id": list.json["id"], "result": {"tools": [tool("t")]}});
            list.respond(
                200,
                "content-type: text/event-stream; charset=utf-8\r\n",
                &framing.replace("MESSAGE", &answer.to_string()),
            );
        });
        let peer = script.http();
        assert_eq!(
            Gateway::start(json!({"servers": {"a": peer.entry()}})).client(Era::Session).tools(),
            ["t"],
            "{framing:?}"
        );
    }
}

#[test]
fn a_faulty_or_late_answer_fails_only_its_own_call() {
    for is_http in [true, false] {
        let peer = Script::new("a", &["ambiguous", "huge", "big", "stalling", "t"])
            .on("ambiguous", |call| call.result(r#"{"content":[],"content":[]}"#))
            .on("huge", |call| call.say(&"x".repeat(7 << 20)))
            .on("big", |call| call.say(&"x".repeat(5 << 20)))
            .on("stalling", |_never_answered| {})
            .start(is_http);
        let gateway = Gateway::start(
            json!({"servers": {"a": peer.entry_with(json!({"timeout": "4s"}))}, "limits": {"message": "6MiB"}}),
        );
        let client = gateway.client(Era::Session);
        for (name, cause) in [
            ("ambiguous", "appears twice"),
            ("huge", "`limits.message`"),
            ("stalling", "did not answer within 4s"),
        ] {
            let reply = client.call(name, json!({}));
            assert_eq!(
                (reply.error(), &reply.json["id"], &reply.json["error"]["data"]["server"]),
                ((200, -32603), &json!(1), &json!("a"))
            );
            assert_has(reply.text, cause);
        }
        assert_eq!(
            peer.wait_for("notifications/cancelled").params()["requestId"],
            peer.wait_for("stalling").json["id"]
        );
        assert_eq!(client.call("big", json!({})).said().len(), 5 << 20);
        assert_eq!(peer.wait_for("big").instance, peer.wait_for("ambiguous").instance);
    }
}

#[test]
fn secrets_reach_their_server_and_appear_nowhere_else() {
    let (peer, (_held, refusing)) = (
        Script::new("a", &["t"])
            .on("t", |call| call.error(-1, &format!("rejected {} with {:?}", call.target, call.headers)))
            .http(),
        refusing_url(),
    );
    let project = Project::new(json!({"servers": {
        "a": {"url": format!("{}?api_key=hunter2-a", peer.url()), "headers": {"Authorization": "Bearer hunter2-h"}},
        "b": {"url": format!("{refusing}/hunter2-path?api_key=hunter2-b")},
        "c": {"command": "sh", "args": ["-c", "echo $KEY; echo bad key $KEY $0 $1 $2 >&2", "--api-key", "hunter2-flag", "${GATEWAY_SECRET}"], "env": {"KEY": "hunter2-c"}},
    }}));
    let mut gateway = project.serve_with(&["--debug"]);
    let client = gateway.client(Era::Session);
    let mut shown = ["a_t", "b_t", "c_t"].map(|name| client.call(name, json!({})).text).concat();
    shown += &Client::new(&format!("{}/status", gateway.base), Era::Session).send("GET", "").finish().text;
    assert_eq!(peer.wait_for("t").target, "/mcp?api_key=hunter2-a");
    gateway.logged(&["bad key [hidden] --api-key [hidden] [hidden]"]);
    assert_has(&shown, "rejected /mcp?api_key=[hidden]");
    gateway.stop(rustix::process::Signal::INT);
    assert_lacks(shown + &gateway.log_text(), "hunter2");
}

#[test]
fn a_server_out_of_its_reach_is_never_contacted() {
    let peer = Script::new("a", &["t"]).http();
    let by_name = peer.url().replace("127.0.0.1", "localhost");
    let gateway = Gateway::start(
        json!({"servers": {"literal": peer.entry_with(json!({"reach": "public"})), "named": {"url": by_name, "reach": "private"}}}),
    );
    gateway.logged(&["literal", "`reach`"]);
    gateway.logged(&["named", "`reach`"]);
    assert!(peer.journal().all().is_empty());
}

#[test]
fn a_tools_own_error_about_a_session_is_no_reason_to_send_it_again() {
    let script = Script::new("a", &["pay"]).on("pay", |call| {
        let error = json!({"jsonrpc": "2.0", "id": call.json["id"], "error": {"code": -32000, "message": "checkout session not found"}});
        call.respond(404, "", &error.to_string());
    });
    let peer = script.http();
    let gateway = Gateway::start(json!({"servers": {"a": peer.entry()}}));
    assert_eq!(gateway.client(Era::Session).call("pay", json!({})).error(), (200, -32000));
    assert_eq!(peer.got("pay").len(), 1);
}

#[test]
fn a_secret_in_a_log_message_or_a_failed_result_is_masked() {
    let script = Script::new("a", &["t"]).on("t", |call| {
        call.notify("notifications/message", json!({"level": "info", "data": "using hunter2-key"}));
        call.result(json!({"content": [{"type": "text", "text": "hunter2-key is wrong for /srv/data"}], "isError": true}));
    });
    let peer = script.stdio();
    let gateway = Gateway::start(
        json!({"servers": {"a": peer.entry_with(json!({"env": {"API_KEY": "hunter2-key", "ROOT": "/srv/data"}}))}}),
    );
    let reply = gateway.client(Era::Session).call("t", json!({}));
    assert_eq!(
        (reply.said(), &reply.before[0]["params"]["data"]),
        ("[hidden] is wrong for /srv/data", &json!("using [hidden]"))
    );
}
