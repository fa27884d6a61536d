//! The proxy apart from policies: callers, keys, errors and limits.

use rustix::process::Signal;

use super::*;

#[test]
fn a_reply_goes_as_it_came_and_its_usage_is_on_the_record() {
    let (stage, parts) = (Stage::under(&[]), vec![text("Hm."), call("refund", json!({"euros": 900}))]);
    stage.will_reply(parts.clone());
    for (shape, is_stream) in forms() {
        let said = stage.post(shape, &request(shape, "Hi.", is_stream));
        assert_eq!(
            said.body,
            if is_stream {
                replies::events(shape, &parts).concat()
            } else {
                replies::whole(shape, &parts).to_string()
            }
        );
        assert_eq!(stage.main.calls().pop().unwrap().text, request(shape, "Hi.", is_stream).to_string());
    }
    for (record, (shape, _)) in stage.records(6).iter().zip(forms()) {
        assert_eq!(
            [&record["method"], &record["user"], &record["model"], &record["outcome"]],
            [shape.method(), "ann", "main", "ok"]
        );
        assert_eq!(record["tokens"], json!({"input": 11, "output": 7}));
    }

    stage.reload(json!({"llm": {"providers": {"main": {"count_streams": true}}}}));
    assert_lacks(stage.post(Shape::Chat, &request(Shape::Chat, "Hi.", true)).body, "usage");
    assert_eq!(stage.main.calls().pop().unwrap().json["stream_options"], json!({"include_usage": true}));
    assert_eq!(stage.records(7)[6]["tokens"]["output"], 7);
    let asking =
        merged(request(Shape::Chat, "Hi.", true), json!({"stream_options": {"include_usage": true}}));
    assert_has(stage.post(Shape::Chat, &asking).body, "usage");
}

#[test]
fn callers_use_their_own_token_and_the_key_stays_with_its_provider() {
    let stage = Stage::new(
        json!({"gateways": {"sales": {"auth": {"type": "tokens", "tokens": [{"token": "eve", "subject": "eve"}]}}}}),
    );
    let (body, url) =
        (request(Shape::Chat, "Hi.", false).to_string(), |path| format!("{}/llm/{path}", stage.gateway.base));
    let status = |path, name, value| {
        Client::new(&url(path), Era::Session).header(name, value).send("POST", &body).status
    };
    let refused = [
        ("main/chat/completions", "x-none", "x", 401),
        ("main/chat/completions", "authorization", "Bearer eve", 401),
        ("main/chat/completions", "x-api-key", KEY, 401),
        ("nobody/chat/completions", "x-none", "x", 401),
        ("nobody/chat/completions", "x-api-key", "ann", 404),
        ("judge/chat/completions", "x-api-key", "ann", 404),
        ("main/../admin", "x-api-key", "ann", 400),
        ("main/models/%2e%2e%2fadmin", "x-api-key", "ann", 400),
        ("main/chat/completions", "origin", "https://evil.example", 403),
    ];
    for (path, name, value, expected) in refused {
        assert_eq!(status(path, name, value), expected, "{path} {name}");
    }
    assert_eq!(stage.gateway.records(refused.len(), &[]).len(), refused.len());
    assert_eq!(stage.main.calls().len() + stage.judge.calls().len(), 0);
    assert!(
        ask_sdks(&stage.gateway, "nobody", "Hi.")
            .iter()
            .all(|report| report["error"] == "AuthenticationError")
    );

    let client = Client::new(&url("main/v1/messages?beta=true"), Era::Session)
        .header("x-api-key", "bob")
        .header("cookie", "a=b");
    client.header("anthropic-beta", "tools").header("openai-project", "other").send("POST", &body);
    let sent = stage.main.calls().pop().unwrap();
    assert_eq!((&*sent.target, &*sent.headers["anthropic-beta"]), ("/v1/messages?beta=true", "tools"));
    assert_eq!(sent.headers["authorization"], format!("Bearer {KEY}"));
    assert!(["x-api-key", "cookie", "openai-project"].iter().all(|name| !sent.headers.contains_key(*name)));

    for status in [200, 401] {
        let headers = format!("x-request-id: {KEY}\r\nset-cookie: a=b\r\ncontent-type: text/html\r\n");
        stage.main.will(move |exchange| exchange.respond(status, &headers, &format!("Wrong key {KEY}.")));
        let said = stage.post(Shape::Chat, &request(Shape::Chat, "Hi.", false));
        assert_eq!((said.status, &*said.body), (status, "Wrong key [REDACTED]."));
        assert!(!said.headers.contains_key("x-request-id") && !said.headers.contains_key("set-cookie"));
        assert_eq!(said.headers["content-security-policy"], "sandbox");
    }
}

#[test]
fn a_key_in_a_header_or_in_a_compressed_error_does_not_come_back_either() {
    let stage =
        Stage::new(json!({"llm": {"providers": {"main": {"headers": {"api-key": "a-key-in-a-header"}}}}}));
    for (headers, expected) in [("", "[REDACTED]"), ("content-encoding: gzip\r\n", "")] {
        stage.main.will(move |exchange| exchange.respond(401, headers, &exchange.headers["api-key"]));
        let said = stage.post(Shape::Chat, &request(Shape::Chat, "Hi.", false));
        assert_eq!((said.status, &*said.body), (401, expected));
    }
}

