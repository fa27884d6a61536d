//! Statuses, headers, origins and TLS.

use serde_json::json;

use crate::support::*;

fn one_tool(mut config: serde_json::Value) -> (Peer, Gateway) {
    let peer = Script::new("a", &["t"]).http();
    config["servers"] = json!({"a": peer.entry()});
    (peer, Gateway::start(config))
}

#[test]
fn each_session_revision_is_agreed_to_and_an_unknown_one_gets_the_newest() {
    let (_peer, gateway) = one_tool(json!({}));
    for (asked, agreed) in [
        ("2024-11-05", "2024-11-05"),
        ("2025-03-26", "2025-03-26"),
        ("2025-06-18", "2025-06-18"),
        ("2030-01-01", "2025-11-25"),
    ] {
        let mut client = Client::new(&gateway.url(), Era::Session).header("mcp-protocol-version", "");
        client.revision = asked;
        let client = client.connect();
        assert_eq!(client.greeting["protocolVersion"], agreed);
        assert_eq!(client.call("t", json!({})).said(), "a:t");
    }
}

#[test]
fn statuses_steer_a_session_era_client() {
    let (peer, gateway) = one_tool(json!({}));
    let mut client = gateway.client(Era::Session);
    client.url.push('/');
    assert_eq!(client.call("t", json!({})).said(), "a:t");
    assert_eq!(client.clone().header("mcp-session-id", "").call("t", json!({})).status, 400);
    assert_eq!(client.clone().header("mcp-session-id", "expired").call("t", json!({})).status, 404);
    assert_eq!(client.clone().header("mcp-protocol-version", "1999-01-01").call("t", json!({})).status, 400);
    assert_eq!(client.clone().header("content-type", "text/plain").call("t", json!({})).status, 415);
    assert_eq!(gateway.client(Era::Stateless).send("GET", "").status, 405);
    assert_eq!(client.send("DELETE", "").status, 200);
    assert_eq!(client.call("t", json!({})).status, 404);
    assert_eq!(peer.wait_for("DELETE").instance, peer.wait_for("t").instance);
}

#[test]
fn sessions_are_bounded_in_number_and_idle_time() {
    let (peer, gateway) = one_tool(json!({"limits": {"sessions": 1, "session_idle": "2s"}}));
    let first = gateway.client(Era::Session);
    first.call("t", json!({}));
    let second = Client::new(&gateway.url(), Era::Session);
    assert_eq!(second.initialize().status, 503);
    peer.wait_for("DELETE");
    assert_eq!(first.call("t", json!({})).status, 404);
    assert_eq!(second.initialize().status, 200);
}

#[test]
fn a_stateless_request_must_be_whole_and_agree_with_its_headers() {
    let (peer, gateway) = one_tool(json!({}));
    let client = gateway.client(Era::Stateless);
    let with = |name, value| client.clone().header(name, value).call("t", json!({}));
    for (name, value) in [
        ("mcp-name", "other"),
        ("mcp-name", ""),
        ("mcp-method", "tools/list"),
        ("mcp-method", ""),
        ("mcp-protocol-version", "2025-11-25"),
        ("mcp-protocol-version", ""),
    ] {
        assert_eq!(with(name, value).error(), (400, -32020), "{name}: {value}");
    }
    assert_eq!(client.post(r#"{"jsonrpc":"2.0","id":1,"method":"tools/list"}"#).error(), (400, -32602));
    assert_eq!(client.request("ping", json!({})).error(), (404, -32601));
    let mut future = client.clone();
    future.revision = "2030-01-01";
    let refusal = future.call("t", json!({}));
    assert_eq!(
        (refusal.error(), &refusal.json["error"]["data"]["supported"][0]),
        ((400, -32022), &json!("2026-07-28"))
    );
    assert!(peer.got("t").is_empty());
    assert_eq!(with("mcp-name", "=?base64?dA==?=").said(), "a:t");
}

#[test]
fn foreign_origins_and_hosts_are_refused() {
    let (peer, gateway) = one_tool(
        json!({"allowed_origins": ["https://app.example.com"], "public_url": "https://mcp.example.com"}),
    );
    let status = |name, value| gateway.client(Era::Stateless).header(name, value).call("t", json!({})).status;
    for origin in [
        "https://evil.example.com",
        "null",
        "http://localhost.evil.example.com",
        "http://localhost:1@evil.example.com",
        "http://app.example.com",
    ] {
        assert_eq!(status("origin", origin), 403, "{origin}");
    }
    for host in ["evil.example.com", "127.0.0.1.evil.example.com", "localhost:1.evil.example.com"] {
        assert_eq!(status("host", host), 403, "{host}");
        for path in ["/sse", "/status"] {
            assert_eq!(
                Client::new(&format!("{}{path}", gateway.base), Era::Session)
                    .header("host", host)
                    .send("GET", "")
                    .status,
                403
            );
        }
    }
    assert!(peer.got("t").is_empty());
    for (name, value) in [
        ("origin", "http://localhost:6274"),
        ("origin", "https://app.example.com"),
        ("host", "mcp.example.com"),
        ("host", "[::1]:80"),
    ] {
        assert_eq!(status(name, value), 200, "{value}");
    }
}

#[test]
fn only_a_listed_origin_may_read_responses() {
    let (_peer, gateway) = one_tool(json!({"allowed_origins": ["https://app.example.com"]}));
    let preflight = |origin| {
        gateway
            .client(Era::Stateless)
            .header("origin", origin)
            .header("access-control-request-headers", "mcp-name")
            .send("OPTIONS", "")
            .headers
    };
    let listed = preflight("https://app.example.com");
    assert_eq!(listed["access-control-allow-origin"], "https://app.example.com");
    assert_eq!(listed["access-control-allow-headers"], "mcp-name");
    assert!(!preflight("http://localhost:3000").contains_key("access-control-allow-origin"));
}

#[test]
fn tls_is_served_and_verified() {
    let mut params = rcgen::CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
    // As `openssl req -x509` makes them.
    params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    let key = rcgen::KeyPair::generate().unwrap();
    let serve = |params: &rcgen::CertificateParams, peer: &Peer| {
        Project::new(
            json!({"servers": {"a": peer.entry()}, "tls": {"cert_file": "cert.pem", "key_file": "key.pem"}}),
        )
        .with("cert.pem", params.self_signed(&key).unwrap().pem())
        .with("key.pem", key.serialize_pem())
        .serve()
    };
    let peer = Script::new("a", &["t"]).http();
    let inner = serve(&params, &peer);
    let (url, ca_file) = (inner.url(), inner.project.path("cert.pem"));
    assert!(url.starts_with("https://"));

    let plan = json!({"transport": "http", "url": url, "steps": [{"op": "call_tool", "name": "t", "arguments": {}}]});
    assert_has(
        Output::of(Sdk::TypeScript2.client().env("NODE_EXTRA_CA_CERTS", &ca_file), &plan.to_string())
            .success(),
        "a:t",
    );

    let outer = Gateway::start(
        json!({"servers": {"trusted": {"url": url, "ca_file": ca_file}, "untrusted": {"url": url}}}),
    );
    assert_eq!(outer.client(Era::Session).tools(), ["trusted_t"]);
    outer.logged(&["untrusted", "certificate", "`ca_file`"]);

    params.not_after = rcgen::date_time_ymd(2001, 1, 1);
    let expired = serve(&params, &peer);
    let refusal =
        expired.project.run(&["mcp", "list", "tools", "--server", &expired.url(), "--ca-file", "cert.pem"]);
    assert_has(refusal.failure(), "expired");
}
