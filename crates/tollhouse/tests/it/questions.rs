//! A server's questions to the user, across the eras.

use serde_json::{Value, json};

use crate::bridge::in_every_pairing;
use crate::support::*;

const ELICIT: &str = "elicitation/create";

fn everything() -> Value {
    json!({"elicitation": {"form": {}, "url": {}}, "sampling": {}, "roots": {"listChanged": true}})
}

/// Its tool `ask` puts each of `arguments.methods` in turn, in its era's way, and says what came back.
fn asking() -> Script {
    Script::new("s", &["ask", "wait"]).on("wait", |_answered_by_the_test| {}).on("ask", |call| {
        let methods: Vec<String> = serde_json::from_value(call.params()["arguments"]["methods"].clone()).unwrap();
        if !call.is_stateless() {
            let responses = methods.iter().map(|method| call.ask(method, json!({"message": method})));
            return call.say(&responses.map(|response| response.get("result").unwrap_or(&response["error"]).clone()).collect::<Value>().to_string());
        }
        let mut answers: Vec<Value> = serde_json::from_str(call.params()["requestState"].as_str().unwrap_or("[]")).unwrap();
        answers.extend(call.params()["inputResponses"].get("only").cloned());
        let Some(method) = methods.get(answers.len()) else { return call.say(&json!(answers).to_string()) };
        let requests = json!({"only": {"method": method, "params": {"message": method}}});
        call.result(json!({"resultType": "input_required", "inputRequests": requests, "requestState": json!(answers).to_string()}));
    })
}

fn ask(name: &str, methods: &[&str]) -> Value {
    json!({"name": name, "arguments": {"methods": methods}})
}

fn repeat(question: &Value) -> Value {
    json!({"to": question["params"]["message"]})
}

fn able(gateway: &Gateway, era: Era, token: &str) -> Client {
    Client::new(&gateway.url(), era).token(token).declaring(everything()).connect()
}

/// The retry of `params` that answers every question of `asked`.
fn retry(mut params: Value, asked: &Reply) -> Value {
    let questions = asked.result()["inputRequests"].as_object().unwrap();
    params["inputResponses"] =
        questions.iter().map(|(key, question)| (key.clone(), repeat(question))).collect();
    params["requestState"] = asked.result()["requestState"].clone();
    params
}

#[test]
fn every_kind_of_question_is_answered_in_every_pairing_and_the_tool_runs_once() {
    in_every_pairing(asking, |peer, gateway, era| {
        let methods = [ELICIT, "sampling/createMessage", "roots/list"];
        let reply = able(gateway, era, "any").converse(ask("s_ask", &methods), repeat);
        assert_eq!(reply.said(), json!(methods.map(|method| json!({"to": method}))).to_string());
        let calls = peer.got("ask");
        assert_eq!(calls.len(), if calls[0].is_stateless() { 4 } else { 1 });
    });
}

#[test]
fn a_server_is_told_of_each_callers_own_capabilities_and_no_more() {
    in_every_pairing(
        || Script::new("s", &["t"]),
        |peer, gateway, era| {
            for declared in [json!({"elicitation": {}}), json!({}), json!({"sampling": {}})] {
                Client::new(&gateway.url(), era)
                    .declaring(declared.clone())
                    .connect()
                    .call("s_t", json!({}))
                    .result();
                let call = peer.got("t").pop().unwrap();
                let told = if call.is_stateless() {
                    call.params()["_meta"]["io.modelcontextprotocol/clientCapabilities"].clone()
                } else {
                    peer.journal()
                        .wait_for(|first| first.is("initialize") && first.instance == call.instance)
                        .params()["capabilities"]
                        .clone()
                };
                assert_eq!(told, declared);
            }
        },
    );
}

#[test]
fn a_question_that_the_client_cannot_answer_is_not_put_to_it() {
    let (old, new) = (asking().stdio(), asking().era(Era::Stateless).http());
    let gateway = Gateway::start(json!({"servers": {"old": old.entry(), "new": new.entry()}}));
    for client in ERAS.map(|era| gateway.client(era)) {
        let reply = client.request("tools/call", ask("old_ask", &[ELICIT]));
        assert_has(reply.said(), "-32601");
        assert!(reply.before.is_empty());
    }
    assert_has(
        gateway.client(Era::Session).request("tools/call", ask("new_ask", &[ELICIT])).text,
        "Server `new` needs input that it could not get",
    );
}

