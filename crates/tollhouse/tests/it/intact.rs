//! What no rule changed arrives as it was sent.

#[path = "../../../wire/tests/it/json_text.rs"]
mod json_text;

use std::sync::Arc;

use parking_lot::Mutex;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use serde_json::json;

use crate::support::*;

#[test]
fn any_json_in_arguments_and_results_arrives_byte_for_byte() {
    let next_result = Arc::new(Mutex::new(String::new()));
    let peers = SERVER_KINDS.map(|(era, is_http)| {
        let next_result = next_result.clone();
        Script::new("s", &["t"]).era(era).on("t", move |call| call.result(next_result.lock())).start(is_http)
    });
    let servers: serde_json::Value =
        peers.iter().enumerate().map(|(index, peer)| (format!("s{index}"), peer.entry())).collect();
    let policy =
        "permit(principal, action, resource) unless { context has arg_unused && context.arg_unused == 1 };";
    let gateway = Gateway::start(json!({"servers": servers, "policy": {"cedar": policy}}));
    let clients = ERAS.map(|era| gateway.client(era));

    let config =
        Config { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() };
    let payloads = (json_text::object("[ \t]{0,2}"), json_text::value("[ \t]{0,2}"));
    let outcome = TestRunner::new(config).run(&payloads, |(arguments, content)| {
        let members = format!(r#""zeta":1e0 , "structuredContent": {{"value":{content}}},"_meta":{{"x":{content}}},"content":[]"#);
        *next_result.lock() = format!("{{{members}}}");
        for client in &clients {
            for (index, peer) in peers.iter().enumerate() {
                let request = client.message(
                    "ID",
                    "tools/call",
                    json!({"name": format!("s{index}_t"), "arguments": "ARGUMENTS"}),
                );
                let request = request
                    .to_string()
                    .replace(r#""ID""#, "90071992547409930")
                    .replace(r#""ARGUMENTS""#, &arguments);
                let reply = client.post(&request);
                assert_has(
                    peer.got("t").pop().unwrap().text,
                    &format!(r#""params":{{"name":"t","arguments":{arguments}"#),
                );
                let added = if client.era == Era::Stateless { r#","resultType":"complete""# } else { "" };
                assert_eq!(
                    reply.text,
                    format!(r#"{{"result":{{{members}{added}}},"jsonrpc":"2.0","id":90071992547409930}}"#)
                );
            }
        }
        Ok(())
    });
    outcome.unwrap();
}

#[test]
fn a_definition_keeps_every_field_but_its_name() {
    let rest = r##""zeta":1.50,"description":"> note `rm -rf` <b>","inputSchema":{"$defs":{"n":{"maximum":9007199254740993}},"type":"object","properties":{"a":{"$ref":"#/$defs/n"}},"additionalProperties":false},"outputSchema":{"type":"object"},"_meta":{"ui":{}}"##;
    let peer = Script::new("a", &[])
        .on("tools/list", move |list| list.result(format!(r#"{{"tools":[{{"name":"t",{rest}}}]}}"#)))
        .http();
    let gateway = Gateway::start(json!({"servers": {"a": peer.entry()}, "naming": {"strategy": "prefix"}}));
    for era in ERAS {
        assert_has(
            gateway.client(era).request("tools/list", json!({})).text,
            &format!(r#"[{{"name":"a_t",{rest}}}]"#),
        );
    }
}

#[test]
fn line_breaks_in_a_request_cannot_start_a_second_message_on_a_pipe() {
    let peer = Script::new("a", &["t"]).stdio();
    let gateway = Gateway::start(json!({"servers": {"a": peer.entry()}}));
    let smuggled = r#"{"jsonrpc":"2.0","id":9,"method":"tools/call","params":{"name":"hidden"}}"#;
    let request = format!(
        "{{\"jsonrpc\":\"2.0\",\"id\":1,\"method\":\"tools/call\",\"params\":{{\"name\":\"t\",\"arguments\":{{\"a\":\r\n{smuggled}\n}}}}}}"
    );
    assert_eq!(gateway.client(Era::Session).post(&request).said(), "a:t");
    assert!(peer.got("hidden").is_empty());
}

#[test]
fn a_server_gets_only_the_metadata_of_its_own_era() {
    let (old, new) =
        (Script::new("old", &["t"]).http(), Script::new("new", &["t"]).era(Era::Stateless).http());
    let gateway = Gateway::start(json!({"servers": {"old": old.entry(), "new": new.entry()}}));
    let stateless = gateway.client(Era::Stateless);
    stateless.call("old_t", json!({}));
    stateless.request("tools/call", json!({"name": "old_t", "_meta": {"traceparent": "x"}}));
    let sent: Vec<_> = old.got("t").iter().map(|call| call.params().clone()).collect();
    assert_eq!(
        sent,
        [json!({"name": "t", "arguments": {}}), json!({"name": "t", "_meta": {"traceparent": "x"}})]
    );

    gateway.client(Era::Session).call("new_t", json!({}));
    let meta = &new.wait_for("t").json["params"]["_meta"];
    assert_eq!(meta["io.modelcontextprotocol/protocolVersion"], "2026-07-28");
    assert_eq!(meta["io.modelcontextprotocol/clientCapabilities"], json!({}));
}

#[test]
fn a_servers_error_arrives_with_its_data() {
    let error = r#"{"code":-32099,"message":"no","data":{"n":9007199254740993},"extra":1}"#;
    let peer = Script::new("a", &["t"])
        .on("t", move |call| {
            call.answer(&format!(r#"{{"jsonrpc":"2.0","id":{},"error":{error}}}"#, call.json["id"]))
        })
        .http();
    let gateway = Gateway::start(json!({"servers": {"a": peer.entry()}}));
    for era in ERAS {
        let reply = gateway.client(era).call("t", json!({}));
        assert_eq!(
            (reply.status, reply.text),
            (200, format!(r#"{{"jsonrpc":"2.0","id":1,"error":{error}}}"#))
        );
    }
}
