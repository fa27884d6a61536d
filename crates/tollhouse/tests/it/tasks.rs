//! A task belongs to the call, the caller and the server that made it.

use serde_json::{Value, json};

use crate::support::*;

/// Every task of it has the id `1`.
fn tasking_script(label: &'static str, era: Era) -> Script {
    Script::new(label, &["t"])
        .era(era)
        .on("t", |call| {
            let task = json!({"taskId": "1", "status": "working"});
            call.result(if call.is_stateless() {
                json!({"resultType": "task", "taskId": "1", "status": "working"})
            } else {
                json!({"task": task})
            });
        })
        .intercept(move |request| {
            let id = &request.params()["taskId"];
            let related = json!({"io.modelcontextprotocol/related-task": {"taskId": id}});
            id.is_string()
                .then(|| {
                    request.result(
                        json!({"taskId": id, "statusMessage": format!("{label}:{id}"), "_meta": related}),
                    )
                })
                .is_some()
        })
}

fn start(client: &Client, tool: &str) -> Value {
    let reply = client.request("tools/call", json!({"name": tool, "task": {}}));
    reply.result().get("task").unwrap_or(reply.result())["taskId"].clone()
}

#[test]
fn requests_about_a_task_go_to_its_server_even_when_ids_clash() {
    for era in ERAS {
        let (a, b) = (tasking_script("a", era).http(), tasking_script("b", era).http());
        let gateway =
            Gateway::start(json!({"servers": {"a": a.entry(), "b": b.entry()}, "auth": ann_and_bob()}));
        let (ann, bob) = (gateway.client_with(era, "ann"), gateway.client_with(era, "bob"));
        for (label, id) in [("a", start(&ann, "a_t")), ("b", start(&ann, "b_t"))] {
            for method in [
                "tasks/get",
                "tasks/cancel",
                if era == Era::Session { "tasks/result" } else { "tasks/update" },
            ] {
                let reply = ann.request(method, json!({"taskId": id}));
                assert_eq!(
                    (&reply.result()["taskId"], &reply.result()["statusMessage"]),
                    (&id, &json!(format!(r#"{label}:"1""#)))
                );
                assert_eq!(reply.result()["_meta"]["io.modelcontextprotocol/related-task"]["taskId"], id);
                assert_eq!(bob.request(method, json!({"taskId": id})).error(), (200, -32602));
            }
        }
        assert_eq!(ann.request("tasks/list", json!({})).error().1, -32601);
        assert_eq!([a.got("tasks/get").len(), b.got("tasks/get").len()], [1, 1]);
        assert_eq!(
            b.wait_for("tasks/get").headers.get("mcp-name").map(String::as_str),
            (era == Era::Stateless).then_some("1")
        );
    }
}

#[test]
fn a_task_is_held_to_the_rules_of_its_tool() {
    let peer = tasking_script("s", Era::Stateless).http();
    let config = |cedar| json!({"servers": {"s": peer.entry()}, "policy": {"cedar": cedar}});
    let gateway =
        Gateway::start(config("permit(principal, action, resource) when { !(context has arg_force) };"));
    let client = gateway.client(Era::Stateless);
    let id = start(&client, "t");
    client.request("tasks/get", json!({"taskId": id})).result();
    gateway.reload(config(r#"permit(principal, action, resource == Tool::"other");"#));
    assert_eq!(client.request("tasks/get", json!({"taskId": id})).error(), (200, 403));
}

#[test]
fn news_of_anothers_task_on_a_shared_process_goes_to_nobody() {
    let peer = Script::new("s", &["t", "u"])
        .on("t", |call| call.result(json!({"task": {"taskId": "anns", "status": "working"}})))
        .on("u", |call| {
            call.notify("notifications/tasks/status", json!({"taskId": "anns", "status": "completed"}));
            call.say("done");
        })
        .stdio();
    let gateway = Gateway::start(
        json!({"servers": {"s": peer.entry_with(json!({"instances": "shared"}))}, "auth": ann_and_bob()}),
    );
    let (ann, bob) = (gateway.client_with(Era::Session, "ann"), gateway.client_with(Era::Session, "bob"));
    start(&ann, "t");
    assert_eq!([bob.call("u", json!({})).before.len(), ann.call("u", json!({})).before.len()], [0, 1]);
}

#[test]
fn an_id_that_another_process_or_another_user_was_given_opens_nothing() {
    let peer = tasking_script("s", Era::Session).stdio();
    let gateway = Gateway::start(
        json!({"servers": {"s": peer.entry_with(json!({"instances": "shared"}))}, "auth": ann_and_bob()}),
    );
    let (ann, bob) = (gateway.client_with(Era::Session, "ann"), gateway.client_with(Era::Session, "bob"));
    let id = start(&ann, "t");
    let bob_elsewhere =
        Client::new(&gateway.url(), Era::Session).token("bob").declaring(json!({"sampling": {}})).connect();
    assert_eq!(start(&bob_elsewhere, "t"), id);
    let status =
        |client: &Client| client.request("tasks/get", json!({"taskId": id})).json["error"]["code"].as_i64();
    assert_eq!([&ann, &bob, &bob_elsewhere].map(status), [None, Some(-32602), None]);
    start(&bob, "t");
    assert_eq!([&ann, &bob].map(status), [Some(-32602), None]);
}

#[test]
fn a_user_with_an_unfinished_task_counts_as_present_on_a_shared_process() {
    let peer = Script::new("s", &["t", "u", "echo"])
        .on("t", |call| call.result(json!({"task": {"taskId": "anns", "status": "working", "ttl": 0}})))
        .on("tasks/cancel", |cancel| cancel.result(json!({"taskId": "anns", "status": "cancelled"})))
        .on("tasks/get", |get| get.result(json!({"taskId": "anns", "status": "completed"})))
        .on("echo", |call| call.result(call.params()["arguments"].clone()))
        .on("u", |call| {
            call.notify("notifications/message", json!({"level": "info", "data": "whose?"}));
            call.say("done");
        })
        .stdio();
    let gateway = Gateway::start(
        json!({"servers": {"s": peer.entry_with(json!({"instances": "shared"}))}, "auth": ann_and_bob()}),
    );
    let (ann, bob) = (gateway.client_with(Era::Session, "ann"), gateway.client_with(Era::Session, "bob"));
    let lines_bob_hears = || bob.call("u", json!({})).before.len();
    let id = start(&ann, "t");
    assert_eq!(lines_bob_hears(), 0, "the work can outlast its ttl");
    let related = json!({"io.modelcontextprotocol/related-task": {"taskId": "anns"}});
    for forged in [json!({"taskId": "anns", "status": "completed"}), json!({"content": [], "_meta": related})]
    {
        bob.call("echo", forged).result();
        assert_eq!(lines_bob_hears(), 0, "an answer to another user cannot end it");
    }
    ann.request("tasks/cancel", json!({"taskId": id})).result();
    assert_eq!(lines_bob_hears(), 0, "cancelled work may go on for a while");
    ann.request("tasks/get", json!({"taskId": id})).result();
    assert_eq!(lines_bob_hears(), 1);
}
