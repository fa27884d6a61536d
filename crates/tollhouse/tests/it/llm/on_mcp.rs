//! Message policies among the checks of an MCP call.

use tollhouse_config::{Secret, Storage};
use tollhouse_policy::{Archive, Manifest};

use super::*;

#[test]
fn a_violating_call_never_reaches_its_server_in_either_era() {
    let stage = Stage::under(&[
        policy("900", json!({"direction": "tool-calls"})),
        policy("look", json!({"direction": "user-message"})),
    ]);
    for era in ERAS {
        let client = stage.gateway.client_with(era, "ann");
        client.call("look", json!({"euros": 20})).result();
        let refused = client.call("refund", json!({"euros": 900}));
        assert_eq!(refused.error(), (200, 403));
        assert_eq!(refused.json["error"]["message"], format!("{NOTICE}You may not 900."));
        assert_eq!(stage.violations("")["items"][0]["decision"], refused.json["error"]["data"]["decision"]);
        assert_eq!(client.tools(), ["refund", "look"]);
    }
    assert_eq!((stage.shop.got("look").len(), stage.shop.got("refund").len()), (2, 0));
    let check = &stage.gateway.records(1, &["--outcome", "denied"])[0]["checks"][0];
    assert_eq!([&check["check"], &check["rule"], &check["verdict"]], ["message_policy", "900", "refuse"]);
}

#[test]
fn the_judge_comes_last_and_sees_what_is_sent_but_no_fixed_argument() {
    let stage = Stage::new(json!({
        "servers": {"shop": {"tools": {"override": {"refund": {"name": "pay_back", "arguments": {"pin": "FIXED"}}}}}},
        "guards": [{"name": "mail", "detect": ["EMAIL_ADDRESS"]}],
        "policy": {"cedar": r#"permit(principal == Client::"ann", action, resource);"#},
        "message_policies": [policy("900", json!({"match": {"tools": ["refund"]}}))],
    }));
    assert_has(stage.use_tool("bob", "pay_back", json!({"euros": 900})), "authorization policy");
    assert_has(stage.use_tool("ann", "look", json!({"euros": 900})), "\"result\"");
    assert_eq!(stage.questions().len(), 0);
    assert_has(stage.use_tool("ann", "pay_back", json!({"euros": 900, "to": "eve@example.com"})), NOTICE);
    assert_has(
        &stage.questions()[0],
        r#"[called tool "pay_back" with args: {"euros":900,"to":"[REDACTED_EMAIL_ADDRESS]"}]"#,
    );
    assert_lacks(stage.violations("1 --content"), "FIXED");
}

#[test]
fn a_reload_a_mode_and_a_gateway_s_own_policies_hold_at_once() {
    let (stage, alerts) = (Stage::under(&[]), Receiver::http(json!({})));
    assert_lacks(stage.use_tool("ann", "refund", json!({})), NOTICE);
    stage.reload(json!({"message_policies": [policy("refund", json!({"match": {"groups": ["interns"]}}))]}));
    assert_eq!(
        ["ann", "bob"].map(|user| stage.use_tool(user, "refund", json!({})).contains(NOTICE)),
        [false, true]
    );

    stage.reload(json!({"alerts": {"url": alerts.peer.url()}, "message_policies": [policy("refund", json!({"mode": "observe", "alert": true}))]}));
    assert_lacks(stage.use_tool("bob", "refund", json!({})), NOTICE);
    assert_has(&alerts.await_calls(1)[0].text, "message_policy");

    stage.reload(
        json!({"gateways": {"strict": {"message_policies": [policy("refund", json!({}))]}, "lax": {}}}),
    );
    let is_blocked = |name| {
        let client = Client::new(&format!("{}/{name}/mcp", stage.gateway.base), Era::Stateless).token("ann");
        client.call("refund", json!({})).text.contains(NOTICE)
    };
    assert_eq!(["strict", "lax"].map(is_blocked), [true, false]);
    assert_eq!(stage.violations("--gateway strict")["total"], 1);
}

fn manifest(subjects: Value) -> Value {
    json!({"displayName": "No refunds", "definition": "No refund", "direction": "both", "subjects": subjects})
}

#[test]
fn stored_policies_hold_for_their_subjects_without_a_reload() {
    for store in [Store::sqlite(), Store::postgres()] {
        let stage = Stage::with(json!({}), |config| store.project(config));
        let storage = Storage {
            database: Some(Secret::new(store.url())),
            key: vec![Secret::new(Store::KEY)],
            ..Storage::default()
        };
        let (archive, runtime) = (
            Archive::new(&storage, None),
            tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap(),
        );
        let put = |subjects: Option<Value>| {
            let manifest = subjects.map(|subjects| Manifest::read(&manifest(subjects)).unwrap());
            runtime.block_on(archive.put("mp1", manifest.as_ref())).unwrap();
        };
        let await_blocked = |expected: [bool; 2]| {
            eventually("the change holds", || {
                ["ann", "bob"].map(|user| stage.use_tool(user, "refund", json!({})).contains(NOTICE))
                    == expected
            })
        };
        put(Some(json!([{"type": "group", "id": "interns"}])));
        await_blocked([false, true]);
        put(Some(json!([{"type": "user", "id": "ann"}, {"type": "group", "id": "none"}])));
        await_blocked([true, false]);
        assert_has(stage.post(Shape::Chat, &request(Shape::Chat, "A refund.", false)).headers["x-obot-message-policy-replacement"].to_str().unwrap(), "refund");
        assert_eq!(stage.violations("--stats")["byPolicy"][0]["policyName"], "No refunds");
        put(Some(json!([{"type": "selector", "id": "*"}])));
        await_blocked([true, true]);
        put(None);
        await_blocked([false, false]);

        let damaged = if matches!(store, Store::Sqlite(_)) { "CAST('{' AS BLOB)" } else { "'{'" };
        store.execute(&format!("UPDATE rules SET content = {damaged}, revision = 99"));
        await_blocked([true, true]);
        assert_has(stage.use_tool("ann", "look", json!({})), "blocked as a precaution");
    }
}

#[test]
fn a_manifest_is_refused_in_obot_s_words() {
    let (everyone, ann) = (json!({"type": "selector", "id": "*"}), json!({"type": "user", "id": "7"}));
    let cases = [
        (json!({"displayName": " "}), "displayName is required"),
        (json!({"definition": null}), "definition is required"),
        (json!({"direction": "up"}), "invalid direction"),
        (json!({"subjects": []}), "at least one subject is required"),
        (json!({"subjects": [ann, ann]}), "duplicate subject: user/7"),
        (json!({"subjects": [ann, everyone]}), "wildcard subject (*) must be the only subject"),
        (json!({"subjects": [{"type": "team", "id": "a"}]}), "invalid subject type"),
        (json!({"subjects": [{"type": "selector", "id": "a"}]}), "a selector's id must be *"),
    ];
    for (change, fault) in cases {
        assert_eq!(Manifest::read(&merged(manifest(json!([everyone])), change)), Err(fault.to_owned()));
    }
}
