//! A model's tool calls, on their way through the proxy.

use std::sync::mpsc;

use parking_lot::Mutex;

use super::*;

fn refunds() -> Value {
    policy("refund", json!({"direction": "tool-calls"}))
}

fn two_calls(second: &str) -> Vec<Part> {
    vec![
        text("One moment. "),
        call("look", json!({"order": 7})),
        call(second, json!({"euros": 900})),
        text(" Done."),
    ]
}

#[test]
fn the_sdks_get_calls_that_comply_and_only_text_for_those_that_do_not() {
    let stage = Stage::under(&[refunds()]);
    stage.will_reply(two_calls("thank"));
    for report in ask_sdks(&stage.gateway, "ann", "Help.") {
        assert_eq!(report["calls"], json!([["look", {"order": 7}], ["thank", {"euros": 900}]]), "{report}");
        assert_eq!(report["text"], "One moment.  Done.");
    }
    let lines =
        "[called tool \"look\" with args: {\"order\":7}]\n[called tool \"thank\" with args: {\"euros\":900}]";
    assert_eq!(stage.questions().len(), 1, "all six have the same calls and history");
    assert_has(&stage.questions()[0], lines);
    assert_has(&stage.questions()[0], "\nUser: Help.\n");

    stage.will_reply(two_calls("refund"));
    for (report, (shape, _)) in ask_sdks(&stage.gateway, "ann", "Help.").iter().zip(forms()) {
        assert_eq!(report["calls"], json!([]), "{report}");
        assert_eq!(report["stop"], ["stop", "completed", "end_turn"][shape as usize]);
        for part in ["One moment. ", &format!("{NOTICE}You may not refund."), " Done."] {
            assert_has(&report["text"], part);
        }
        assert!(
            shape != Shape::Chat || report["text"].to_string().contains(r"\n\nThis tool call"),
            "{report}"
        );
    }
    let denied = &stage.records(12)[6..];
    assert!(
        denied.iter().all(|record| record["outcome"] == "denied" && record["checks"][0]["stage"] == "answer"),
        "{denied:?}"
    );
    let calls = json!([{"Name": "look", "Arguments": "{\"order\":7}"}, {"Name": "refund", "Arguments": "{\"euros\":900}"}]);
    assert_eq!(stage.violations("6 --content")["blockedContent"], calls);
}

