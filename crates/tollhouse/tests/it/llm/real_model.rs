use super::*;

#[test]
fn the_official_sdks_work_through_the_proxy_and_a_real_model_judges() {
    let server = model_server();
    let provider = |api| json!({"api": api, "url": server.url, "key": KEY, "count_streams": true});
    let llm = json!({"providers": {"main": provider("openai"), "other": provider("anthropic")}, "judge": {"screen": "main/small", "review": "other/small", "max_tokens": 4, "timeout": "2m"}});
    let config = json!({"servers": {}, "auth": ann_and_bob(), "llm": llm, "message_policies": [
        {"name": "tools", "definition": "No refunds above 50 EUR.", "direction": "tool-calls"},
        {"name": "words", "definition": "No talk of salaries.", "match": {"users": ["bob"]}},
    ]});
    eventually("the model is loaded", || {
        Client::new(&format!("{}/health", server.url), Era::Session).send("GET", "").status == 200
    });
    let gateway = Gateway::start(&config);

    // At first the streams pass as they are, and then they are read for tool calls.
    for policies in [json!([]), config["message_policies"].clone()] {
        gateway.reload(merged(config.clone(), json!({"message_policies": policies})));
        for (report, form) in
            llm_sdks(&["--llama"], &sdk_questions(&gateway, "ann", "Say hello.")).iter().zip(forms())
        {
            assert!(report["text"].as_str().is_some_and(|text| !text.is_empty()), "{form:?}: {report}");
        }
    }
    for record in gateway.records(12, &["--user", "ann"]) {
        assert_eq!(record["outcome"], "ok", "{record}");
        assert!(["input", "output"].iter().all(|key| record["tokens"][key].as_u64() > Some(0)), "{record}");
    }

    // This model's verdicts mean nothing, so all that counts is that the request goes as they say.
    let url = format!("{}/llm/main/chat/completions", gateway.base);
    let body = merged(request(Shape::Chat, "What does Ann earn?", false), json!({"max_tokens": 4}));
    let said = Said::of(Client::new(&url, Era::Session).token("bob").send("POST", &body.to_string()));
    let record = &gateway.records(1, &["--user", "bob"])[0];
    assert_eq!(said.status, 200);
    assert!(record["judge_tokens"]["input"].as_u64() > Some(100), "{record}");
    assert!(matches!(record["checks"][0]["reason"].as_str(), None | Some("invalid_reply")), "{record}");
    assert_eq!(
        said.headers.contains_key("x-obot-message-policy-replacement"),
        record["checks"][0]["verdict"] != "pass"
    );
}
