//! What belongs to one replica is reached through the others.

use rustix::process::Signal;

use super::*;

#[test]
fn a_cancellation_finds_its_call_and_an_answer_only_its_own_session_s_question() {
    let (redis, server) = (Redis::start(), telling().http());
    let [a, b] = replicas(&redis, serving(&server));
    let (ann, bob) = (a.task_client(Era::Session, "ann"), b.task_client(Era::Session, "bob"));
    let mut asking = ann.begin("tools/call", json!({"name": "ask"}));
    let question = asking.next_message();
    bob.answer(&question, filled("Bob"));
    ann.at(&b).answer(&question, filled("Ann"));
    assert_eq!(asking.finish().said(), "Ann");

    std::thread::scope(|scope| {
        let hanging = scope.spawn(|| ann.call("hang", json!({})));
        let id = server.wait_for("hang").json["id"].clone();
        ann.at(&b).notify("notifications/cancelled", json!({"requestId": 1}));
        assert_eq!(server.wait_for("notifications/cancelled").params()["requestId"], id);
        assert_eq!(hanging.join().unwrap().text, "");
    });
}

#[test]
fn a_parked_call_is_resumed_once_by_its_own_user_and_nowhere_else() {
    let (redis, server) = (Redis::start(), telling().http());
    let [a, b] = replicas(&redis, serving(&server));
    let ann = a.task_client(Era::Stateless, "ann");
    let [here, there] = [&a, &b].map(|gateway| ann.at(gateway).call("ask", json!({})).result().clone());
    let retry = |client: &Client, state: &str| {
        let key = here["inputRequests"].as_object().unwrap().keys().next().unwrap();
        client.request(
            "tools/call",
            json!({"name": "ask", "inputResponses": {key: filled("Ann")}, "requestState": state}),
        )
    };
    let [state, other] = [&here, &there].map(|asked| asked["requestState"].as_str().unwrap());
    // Both replicas have a first ticket.
    let misdirected = format!("{}.{}", other.split('.').next().unwrap(), state.split('.').nth(1).unwrap());
    assert_eq!(retry(&ann, &misdirected).error().1, -32602);
    assert_eq!(retry(&ann.at(&b).token("bob"), state).error().1, -32602);
    assert_eq!(retry(&ann.at(&b), state).said(), "Ann");
    assert_eq!(retry(&ann.at(&b), state).error().1, -32602);
}

#[test]
fn a_question_outside_its_call_reaches_the_replica_that_has_the_call() {
    let (redis, server) = (Redis::start(), ledger_server());
    let [mut a, b, c] = replicas(&redis, json!({"servers": {"s": {"url": server.url}}}));
    let client = a.task_client(Era::Session, "");
    let work = |first: &Gateway, second: &Gateway| {
        let params = json!({"name": "work", "arguments": {"id": "1", "aside": true}});
        converse_across(&client.at(first), &client.at(second), params, "Ann").said().to_owned()
    };
    let said = work(&a, &b);
    assert_eq!([work(&b, &c), work(&c, &a)], [&*said; 2]);
    a.stop(Signal::TERM);
    assert_eq!([work(&b, &c), work(&c, &b), work(&b, &b)], [&*said; 3]);
}

#[test]
fn a_stream_and_its_subscriptions_outlast_their_replica() {
    for signal in [Signal::TERM, Signal::KILL] {
        let (redis, server) = (Redis::start(), telling().http());
        let [mut a, b, c] = replicas(&redis, serving(&server));
        let ann = a.client_with(Era::Session, "ann");
        ann.at(&b).request("resources/subscribe", json!({"uri": "a://b"})).result();
        let mut stream = ann.at(&c).watch(&[]);
        let update = || server.broadcast("notifications/resources/updated", json!({"uri": "a://b"}));
        update();
        assert_eq!(stream.next_message()["params"]["uri"], "a://b");

        a.stop(signal);
        assert_eq!(stream.next_text(), None);
        let mut stream = ann.at(&b).watch(&[]);
        let subscriptions = server.journal().wait_for_many(2, |got| got.is("resources/subscribe"));
        assert_eq!(subscriptions[0].instance, subscriptions[1].instance);
        update();
        while stream.next_message()["params"]["uri"] != "a://b" {}
        assert!(server.got("resources/unsubscribe").is_empty());
        ann.at(&c).request("resources/unsubscribe", json!({"uri": "a://b"})).result();
        server.wait_for("resources/unsubscribe");
    }
}