#[test]
fn a_request_state_opens_only_for_its_user_and_its_request() {
    for server_era in ERAS {
        let peer = asking().era(server_era).http();
        let gateway = Gateway::start(json!({"servers": {"s": peer.entry()}, "auth": ann_and_bob()}));
        let (ann, bob) = (able(&gateway, Era::Stateless, "ann"), able(&gateway, Era::Stateless, "bob"));
        let params = json!({"name": "ask", "arguments": {"methods": [ELICIT], "amount": 5}});
        let good = retry(params.clone(), &ann.request("tools/call", params));
        let with = |pointer: &str, value: Value| {
            let mut changed = good.clone();
            *changed.pointer_mut(pointer).unwrap() = value;
            changed
        };
        let tampered = format!("AAAA{}", &good["requestState"].as_str().unwrap()[4..]);
        assert_eq!(bob.request("tools/call", good.clone()).error(), (200, -32602));
        assert_eq!(
            able(&gateway, Era::Session, "bob")
                .request("tools/call", with("/requestState", json!("[]")))
                .error(),
            (200, -32602)
        );
        for bad in [
            with("/arguments/amount", json!(5000)),
            with("/name", json!("wait")),
            with("/requestState", json!(tampered)),
        ] {
            assert_eq!(ann.request("tools/call", bad).error(), (200, -32602));
        }
        assert_eq!(peer.got("tools/call").len(), 1);
        assert_has(
            ann.request("tools/call", with("/arguments", json!({"amount": 5, "methods": [ELICIT]}))).said(),
            ELICIT,
        );
        if server_era == Era::Session {
            assert_eq!(ann.request("tools/call", good).error(), (200, -32602));
            assert_eq!(peer.got("tools/call").len(), 1);
        }
    }
}

#[test]
fn a_retry_without_the_answer_is_asked_again() {
    let peer = asking().stdio();
    let gateway = Gateway::start(json!({"servers": {"s": peer.entry()}}));
    let (client, params) = (able(&gateway, Era::Stateless, "any"), ask("ask", &[ELICIT]));
    let mut empty = retry(params.clone(), &client.request("tools/call", params.clone()));
    empty["inputResponses"] = json!({});
    let again = client.request("tools/call", empty);
    assert_has(client.request("tools/call", retry(params, &again)).said(), ELICIT);
}