#[test]
fn a_provider_s_errors_pass_through_and_its_failures_are_named() {
    let stage = Stage::new(
        json!({"message_policies": [policy("theft", json!({"direction": "tool-calls"}))], "llm": {"providers": {"main": {"timeout": "2s"}}}}),
    );
    stage.main.will(|exchange| {
        exchange.respond(
            429,
            "retry-after: 17\r\ncontent-type: application/json\r\n",
            r#"{"error":{"message":"Slow down"}}"#,
        )
    });
    let said = stage.post(Shape::Chat, &request(Shape::Chat, "Hi.", true));
    assert_eq!(
        (said.status, said.headers["retry-after"].to_str().unwrap(), &*said.body),
        (429, "17", r#"{"error":{"message":"Slow down"}}"#)
    );
    let behaviours = [
        (Exchange::hang_up as fn(&Exchange), 502),
        (|_| {}, 504),
        (|exchange| exchange.respond(307, "location: /v1/other\r\n", ""), 502),
    ];
    for (behaviour, status) in behaviours {
        stage.main.will(behaviour);
        assert_eq!(stage.post(Shape::Chat, &request(Shape::Chat, "Hi.", false)).status, status);
    }
    assert_eq!(stage.main.calls().len(), 4, "nothing is sent twice");
    assert_eq!(
        stage.records(4).iter().map(|record| &record["outcome"]).collect::<Vec<_>>(),
        ["error", "failed", "failed", "failed"]
    );

    stage.reload(json!({"message_policies": []}));
    stage.main.will(|exchange| {
        exchange.write("HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n3\r\n:\n\n\r\n");
    });
    let mut events =
        stage.at("chat/completions", "ann").send("POST", &request(Shape::Chat, "Hi.", true).to_string());
    stage.main.calls().pop().unwrap().hang_up();
    assert!(events.rest().is_err(), "a part must not look like the whole");
}

#[test]
fn a_client_that_leaves_cancels_the_provider_s_call_and_the_judge_s() {
    use std::io::Write;
    let stage = Stage::under(&[
        policy("theft", json!({"match": {"users": ["bob"]}, "direction": "user-message"})),
        policy("x", json!({"match": {"users": ["ann"]}, "direction": "tool-calls"})),
    ]);
    stage.main.will(|exchange| {
        if exchange.json["stream"] == true {
            exchange.open_stream();
        }
    });
    stage.judge.will(|_| {});
    for (user, is_stream, receiver, count) in
        [("ann", false, &stage.main, 1), ("ann", true, &stage.main, 2), ("bob", false, &stage.judge, 1)]
    {
        let (body, mut client) = (
            request(Shape::Chat, "Hi.", is_stream).to_string(),
            std::net::TcpStream::connect(("127.0.0.1", stage.gateway.port())).unwrap(),
        );
        let head = format!(
            "POST /llm/main/chat/completions HTTP/1.1\r\nhost: localhost\r\nx-api-key: {user}\r\ncontent-type: application/json"
        );
        write!(client, "{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len()).unwrap();
        receiver.await_calls(count);
        drop(client);
        receiver.peer.journal().wait_for_many(count, |exchange| exchange.is("disconnect"));
    }
    assert!(stage.records(3).iter().all(|record| record["outcome"] == "cancelled"));
}

#[test]
fn rate_limits_count_before_any_model_is_asked() {
    let limit = |name: &str, calls: u32, selector: Value| json!({"name": name, "calls": calls, "per": "1h", "match": selector});
    let limits = [
        limit("all", 2, json!({"users": ["ann"]})),
        limit("responses", 1, json!({"methods": ["llm/responses"]})),
        limit("tools", 1, json!({"methods": ["tools/call"]})),
        limit("shop", 1, json!({"servers": ["shop"]})),
    ];
    let stage = Stage::new(json!({"rate_limits": limits, "message_policies": [policy("theft", json!({}))]}));
    let send = |user, shape, text| {
        Said::of(stage.at(path_of(shape), user).send("POST", &request(shape, text, false).to_string()))
    };
    assert_eq!(["a", "b", "c"].map(|text| send("ann", Shape::Chat, text).status), [200, 200, 429]);
    assert_eq!(
        [Shape::Responses, Shape::Responses, Shape::Chat, Shape::Chat]
            .map(|shape| send("bob", shape, "a").status),
        [200, 429, 200, 200]
    );
    assert!(
        send("ann", Shape::Messages, "d").headers["retry-after"].to_str().unwrap().parse::<u32>().unwrap()
            > 1000
    );
    assert_eq!((stage.main.calls().len(), stage.questions().len()), (5, 3));
}

#[test]
fn a_stream_is_finished_before_the_gateway_stops() {
    let mut stage = Stage::under(&[]);
    stage.main.will(Exchange::open_stream);
    let mut events =
        stage.at("chat/completions", "ann").send("POST", &request(Shape::Chat, "Hi.", true).to_string());
    stage.gateway.signal(Signal::TERM);
    eventually("it takes no more", || stage.gateway.get("/readyz").status == 503);
    assert_eq!(stage.post(Shape::Chat, &request(Shape::Chat, "Hi.", false)).status, 503);
    reply(&stage.main.calls()[0], &[text("Bye.")]);
    assert_has(events.rest().unwrap(), "[DONE]");
    assert!(stage.gateway.wait().success());
}

#[test]
fn with_strict_durability_a_reply_waits_for_its_record() {
    let stage = Stage::new(json!({"audit": {"durability": "strict"}}));
    let file = stage.gateway.project.path("home/tollhouse.db");
    let moved = file.with_extension("away");
    std::fs::rename(&file, &moved).unwrap();
    for cause in ["the reply is withheld", "cannot be written. Try"] {
        let said = stage.post(Shape::Chat, &request(Shape::Chat, "Hi.", false));
        assert_eq!((said.status, said.body.contains(cause)), (503, true), "{}", said.body);
    }
    assert_eq!(stage.main.calls().len(), 1);
    std::fs::rename(&moved, &file).unwrap();
}
