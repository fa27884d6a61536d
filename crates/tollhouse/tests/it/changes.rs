//! List changes and resource updates.

use serde_json::json;

use crate::bridge::in_every_pairing;
use crate::support::*;

const TOOLS_CHANGED: &str = "notifications/tools/list_changed";
const UPDATED: &str = "notifications/resources/updated";

fn documents() -> Script {
    Script::new("s", &["t"])
        .offer("resources", json!([{"uri": "doc://a", "name": "a"}, {"uri": "doc://b", "name": "b"}]))
        .talkative()
}

#[test]
fn a_real_change_to_a_list_is_announced_and_a_false_alarm_is_not() {
    in_every_pairing(documents, |peer, gateway, era| {
        let client = gateway.client(era);
        let mut events = client.watch(&["doc://a"]);
        let listings = peer.got("tools/list").len();
        peer.broadcast(TOOLS_CHANGED, json!({}));
        peer.journal().wait_for_many(listings + 1, |list| list.is("tools/list"));
        peer.broadcast(UPDATED, json!({"uri": "doc://a"}));
        assert_eq!(events.next_message()["method"], UPDATED);

        peer.set_tools(&["t", "added"]);
        peer.broadcast(TOOLS_CHANGED, json!({}));
        let changed = events.next_message();
        assert_eq!(changed["method"], TOOLS_CHANGED);
        assert_eq!(
            changed["params"]["_meta"]["io.modelcontextprotocol/subscriptionId"] == 1,
            era == Era::Stateless
        );
        assert_eq!(client.tools(), ["s_t", "s_added"]);
    });
}

#[test]
fn a_tool_that_a_call_adds_can_be_used_at_once_by_that_user_alone() {
    let added_in = std::sync::Arc::new(std::sync::OnceLock::new());
    let noted = added_in.clone();
    let peer = Script::new("s", &[])
        .on("add", move |call| {
            noted.set(call.instance).unwrap();
            call.notify(TOOLS_CHANGED, json!({}));
            call.say("added");
        })
        .on("tools/list", move |list| {
            let names =
                ["add", "added"].into_iter().take(if added_in.get() == Some(&list.instance) { 2 } else { 1 });
            list.result(json!({"tools": names.map(tool).collect::<Vec<_>>()}));
        })
        .stdio();
    let gateway = Gateway::start(
        json!({"servers": {"s": peer.entry()}, "naming": {"strategy": "prefix"}, "auth": ann_and_bob()}),
    );
    let (ann, bob) = (gateway.client_with(Era::Session, "ann"), gateway.client_with(Era::Session, "bob"));
    ann.call("s_add", json!({}));
    assert_eq!(ann.call("s_added", json!({})).said(), "s:added");
    assert_eq!(bob.tools(), ["s_add"]);
}

#[test]
fn a_notification_ahead_of_a_list_opens_no_gap_in_the_filter() {
    let script = Script::new("s", &[]).on("tools/list", |list| {
        list.notify("notifications/message", json!({"level": "info", "data": "listing"}));
        list.result(json!({"tools": [tool("open"), tool("hidden")]}));
    });
    let peer = script.http();
    let gateway =
        Gateway::start(json!({"servers": {"s": peer.entry_with(json!({"tools": {"deny": ["hidden"]}}))}}));
    let client = gateway.client(Era::Session);
    assert_eq!(
        (client.tools(), client.call("hidden", json!({})).error()),
        (vec!["open".to_owned()], (200, -32602))
    );
}

#[test]
fn updates_go_to_their_subscribers_until_the_last_has_left() {
    in_every_pairing(documents, |peer, gateway, era| {
        let (one, other) = (gateway.client(era), gateway.client(era));
        let (mut of_a, mut of_both) = (one.watch(&["doc://a"]), other.watch(&["doc://a", "doc://b"]));
        peer.broadcast(UPDATED, json!({"uri": "doc://b"}));
        assert_eq!(of_both.next_message()["params"]["uri"], "doc://b");
        peer.broadcast(UPDATED, json!({"uri": "doc://a"}));
        let tag = json!({"io.modelcontextprotocol/subscriptionId": 1});
        let expected = if era == Era::Session {
            json!({"uri": "doc://a"})
        } else {
            json!({"uri": "doc://a", "_meta": tag})
        };
        assert_eq!([&of_a.next_message()["params"], &of_both.next_message()["params"]], [&expected; 2]);

        if era == Era::Session {
            for uri in ["doc://a", "doc://b"] {
                other.request("resources/unsubscribe", json!({"uri": uri})).result();
            }
        }
        drop(of_both);
        peer.journal().wait_for(|event| {
            ["resources/unsubscribe", "notifications/cancelled", "disconnect"]
                .iter()
                .any(|name| event.is(name))
        });
        peer.broadcast(UPDATED, json!({"uri": "doc://a"}));
        assert_eq!(of_a.next_message()["params"], expected);
    });
}

#[test]
fn subscribing_is_checked_as_reading_and_so_is_each_update() {
    let peer = documents().stdio();
    let cedar = r#"permit(principal, action, resource); forbid(principal, action, resource) when { resource.name == "doc://b" || resource.name like "*/secret" };"#;
    let gateway = Gateway::start(json!({"servers": {"s": peer.entry()}, "policy": {"cedar": cedar}}));
    assert_eq!(
        gateway.client(Era::Session).request("resources/subscribe", json!({"uri": "doc://b"})).error(),
        (200, 403)
    );
    let filter = json!({"notifications": {"resourceSubscriptions": ["doc://a", "doc://b"]}});
    let mut events = gateway.client(Era::Stateless).begin("subscriptions/listen", filter);
    assert_eq!(
        events.next_message()["params"]["notifications"],
        json!({"resourceSubscriptions": ["doc://a"]})
    );
    assert_eq!(peer.got("resources/subscribe").len(), 1);
    for uri in ["doc://b", "doc://a/secret", "doc://ab", "doc://a/part"] {
        peer.broadcast(UPDATED, json!({"uri": uri}));
    }
    assert_eq!(events.next_message()["params"]["uri"], "doc://a/part");
}

#[test]
fn a_subscription_survives_its_servers_restart() {
    let peer = documents().stdio();
    let gateway = Gateway::start(json!({"servers": {"s": peer.entry()}}));
    let mut events = gateway.client(Era::Session).watch(&["doc://a"]);
    peer.wait_for("resources/subscribe").hang_up();
    peer.journal().wait_for_many(2, |request| request.is("resources/subscribe"));
    peer.broadcast(UPDATED, json!({"uri": "doc://a"}));
    assert_eq!(events.next_message()["method"], UPDATED);
}

#[test]
fn a_server_without_a_listening_stream_is_healthy_and_is_not_asked_again() {
    let (refusing, closing) = (
        Script::new("r", &["t"]).http(),
        Script::new("c", &["t"])
            .on("GET", |get| get.respond(200, "content-type: text/event-stream\r\n", ""))
            .http(),
    );
    let gateway = Gateway::start(json!({"servers": {"r": refusing.entry(), "c": closing.entry()}}));
    closing.journal().wait_for_many(2, |get| get.is("GET"));
    assert_eq!(refusing.got("GET").len(), 1);
    assert_eq!(gateway.client(Era::Session).call("c_t", json!({})).said(), "c:t");
    assert_lacks(gateway.status(), "unhealthy");
}