#[test]
fn parked_calls_and_sealed_states_are_bounded() {
    let (old, new) = (asking().stdio(), asking().era(Era::Stateless).stdio());
    let limits = json!({"parked_calls": 1, "question_timeout": "2s"});
    let gateway =
        Gateway::start(json!({"servers": {"old": old.entry(), "new": new.entry()}, "limits": limits}));
    let client = able(&gateway, Era::Stateless, "any");
    let late = ["new_ask", "old_ask"]
        .map(|name| retry(ask(name, &[ELICIT]), &client.request("tools/call", ask(name, &[ELICIT]))));
    assert_has(client.request("tools/call", ask("old_ask", &[ELICIT])).said(), "-32603");
    gateway.logged(&["`limits.parked_calls`"]);
    // The server hears that the parked call's question will get no answer.
    old.journal().wait_for_many(2, |response| response.json["error"]["code"] == -32603);
    gateway.logged(&[r#""outcome":"asking""#, "old_ask"]);
    eventually("the place is free", || {
        client.request("tools/call", ask("old_ask", &[ELICIT])).text.contains("input_required")
    });
    for params in late {
        assert_eq!(client.request("tools/call", params).error(), (200, -32602));
    }
}

#[test]
fn waiting_for_the_user_does_not_count_against_the_servers_timeout() {
    let peer = asking().http();
    let gateway = Gateway::start(json!({"servers": {"s": peer.entry_with(json!({"timeout": "1s"}))}}));
    let reply = able(&gateway, Era::Session, "any").converse(ask("ask", &[ELICIT]), |question| {
        assert_has(gateway.client(Era::Session).call("wait", json!({})).text, "did not answer within 1s");
        repeat(question)
    });
    assert_has(reply.said(), ELICIT);
}

#[test]
fn with_two_users_at_once_each_gets_their_own_question_and_cannot_answer_the_others() {
    for is_http in [true, false] {
        let peer = asking().start(is_http);
        let gateway = Gateway::start(json!({"servers": {"s": peer.entry()}, "auth": ann_and_bob()}));
        let (ann, bob) = (able(&gateway, Era::Session, "ann"), able(&gateway, Era::Session, "bob"));
        let mut of_ann = ann.begin("tools/call", ask("ask", &[ELICIT]));
        let to_ann = of_ann.next_message();
        bob.answer(&to_ann, json!({"from": "bob, for ann"}));
        assert_eq!(bob.converse(ask("ask", &["roots/list"]), repeat).said(), r#"[{"to":"roots/list"}]"#);
        ann.answer(&to_ann, json!({"from": "ann"}));
        assert_eq!(of_ann.finish().said(), r#"[{"from":"ann"}]"#);
    }
}

#[test]
fn on_a_shared_process_what_cannot_be_tied_to_one_caller_goes_to_nobody() {
    let peer = asking().stdio();
    let gateway = Gateway::start(
        json!({"servers": {"s": peer.entry_with(json!({"instances": "shared"}))}, "auth": ann_and_bob()}),
    );
    let (ann, bob) = (able(&gateway, Era::Session, "ann"), able(&gateway, Era::Session, "bob"));
    for alone in [&ann, &bob] {
        assert_has(alone.converse(ask("ask", &[ELICIT]), repeat).said(), ELICIT);
    }
    let check_nobody_is_asked = || {
        let reply = bob.request("tools/call", ask("ask", &[ELICIT]));
        assert_has(reply.said(), "cannot tell which client");
        assert!(reply.before.is_empty());
    };
    std::thread::scope(|scope| {
        let waiting = [&ann, &bob].map(|client| scope.spawn(|| client.call("wait", json!({}))));
        let calls = peer.journal().wait_for_many(2, |call| call.is("wait"));
        calls[0].notify("notifications/message", json!({"level": "info", "data": "someone's data"}));
        check_nobody_is_asked();
        // The server may still be working on a call that was given up.
        ann.notify("notifications/cancelled", json!({"requestId": 1}));
        peer.wait_for("notifications/cancelled");
        check_nobody_is_asked();
        for call in &calls {
            call.say("done");
        }
        assert!(
            waiting
                .into_iter()
                .all(|reply| !format!("{:?}", reply.join().unwrap()).contains("someone's data"))
        );
    });
}

#[test]
fn a_question_that_its_server_withdraws_is_withdrawn_from_the_client() {
    let peer = Script::new("s", &["t"])
        .on("t", |call| call.send(json!({"jsonrpc": "2.0", "id": "q", "method": ELICIT, "params": {}})))
        .stdio();
    let gateway = Gateway::start(json!({"servers": {"s": peer.entry()}}));
    let mut events = able(&gateway, Era::Session, "any").begin("tools/call", json!({"name": "t"}));
    let question = events.next_message();
    peer.wait_for("t").notify("notifications/cancelled", json!({"requestId": "q"}));
    assert_eq!(events.next_message()["params"], json!({"requestId": question["id"]}));
}

#[test]
fn what_belongs_to_no_call_goes_to_the_sessions_own_stream() {
    let peer = Script::new("s", &["t"]).talkative().http();
    let gateway = Gateway::start(json!({"servers": {"s": peer.entry()}}));
    let client = able(&gateway, Era::Session, "any");
    let mut events = client.watch(&[]);
    client.call("t", json!({})).result();
    let instance = peer.wait_for("t").instance;
    peer.journal()
        .wait_for(|get| get.is("GET") && get.instance == instance)
        .send(json!({"jsonrpc": "2.0", "id": "q", "method": "roots/list"}));
    client.answer(&events.next_message(), json!({"roots": []}));
    assert_eq!(
        peer.journal().wait_for(|response| response.json["id"] == "q").json["result"],
        json!({"roots": []})
    );
    client.notify("notifications/roots/list_changed", json!({}));
    assert_eq!(peer.wait_for("notifications/roots/list_changed").instance, instance);
}

#[test]
fn the_rules_see_questions_and_answers() {
    for (server_era, is_http) in SERVER_KINDS {
        let peer = asking().era(server_era).start(is_http);
        let entry = peer.entry_with(json!({"may_ask": ["elicitation"]}));
        let gateway = Gateway::start(
            json!({"servers": {"s": entry}, "policy": {"cedar": "permit(principal, action, resource);"}}),
        );
        for client in ERAS.map(|era| able(&gateway, era, "any")) {
            assert_has(
                client.converse(ask("ask", &["roots/list"]), |_| panic!("asked")).text,
                "does not let server `s` use roots",
            );
            assert_has(
                client.converse(ask("ask", &["vendor/question"]), |_| panic!("asked")).text,
                "cannot cover the method",
            );
            assert_has(
                client.converse(ask("ask", &[ELICIT]), |_| json!({"roots": []})).text,
                "does not let server `s` use roots",
            );
        }
        assert!(
            peer.journal()
                .all()
                .iter()
                .all(|got| !got.text.contains(r#""roots":"#) && !got.text.contains("sampling"))
        );
    }
}

#[test]
fn a_url_to_visit_is_asked_for_in_the_clients_form() {
    let visit = json!({"mode": "url", "url": "https://example.com/connect", "message": "Connect"});
    let mut with_id = visit.clone();
    with_id["elicitationId"] = "e1".into();
    let error = json!({"code": -32042, "message": "Connect first", "data": {"elicitations": [with_id]}});
    let old = Script::new("old", &["t"])
        .on("t", move |call| {
            call.answer(&json!({"jsonrpc": "2.0", "id": call.json["id"], "error": error}).to_string())
        })
        .http();
    let asked =
        json!({"resultType": "input_required", "inputRequests": {"k": {"method": ELICIT, "params": visit}}});
    let new = Script::new("new", &["t"]).era(Era::Stateless).on("t", move |call| call.result(&asked)).http();
    let gateway = Gateway::start(json!({"servers": {"old": old.entry(), "new": new.entry()}}));

    let stateless = able(&gateway, Era::Stateless, "any");
    assert_eq!(stateless.call("old_t", json!({})).result()["inputRequests"]["url-1"]["params"], visit);
    assert_eq!(
        stateless.converse(json!({"name": "old_t"}), |_| json!({"action": "decline"})).error(),
        (200, -32603)
    );
    let session = able(&gateway, Era::Session, "any");
    assert_eq!(session.call("old_t", json!({})).error(), (200, -32042));
    assert!(
        session.begin("tools/call", json!({"name": "new_t"})).next_message()["params"]["elicitationId"]
            .is_string()
    );
}

#[test]
fn anonymous_stateless_calls_never_get_each_others_questions() {
    let peer = asking().stdio();
    let gateway = Gateway::start(json!({"servers": {"s": peer.entry()}, "auth": {"type": "anonymous"}}));
    let client = able(&gateway, Era::Stateless, "any");
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| client.call("wait", json!({})));
        let call = peer.wait_for("wait");
        assert_has(client.request("tools/call", ask("ask", &[ELICIT])).said(), "cannot tell which client");
        call.say("done");
        assert_eq!(waiting.join().unwrap().said(), "done");
    });
}

#[test]
fn our_own_retry_follows_a_reload() {
    let (peer, other) = (asking().era(Era::Stateless).stdio(), Script::new("o", &[]).http());
    for (changed, expected) in [
        (json!({"s": peer.entry_with(json!({"tools": {"deny": ["ask"]}}))}), "Unknown tool"),
        (json!({"s": peer.entry_with(json!({"env": {"NEW": "1"}})), "other": other.entry()}), ELICIT),
    ] {
        let gateway = Gateway::start(json!({"servers": {"s": peer.entry()}}));
        let reply = able(&gateway, Era::Session, "any").converse(ask("ask", &[ELICIT]), |question| {
            gateway.reload(json!({"servers": changed}));
            repeat(question)
        });
        assert_has(reply.text, expected);
    }
}

#[test]
fn one_user_cannot_use_up_the_kinds_of_client_that_a_server_is_listed_for() {
    let peer = Script::new("s", &["t"]).http();
    let gateway = Gateway::start(json!({"servers": {"s": peer.entry()}, "auth": ann_and_bob()}));
    for kind in 0..70 {
        Client::new(&gateway.url(), Era::Session)
            .token("bob")
            .declaring(json!({"experimental": {kind.to_string(): {}}}))
            .connect();
    }
    able(&gateway, Era::Session, "ann");
    assert_eq!(peer.got("initialize").len(), 1 + 16 + 1);
}