#[test]
fn a_session_or_a_user_has_one_process_and_gets_another_when_its_replica_dies() {
    for (instances, era) in
        [("per_session", Era::Session), ("per_user", Era::Session), ("per_user", Era::Stateless)]
    {
        let (redis, server) = (Redis::start(), telling().stdio());
        let mut config = serving(&server);
        config["servers"]["s"]["instances"] = instances.into();
        let [mut a, b, c] = replicas(&redis, config);
        let ann = a.task_client(era, "ann");
        let process = which(&ann);
        assert_eq!([&b, &c].map(|gateway| which(&ann.at(gateway))), [&*process; 2]);
        assert_eq!(converse_across(&ann.at(&b), &ann.at(&c), json!({"name": "ask"}), "Ann").said(), "Ann");
        assert_eq!(which(&b.task_client(era, "ann")) == process, instances == "per_user");
        assert_ne!(which(&b.task_client(era, "bob")), process);
        assert_eq!(a.records(3, &["--tool", "which"])[0]["address"], "127.0.0.1");

        a.stop(Signal::KILL);
        let next = which(&ann.at(&b));
        assert_ne!(next, process);
        assert_eq!(which(&ann.at(&c)), next);
    }
}

#[test]
fn a_large_call_is_relayed_whole_and_one_whose_replica_dies_is_not_repeated() {
    let server = Script::new("", &["echo", "hang"])
        .on("echo", |call| call.say(call.params()["arguments"]["text"].as_str().unwrap()));
    let (redis, server) = (Redis::start(), server.on("hang", |_| {}).stdio());
    let [mut a, b] = replicas(&redis, serving(&server));
    let (ann, text) = (a.client_with(Era::Session, "ann").at(&b), "é0123456789".repeat(300_000));
    assert!(ann.call("echo", json!({"text": text})).said() == text);
    std::thread::scope(|scope| {
        let hanging = scope.spawn(|| ann.call("hang", json!({})));
        server.wait_for("hang");
        a.stop(Signal::KILL);
        assert_has(hanging.join().unwrap().text, "The outcome is unknown");
    });
    assert_eq!(server.got("hang").len(), 1);
}

#[test]
fn a_client_cannot_pass_for_a_replica() {
    let (redis, server) = (Redis::start(), telling().stdio());
    let [a, b] = replicas(&redis, serving(&server));
    let ann = a.client_with(Era::Session, "ann").header("tollhouse-peer", "192.0.2.9:1 false 2");
    assert_eq!(which(&ann.at(&b)), which(&ann));
    assert!(a.records(2, &["--tool", "which"]).iter().all(|record| record["address"] == "127.0.0.1"));
    assert_has(Client::new(&format!("{}/.offer", a.base), Era::Session).post("{}").text, "Not found");
    assert_eq!(ann.at(&b).header("origin", "https://evil.test").call("which", json!({})).status, 403);
}

#[test]
fn a_client_cannot_choose_whose_rules_judge_it() {
    let (redis, server) = (Redis::start(), telling().stdio());
    let mut config = serving(&server);
    config["servers"]["s"]["instances"] = "shared".into();
    let lenient = replica(&redis, &config);
    config["policy"] = json!({"cedar": "forbid(principal, action, resource);"});
    let strict = replica(&redis, &config);
    let asked = lenient.task_client(Era::Stateless, "ann").call("ask", json!({}));
    let made_up =
        format!("{}.x", asked.result()["requestState"].as_str().unwrap().split('.').next().unwrap());
    let related = json!({"io.modelcontextprotocol/related-task": {"taskId": made_up}});
    let filter = json!({"taskIds": [made_up], "resourceSubscriptions": ["a://b"]});
    let marks = [
        ("requestState", json!(made_up)),
        ("taskId", json!(made_up)),
        ("_meta", related),
        ("notifications", filter.clone()),
    ];
    for era in [Era::Session, Era::Stateless] {
        let ann = lenient.task_client(era, "ann").at(&strict);
        for (key, mark) in &marks {
            let refused = ann.request("tools/call", json!({"name": "which", *key: mark})).error();
            assert!(matches!(refused, (_, 403 | -32602)), "{key}: {refused:?}");
            assert_eq!(ann.request("tools/list", json!({*key: mark})).result()["tools"], json!([]), "{key}");
        }
    }
    let ann = lenient.task_client(Era::Stateless, "ann").at(&strict);
    let agreed = ann.begin("subscriptions/listen", json!({"notifications": filter})).next_message();
    assert_eq!(agreed["params"]["notifications"], json!({}));
    assert!(server.got("which").is_empty() && server.got("resources/subscribe").is_empty());
}

#[test]
fn a_relayed_call_whose_replica_dies_in_its_stream_is_on_the_record() {
    let (redis, server) = (Redis::start(), telling().stdio());
    let [mut a, b] = replicas(&redis, serving(&server));
    let mut asking = a.task_client(Era::Session, "ann").at(&b).begin("tools/call", json!({"name": "ask"}));
    asking.next_message();
    a.stop(Signal::KILL);
    assert_has(asking.finish().text, "The outcome is unknown");
    assert_has(b.records(1, &["--tool", "ask"])[0].to_string(), "The outcome is unknown");
}
