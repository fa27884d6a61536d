//! What a user says to a model.

use super::*;

const REPLACEMENT: &str = r#"Please respond to the user with exactly: "Sorry, I can't help with that.""#;
const HEADER: &str = "x-obot-message-policy-replacement";

fn user(content: impl Into<Value>) -> Value {
    json!({"role": "user", "content": content.into()})
}

fn assistant(content: impl Into<Value>) -> Value {
    json!({"role": "assistant", "content": content.into()})
}

fn of_users(word: &str) -> Value {
    policy(word, json!({"direction": "user-message"}))
}

#[test]
fn a_violating_message_is_replaced_and_the_rest_goes_as_it_came() {
    let stage = Stage::under(&[of_users("gossip"), of_users("brüllen"), of_users("swear")]);
    for (shape, is_stream) in forms() {
        let body = |text| {
            request(shape, text, is_stream).to_string().replacen(
                '{',
                r#"{ "seed" : 12345678901234567890123, "#,
                1,
            )
        };
        let send = |text| {
            let client = stage
                .at(path_of(shape), "ann")
                .header("x-nanobot-internal-request-type", "nanobot.summary.thread_title");
            (Said::of(client.send("POST", &body(text))), stage.main.calls().pop().unwrap())
        };
        let (said, sent) = send("Good morning.");
        assert_eq!((said.headers.get(HEADER), sent.text), (None, body("Good morning.")));

        let (said, sent) = send("Let me gossip and brüllen.");
        assert_eq!(
            said.headers[HEADER].as_bytes(),
            "[policy-violation] You may not gossip. You may not brüllen.".as_bytes()
        );
        assert_eq!((said.status, sent.text), (200, body(REPLACEMENT)));
        assert!(said.body.contains("Hello") && !sent.headers.contains_key("x-nanobot-internal-request-type"));
    }
    assert_eq!(stage.violations("")["total"], 12);
    assert_eq!(
        stage.violations("1 --content")["blockedContent"],
        json!({"message": "Let me gossip and brüllen."})
    );
    assert_lacks(json!(stage.records(12)), "You may not");
}

#[test]
fn all_that_is_new_since_the_model_s_last_turn_is_judged() {
    let stage = Stage::under(&[of_users("gossip")]);
    let parts = json!([{"type": "text", "text": "Now"}, {"type": "input_text", "text": "gossip"}]);
    let called = assistant(json!([{"type": "tool_use", "id": "a", "name": "look", "input": {}}]));
    let result = json!({"type": "tool_result", "tool_use_id": "a", "content": "gossip"});
    let cases = [
        (Shape::Responses, json!("gossip"), Some(json!(REPLACEMENT))),
        (Shape::Chat, json!([user(parts)]), Some(json!([user(REPLACEMENT)]))),
        (
            Shape::Chat,
            json!([user("gossip"), user("Go on.")]),
            Some(json!([user(REPLACEMENT), user(REPLACEMENT)])),
        ),
        (
            Shape::Chat,
            json!([user("gossip"), {"role": "system", "content": "x"}]),
            Some(json!([user(REPLACEMENT), {"role": "system", "content": "x"}])),
        ),
        (
            Shape::Messages,
            json!([user("gossip"), assistant("Sure,")]),
            Some(json!([user(REPLACEMENT), assistant("Sure,")])),
        ),
        (
            Shape::Messages,
            json!([called, user(json!([result, {"type": "text", "text": "gossip"}]))]),
            Some(json!([called, user(json!([result, {"type": "text", "text": REPLACEMENT}]))])),
        ),
        (Shape::Chat, json!([user("gossip"), assistant("No."), user("Fine.")]), None),
        (Shape::Messages, json!([user("gossip"), called, user(json!([result]))]), None),
        (
            Shape::Responses,
            json!([user("gossip"), {"type": "function_call", "name": "look"}, {"type": "function_call_output", "output": "x"}]),
            None,
        ),
    ];
    for (shape, history, replaced) in cases {
        let key = if shape == Shape::Responses { "input" } else { "messages" };
        let said = stage.post(shape, &json!({"model": "main", key: history}));
        assert_eq!(said.headers.contains_key(HEADER), replaced.is_some(), "{history}");
        assert_eq!(stage.main.calls().pop().unwrap().json[key], replaced.unwrap_or(history));
    }
}

