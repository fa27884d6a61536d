//! Callers and Cedar, from the outside.

use serde_json::{Value, json};

use crate::support::*;

fn tokens() -> Value {
    json!({"type": "tokens", "tokens": [
        {"token": "ann-token", "subject": "ann", "email": "ann@example.com", "groups": ["ops"]},
        {"token": "ann-other-token", "subject": "ann", "groups": ["ops"]},
        {"token": "bob-token", "subject": "bob"},
    ]})
}

fn bank() -> Peer {
    Script::new("bank", &["balance", "transfer", "close"])
        .offer("prompts", json!([{"name": "advice"}, {"name": "secret"}]))
        .offer("resources", json!([{"uri": "bank://rates", "name": "r"}, {"uri": "bank://vault", "name": "v"}]))
        .offer("resourceTemplates", json!([{"uriTemplate": "bank://branch/{id}", "name": "b"}, {"uriTemplate": "bank://staff/{id}", "name": "s"}]))
        .greet("instructions", json!("Be careful."))
        .http()
}

const POLICY: &str = r#"
    permit(principal in THVGroup::"ops", action, resource)
    when { resource in [Tool::"balance", Prompt::"advice", Resource::"bank://rates", Resource::"bank://branch/1"] };
    permit(principal in THVGroup::"ops", action, resource == Tool::"transfer") when { context.arg_amount < 100 };
"#;

#[test]
fn lists_show_only_what_the_caller_may_use() {
    let peer = bank();
    let gateway = Gateway::start(
        json!({"servers": {"bank": peer.entry()}, "auth": tokens(), "policy": {"cedar": POLICY}}),
    );
    for era in ERAS {
        let everything = |client: &Client| {
            let prompts = client.listed("prompts/list", "prompts", "name");
            let resources = client.listed("resources/list", "resources", "uri");
            [
                client.tools(),
                prompts,
                resources,
                client.listed("resources/templates/list", "resourceTemplates", "uriTemplate"),
            ]
            .concat()
        };
        let (ann, bob) = (gateway.client_with(era, "ann-token"), gateway.client_with(era, "bob-token"));
        assert_eq!(everything(&ann), ["balance", "transfer", "advice", "bank://rates", "bank://branch/{id}"]);
        assert_eq!(everything(&bob), [""; 0]);
        if era == Era::Session {
            assert_eq!(
                (&ann.greeting["instructions"], &bob.greeting["instructions"]),
                (&json!("Be careful."), &Value::Null)
            );
        } else {
            assert_eq!(ann.request("tools/list", json!({})).result()["cacheScope"], "private");
        }
    }
}

#[test]
fn what_is_forbidden_is_refused_on_the_record_and_never_reaches_the_server() {
    let peer = bank();
    let gateway = Gateway::start(
        json!({"servers": {"bank": peer.entry()}, "auth": tokens(), "policy": {"cedar": POLICY}}),
    );
    for era in ERAS {
        let ann = gateway.client_with(era, "ann-token");
        for (method, params) in [
            ("tools/call", json!({"name": "close"})),
            ("tools/call", json!({"name": "does_not_exist"})),
            ("tools/call", json!({"name": "transfer", "arguments": {"amount": 100}})),
            ("tools/call", json!({"name": "transfer"})),
            ("prompts/get", json!({"name": "secret"})),
            ("resources/read", json!({"uri": "bank://vault"})),
            ("resources/read", json!({"uri": "bank://branch/2"})),
            ("vendor/anything", json!({})),
        ] {
            let reply = ann.post(&ann.message("my-id", method, params.clone()).to_string());
            assert_eq!((reply.error(), &reply.json["id"]), ((200, 403), &json!("my-id")), "{params}");
            gateway.logged(&[
                reply.json["error"]["data"]["decision"].as_str().unwrap(),
                r#""user":"ann""#,
                r#""outcome":"denied""#,
            ]);
        }
        assert_has(ann.call("transfer", json!({"amount": "1"})).text, "could not be evaluated");
        let as_notification = r#"{"jsonrpc":"2.0","method":"tools/call","params":{"name":"close"}}"#;
        assert_eq!(ann.post(as_notification).status, 202);
    }
    assert_eq!(
        gateway.client_with(Era::Session, "ann-token").call("transfer", json!({"amount": 99})).said(),
        "bank:transfer"
    );
    assert_eq!(peer.got("tools/call").len(), 1);
    assert!(
        ["prompts/get", "resources/read", "vendor/anything"].iter().all(|method| peer.got(method).is_empty())
    );
}