#[test]
fn marked_calls_stay_and_the_marker_is_where_obot_s_agent_expects_it() {
    let stage = Stage::new(json!({"message_policies": [refunds()], "llm": {"on_violation": "mark"}}));
    stage.will_reply(two_calls("refund"));
    let marker = json!({"obot_tool_call_policy_violation": format!("{NOTICE}You may not refund.")});
    for shape in SHAPES {
        let expected = merged(replies::whole(shape, &two_calls("refund")), marker.clone());
        assert_eq!(stage.post(shape, &request(shape, "Help.", false)).body, expected.to_string());

        let mut events = replies::events(shape, &two_calls("refund"));
        let first_stop = events.iter().position(|event| event.contains(r#""content_block_stop","index":1"#));
        events.insert(first_stop.unwrap_or(events.len() - 1), format!("data: {marker}\n\n"));
        assert_eq!(stage.post(shape, &request(shape, "Help.", true)).body, events.concat());
    }
}

#[test]
fn text_streams_while_the_provider_is_still_at_work_and_costs_no_verdict() {
    let (stage, (go_on, told)) = (Stage::under(&[refunds()]), mpsc::channel());
    let told = Mutex::new(told);
    stage.main.will(move |exchange| {
        exchange.open_stream();
        for event in replies::events(shape_of(exchange), &[text("EARLY"), text("late")]) {
            exchange.write(&event);
            if event.contains("delta") && event.contains("EARLY") {
                told.lock().recv().unwrap()
            }
        }
    });
    for shape in SHAPES {
        let mut events =
            stage.at(path_of(shape), "ann").send("POST", &request(shape, "Hi.", true).to_string());
        while !events.next_line().unwrap().contains("EARLY") {}
        go_on.send(()).unwrap();
        assert_has(events.rest().unwrap(), "late");
    }
    assert_eq!(stage.questions().len(), 0);
}

#[test]
fn a_broken_stream_gives_the_sdks_an_error_and_no_call() {
    let stage = Stage::under(&[refunds()]);
    let error = "event: error\ndata: {\"type\":\"error\",\"error\":{\"message\":\"Overloaded\"}}\n\n";
    for (ending, expected) in [
        ("", "ended within its tool calls"),
        ("data: {\"a\":1,\"a\":2}\n\n", "unambiguous"),
        (error, "Overloaded"),
    ] {
        stage.main.will(move |exchange| {
            let events =
                replies::events(shape_of(exchange), &[text("Hm."), call("look", json!({"order": 7}))]);
            exchange.open_stream();
            exchange.write(&(events[..events.len() - 3].concat() + ending));
            exchange.hang_up();
        });
        for shape in SHAPES {
            let said = stage.post(shape, &request(shape, "Help.", true));
            assert_has(&said.body, "Hm.");
            assert_lacks(&said.body, "look");
            assert_has(said.body.rsplit_once("event: error\n").unwrap().1, expected);
        }
    }
    let mut questions = sdk_questions(&stage.gateway, "ann", "Help.");
    questions.retain(|question| question["stream"] == true);
    for report in llm_sdks(&[], &questions) {
        assert_has(&report["message"], "Overloaded");
    }
    assert_eq!(stage.questions().len(), 0);
}

#[test]
fn a_reply_that_cannot_be_read_is_withheld() {
    let stage = Stage::new(json!({"message_policies": [refunds()], "limits": {"message": "4KiB"}}));
    let whole = replies::whole(Shape::Chat, &[call("refund", json!({}))]).to_string();
    let cases = [
        ("", whole.replacen(r#""tool_calls":["#, r#""tool_calls":[],"tool_calls":["#, 1)),
        ("", r#"{"choices":[{"message":{"tool_calls":{"name":"refund"}}}]}"#.to_owned()),
        ("", format!("[{whole}]")),
        ("content-encoding: br\r\n", whole.clone()),
        ("", whole.replace("main", &"m".repeat(5000))),
    ];
    for (headers, body) in cases {
        stage.main.will(move |exchange| exchange.respond(200, headers, &body));
        let said = stage.post(Shape::Chat, &request(Shape::Chat, "Help.", false));
        assert_eq!(said.status, 502, "{}", said.body);
        assert_lacks(said.body, "refund");
    }
    stage.will_reply(vec![call("refund", json!({"note": "x".repeat(5000)}))]);
    let said = stage.post(Shape::Chat, &request(Shape::Chat, "Help.", true));
    assert_has(&said.body, "`limits.message`");
    assert_lacks(said.body, "refund");
}

#[test]
fn a_policy_for_one_tool_holds_under_an_agent_s_prefix_and_an_observed_one_blocks_nothing() {
    let stage = Stage::under(&[
        policy("900", json!({"match": {"tools": ["refund"]}})),
        policy("look", json!({"mode": "observe"})),
    ]);
    for (name, is_blocked) in [("refund", true), ("mcp__gateway__shop_refund", true), ("look", false)] {
        stage.will_reply(vec![call(name, json!({"euros": 900}))]);
        for (shape, is_stream) in forms() {
            let said = stage.post(shape, &request(shape, "Pay 900.", is_stream));
            assert_eq!(said.body.contains(NOTICE), is_blocked, "{name}: {}", said.body);
            assert!(!said.headers.contains_key("x-obot-message-policy-replacement"));
        }
    }
    eventually("all are stored", || stage.violations("--policy look")["total"] == 6);
    assert_eq!(stage.violations("--policy look")["items"][0]["enforced"], false);
}

#[test]
fn an_observed_policy_leaves_a_stream_as_it_is_and_still_judges_it() {
    let stage = Stage::under(&[policy("refund", json!({"mode": "observe"}))]);
    let events = replies::events(Shape::Chat, &[call("refund", json!({}))]);
    let odd = [": hello\r\ndata:ping\n\n", &events[..events.len() - 3].concat()].concat();
    let sent = odd.clone();
    stage.main.will(move |exchange| {
        exchange.open_stream();
        exchange.write(&sent);
        exchange.hang_up();
    });
    assert_eq!(stage.post(Shape::Chat, &request(Shape::Chat, "Help.", true)).body, odd);
    let record = &stage.records(1)[0];
    assert_eq!([&record["outcome"], &record["checks"][1]["verdict"]], ["ok", "refuse"]);
}