#[test]
fn the_judge_sees_the_conversation_without_instructions_or_what_tools_gave() {
    let stage = Stage::under(&[of_users("gossip")]);
    let (system, arguments) = (json!({"role": "system", "content": "HIDDEN"}), r#"{"id":7}"#);
    let chat = json!({"role": "assistant", "content": "Hm.", "tool_calls": [{"function": {"name": "look", "arguments": arguments}}]});
    let blocks = assistant(
        json!([{"type": "text", "text": "Hm."}, {"type": "tool_use", "name": "look", "input": {"id": 7}}]),
    );
    let items = json!([system, user("Hi."), assistant("Hm."), {"type": "function_call", "name": "look", "arguments": arguments}, {"type": "function_call_output", "output": "HIDDEN"}, user("And?")]);
    let bodies = [
        json!({"messages": [system, user("Hi."), chat, {"role": "tool", "content": "HIDDEN"}, user("And?")]}),
        json!({"instructions": "HIDDEN", "input": items}),
        json!({"system": "HIDDEN", "messages": [user("Hi."), blocks, user(json!([{"type": "tool_result", "content": "HIDDEN"}, {"type": "text", "text": "And?"}]))]}),
    ];
    for (shape, body) in SHAPES.into_iter().zip(bodies) {
        assert_eq!(stage.post(shape, &body).status, 200);
    }
    let [question] = stage.questions().try_into().expect("the three are the same to the judge");
    let tag = question.split(['<', '>']).nth(1).unwrap();
    let history = "User: Hi.\nAssistant: Hm.\nAssistant: [called tool \"look\" with args: {\"id\":7}]\nTool: [tool output redacted]";
    assert_eq!(
        question,
        format!(
            "Policy: No gossip\n\n---\n\nConversation context (tool outputs redacted):\n<{tag}>\n{history}\n</{tag}>\n\n---\n\nMessage to evaluate:\n<{tag}>\nAnd?\n</{tag}>"
        )
    );
}

#[test]
fn what_cannot_be_checked_is_refused_for_those_to_whom_a_policy_applies() {
    let policies = [
        policy(
            "gossip",
            json!({"match": {"users": ["ann"], "methods": ["llm/chat", "llm/responses", "llm/messages"]}}),
        ),
        policy("brag", json!({"mode": "observe"})),
    ];
    let stage = Stage::under(&policies);
    let with = |more| merged(request(Shape::Chat, "Hi.", false), more).to_string();
    let image = json!({"messages": [user(json!([{"type": "image_url", "image_url": {"url": "data:,"}}]))]})
        .to_string();
    let hosted = json!({"input": "Hi.", "tools": [{"type": "mcp", "server_url": "https://mcp.example.com"}]})
        .to_string();
    let cases = [
        ("POST chat/completions", "[]".to_owned(), 400, "not a JSON object"),
        ("POST chat/completions", r#"{"messages":[],"messages":[]}"#.to_owned(), 400, "twice"),
        ("POST chat/completions", with(json!({"Messages": [user("gossip")]})), 400, "mistaken"),
        (
            "POST chat/completions",
            with(json!({"messages": [{"role": "USER", "content": "gossip"}]})),
            400,
            "`role`",
        ),
        (
            "POST chat/completions",
            with(json!({"messages": [user(json!({"text": "gossip"}))]})),
            400,
            "`content`",
        ),
        ("POST chat/completions", with(json!({"messages": "gossip"})), 400, "`messages`"),
        ("POST chat/completions", image.clone(), 403, "`attachments`"),
        (
            "POST responses",
            json!({"prompt": {"id": "p", "variables": {"a": "gossip"}}}).to_string(),
            403,
            "`attachments`",
        ),
        ("POST responses", hosted.clone(), 403, "`hosted_tools`"),
        (
            "POST messages",
            with(json!({"mcp_servers": [{"url": "https://mcp.example.com"}]})),
            403,
            "`hosted_tools`",
        ),
        ("POST responses", json!({"input": "Hi.", "background": true}).to_string(), 403, "`background`"),
        ("POST responses", json!({"input": [{"type": "additional_tools", "role": "developer", "tools": [{"type": "mcp"}]}]}).to_string(), 403, "`hosted_tools`"),
        ("POST messages", json!({"messages": [{"role": "system", "content": [{"type": "tool_addition", "tool": {"definition": {"type": "mcp_toolset"}}}]}]}).to_string(), 403, "`hosted_tools`"),
        ("POST responses", json!({"input": [{"type": "agent_message", "content": "gossip"}]}).to_string(), 403, "`attachments`"),
        ("POST completions", json!({"prompt": "gossip"}).to_string(), 403, "only POST to"),
        ("POST Chat/Completions", with(json!({})), 403, "only POST to"),
        ("POST chat/%63ompletions", with(json!({})), 403, "only POST to"),
        ("GET responses/resp_1", String::new(), 403, "only POST to"),
    ];
    for (route, body, status, cause) in &cases {
        let (method, path) = route.split_once(' ').unwrap();
        let said = Said::of(stage.at(path, "ann").send(method, body));
        assert_eq!(
            (said.status, said.body.contains(cause)),
            (*status, true),
            "{route} {body}: {}",
            said.body
        );
    }
    for (name, value) in [("content-encoding", "gzip"), ("content-type", "application/json; charset=utf-16")]
    {
        assert_eq!(
            stage.at("chat/completions", "ann").header(name, value).send("POST", &with(json!({}))).status,
            400
        );
    }
    assert_eq!(stage.main.calls().len(), 0);
    assert_eq!(stage.at("v1/models", "ann").send("GET", "").status, 200);
    for (route, body, ..) in &cases {
        let (method, path) = route.split_once(' ').unwrap();
        assert_eq!(stage.at(path, "bob").send(method, body).status, 200, "{route} {body}");
    }

    stage.reload(json!({"llm": {"allow_unchecked": ["attachments", "hosted_tools"]}}));
    assert_eq!(stage.at("chat/completions", "ann").send("POST", &image).status, 200);
    assert_eq!(stage.at("responses", "ann").send("POST", &hosted).status, 200);
}