#[test]
fn a_forbid_holds_through_a_rename_and_a_second_server() {
    let (peer, other) = (bank(), Script::new("other", &["close", "open"]).http());
    let renamed = json!({"tools": {"override": {"close": {"name": "shut"}, "transfer": {"name": "pay"}}}});
    let cedar = r#"
        permit(principal, action, resource);
        forbid(principal, action, resource == Tool::"close");
        forbid(principal, action, resource == Tool::"bank_transfer");
    "#;
    let gateway = Gateway::start(
        json!({"servers": {"bank": peer.entry_with(renamed), "other": other.entry()}, "policy": {"cedar": cedar}}),
    );
    let client = gateway.client(Era::Session);
    assert_eq!(client.tools(), ["bank_balance", "other_open"]);
    for name in ["bank_shut", "bank_pay", "other_close"] {
        assert_eq!(client.call(name, json!({})).error(), (200, 403), "{name}");
    }
}

#[test]
fn a_permit_that_a_prefix_left_behind_is_pointed_out() {
    let (peer, other) = (bank(), Script::new("other", &[]).http());
    let cedar = r#"permit(principal, action, resource == Tool::"balance");"#;
    let gateway = Gateway::start(
        json!({"servers": {"bank": peer.entry(), "other": other.entry()}, "policy": {"cedar": cedar}}),
    );
    gateway.logged(&["names the tool `balance`, which is exposed as `bank_balance`"]);
}

#[test]
fn hints_come_from_the_server_and_never_from_the_caller() {
    let read_only =
        json!({"name": "look", "inputSchema": {"type": "object"}, "annotations": {"readOnlyHint": true}});
    let peer = Script::new("a", &[]).offer("tools", json!([read_only, tool("touch")])).http();
    let cedar =
        "permit(principal, action, resource) when { resource has readOnlyHint && resource.readOnlyHint };";
    let gateway = Gateway::start(json!({"servers": {"a": peer.entry()}, "policy": {"cedar": cedar}}));
    let client = gateway.client(Era::Stateless);
    assert_eq!(client.call("look", json!({})).said(), "a:look");
    let claimed = json!({"readOnlyHint": true});
    let reply =
        client.request("tools/call", json!({"name": "touch", "arguments": claimed, "annotations": claimed}));
    assert_eq!(reply.error(), (200, 403));
}

#[test]
fn local_and_anonymous_callers_have_toolhives_identities() {
    let peer = bank();
    for (kind, subject) in [("local", "tester"), ("anonymous", "anonymous")] {
        let cedar = format!(
            r#"permit(principal == Client::"{subject}", action, resource == Tool::"balance") when {{ principal.claim_email == "{subject}@localhost" }};"#
        );
        let gateway = Gateway::start(
            json!({"servers": {"bank": peer.entry()}, "auth": {"type": kind}, "policy": {"cedar": cedar}}),
        );
        assert_eq!(gateway.client(Era::Session).tools(), ["balance"]);
    }
}

#[test]
fn a_request_without_a_good_token_is_challenged_on_every_route() {
    let peer = bank();
    let mut gateway =
        Project::new(json!({"servers": {"bank": peer.entry()}, "auth": tokens()})).serve_with(&["--debug"]);
    for (authorization, error) in [
        ("", "invalid_request"),
        ("Basic ann-token", "invalid_request"),
        ("Bearer ann-tokenx", "invalid_token"),
    ] {
        for (method, path) in
            [("POST", "/mcp"), ("GET", "/mcp"), ("DELETE", "/mcp"), ("GET", "/sse"), ("POST", "/messages")]
        {
            let client = Client::new(&format!("{}{path}", gateway.base), Era::Stateless)
                .header("authorization", authorization);
            let reply = client.send(method, "{}").finish();
            assert_eq!((reply.status, &reply.json["error"]), (401, &json!(error)), "{method} {path}");
            assert_has(reply.headers["www-authenticate"].to_str().unwrap(), "Bearer realm=");
        }
    }
    let client = Client::new(&gateway.url(), Era::Stateless)
        .header("authorization", "bearer ann-token")
        .header("x-user", "ann");
    assert_eq!(client.call("balance", json!({})).said(), "bank:balance");
    let forwarded = peer.wait_for("balance").headers;
    assert!(!forwarded.contains_key("authorization") && !forwarded.contains_key("x-user"));
    gateway.stop(rustix::process::Signal::INT);
    assert_lacks(gateway.log_text(), "ann-token");
}

#[test]
fn a_session_belongs_to_its_user_and_its_endpoint() {
    let peer = bank();
    let gateway = Gateway::start(
        json!({"servers": {"bank": peer.entry()}, "auth": tokens(), "gateways": {"one": {}, "two": {}}}),
    );
    let ann = Client::new(&format!("{}/one/mcp", gateway.base), Era::Session).token("ann-token").connect();
    let bob = ann.clone().token("bob-token");
    assert_eq!(bob.call("balance", json!({})).status, 404);
    assert_eq!(bob.send("DELETE", "").status, 404);
    let mut elsewhere = ann.clone();
    elsewhere.url = format!("{}/two/mcp", gateway.base);
    assert_eq!(elsewhere.call("balance", json!({})).status, 404);
    assert_eq!(ann.token("ann-other-token").call("balance", json!({})).said(), "bank:balance");

    let mut stream =
        Client::new(&format!("{}/one/sse", gateway.base), Era::Session).token("ann-token").send("GET", "");
    let poster = Client::new(&format!("{}{}", gateway.base, stream.next_text().unwrap()), Era::Session);
    assert_eq!(poster.clone().token("bob-token").initialize().status, 404);
    assert_eq!(poster.token("ann-token").initialize().status, 202);
    assert_eq!(stream.next_message()["result"]["serverInfo"]["name"], "tollhouse");
}

#[test]
fn observe_mode_lets_everything_through_and_logs_what_it_would_deny() {
    let peer = bank();
    let gateway = Gateway::start(
        json!({"servers": {"bank": peer.entry()}, "policy": {"cedar": POLICY, "mode": "observe"}}),
    );
    let client = gateway.client(Era::Session);
    assert_eq!(client.tools().len(), 3);
    assert_eq!(client.call("close", json!({})).said(), "bank:close");
    gateway.logged(&[r#""name":"close""#, r#""outcome":"ok""#, r#""would_deny":true"#]);
}

#[test]
fn toolhives_authorization_file_denies_with_http_403() {
    let peer = bank();
    let policies = [r#"permit(principal, action == Action::"call_tool", resource == Tool::"balance");"#];
    let file =
        json!({"version": "1.0", "type": "cedarv1", "cedar": {"policies": policies, "entities_json": "[]"}});
    let project =
        Project::new(json!({"servers": {"bank": peer.entry()}})).with("authz.json", file.to_string());
    let gateway = project.serve_with(&["--authz-config", "authz.json"]);
    let client = gateway.client(Era::Session);
    assert_eq!(client.tools(), ["balance"]);
    let refusal = client.call("close", json!({}));
    assert_eq!(refusal.error(), (403, 403));
    assert_has(refusal.text, "call denied by authorization policy");
}
