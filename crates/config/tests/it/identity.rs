//! `auth`, `auth_server` and `credentials`, in our own form and in ToolHive's.

use serde_json::{Value, json};
use tollhouse_config::{Auth, Credentials, Severity, SubjectTokenType};

use crate::support::{Case, file, yaml};

const ISSUER: &str = "https://mcp.example.com";

/// Each change is a JSON pointer into the vMCP file (`/v`) or the authorization server's (`/a`). A null takes a key out.
fn toolhive(changes: &[(&str, Value)]) -> Case {
    let upstream = json!({"type": "oidc", "oidc_config": {"issuer_url": "https://id.example.com", "client_id": "c", "client_secret_env_var": "SECRET"}});
    let mut files = json!({
        "v": {"name": "v", "groupRef": "g", "aggregation": {"conflictResolution": "prefix"},
            "backends": [{"name": "crm", "url": "https://crm.example.com", "transport": "sse"}],
            "incomingAuth": {"type": "oidc", "oidc": {"issuer": ISSUER, "audience": "https://mcp.example.com/mcp"}},
            "outgoingAuth": {"source": "inline", "default": {"type": "upstream_inject", "upstreamInject": {"providerName": "default"}}}},
        "a": {"schema_version": "v0.1.0", "issuer": ISSUER, "allowed_audiences": ["https://mcp.example.com/mcp"], "upstreams": [upstream]},
    });
    for (pointer, value) in changes {
        let (parent, key) = pointer.rsplit_once('/').unwrap();
        files.pointer_mut(parent).unwrap()[key] = value.clone();
    }
    let case = file("v.json", files["v"].to_string()).var("SECRET", "hush-hush");
    if files["a"].is_null() { case } else { case.beside("authserver-config.yaml", files["a"].to_string()) }
}

#[track_caller]
fn assert_error(case: &Case, fragments: &[&str]) {
    let report = case.load().unwrap_err();
    let errors: Vec<_> = report.iter().filter(|fault| fault.severity() == Severity::Error).collect();
    assert!(
        errors.len() == 1 && fragments.iter().all(|fragment| errors[0].message().contains(fragment)),
        "{fragments:?} in:\n{report}"
    );
    assert!(!report.to_string().contains("hush-hush"));
}

#[test]
fn toolhives_rules_for_the_authorization_server_hold_in_its_words() {
    let inject = "/v/outgoingAuth/default/upstreamInject";
    let cases: [(&str, Value, &[&str]); 11] = [
        ("/a", Value::Null, &["no authServer", "`crm`", "upstream_inject requires an embedded auth server"]),
        (
            inject,
            json!({"providerName": "hub"}),
            &["`crm`", r#"providerName "hub" not found in auth server upstreams"#],
        ),
        ("/v/incomingAuth/oidc/issuer", json!("https://other.example.com"), &["auth server issuer mismatch"]),
        ("/a/issuer", Value::Null, &["auth server issuer is required"]),
        ("/a/allowed_audiences", Value::Null, &["auth server requires at least one allowed audience"]),
        (
            inject,
            Value::Null,
            &["non-empty providerName", "upstream_inject requires UpstreamInject configuration"],
        ),
        (inject, json!({"providerName": ""}), &["non-empty providerName"]),
        ("/v/incomingAuth/oidc/audience", json!("other"), &["not in auth server's allowed audiences"]),
        (
            "/a/upstreams/0/oidc_config/additional_authorization_params",
            json!({"state": "x"}),
            &["sets the parameter `state`"],
        ),
        (
            "/a/force_confidential_redirect_uris",
            json!(["https://localhost/cb"]),
            &["HTTPS and beyond loopback"],
        ),
        ("/v/passthroughHeaders", json!(["Cookie"]), &["is a restricted header and cannot be forwarded"]),
    ];
    for (pointer, value, fragments) in cases {
        assert_error(&toolhive(&[(pointer, value)]), fragments);
    }
    let plain = ("/v/outgoingAuth/default", Value::Null);
    assert_error(
        &toolhive(&[plain.clone(), ("/a/upstreams", json!([]))]),
        &["auth server requires at least one upstream"],
    );
    assert_error(
        &toolhive(&[plain, ("/v/incomingAuth", json!({"type": "anonymous"}))]),
        &["embedded auth server requires OIDC incoming auth"],
    );
}

#[test]
fn an_exchange_behind_the_server_and_what_is_not_acted_on_only_warn() {
    let exchange = json!({"tokenUrl": "http://sts.internal/token", "clientId": "c", "clientSecretEnv": "SECRET", "subjectTokenType": "urn:ietf:params:oauth:token-type:id_token"});
    let case = toolhive(&[
        ("/v/outgoingAuth/default", json!({"type": "token_exchange", "tokenExchange": exchange})),
        ("/a/hmac_secret_files", json!(["a"])),
        ("/a/upstreams/0/colour", json!("red")),
    ]);
    let loaded = case.load().unwrap();
    let warnings = loaded.warnings.to_string();
    assert!(
        ["first provider's token", "`hmac_secret_files` is ignored", "`colour` is ignored"]
            .iter()
            .all(|text| warnings.contains(text)),
        "{warnings}"
    );
    let Credentials::TokenExchange(exchange) = &loaded.config.servers["crm"].credentials else { panic!() };
    assert_eq!(
        (exchange.subject_token_type, exchange.client_secret.as_ref().unwrap().expose()),
        (SubjectTokenType::IdToken, "hush-hush")
    );
    assert!(!format!("{:?}", loaded.config).contains("hush-hush"));
    case.assert_round_trip();
}

#[test]
fn the_server_may_stand_in_the_vmcp_file_and_every_strategy_converts() {
    let upstream = json!({"type": "oauth2", "oauth2_config": {"authorization_endpoint": "https://a.example/a", "token_endpoint": "https://a.example/t",
        "dcr_config": {"registration_endpoint": "https://a.example/r"}, "identity_from_token": {"subject_path": "user.id"}}});
    let inline = json!({"runConfig": {"issuer": ISSUER, "allowed_audiences": ["https://mcp.example.com/mcp"], "upstreams": [upstream],
        "token_lifespans": {"access_token_lifespan": "15m"}, "cimd": {"enabled": true}}});
    let role = "arn:aws:iam::123456789012:role/r";
    for strategy in [
        json!({"type": "claim_injection", "claimInjection": {"claims": ["email"]}}),
        json!({"type": "aws_sts", "awsSts": {"region": "us-east-1", "sessionDuration": 900, "roleMappings": [{"claim": "ops", "roleArn": role, "priority": 2}]}}),
    ] {
        let case = toolhive(&[
            ("/a", Value::Null),
            ("/v/authServer", inline.clone()),
            ("/v/outgoingAuth/default", strategy),
        ]);
        let config = case.config();
        let server = config.auth_server.unwrap();
        assert_eq!(
            (
                server.access_token_lifetime.as_secs(),
                server.client_documents.enabled,
                server.providers[0].allow_private
            ),
            (900, true, Some(false))
        );
        assert!(config.servers["crm"].credentials.are_personal());
        case.assert_round_trip();
    }
}

#[test]
fn settings_that_would_expose_or_ignore_something_are_refused() {
    let server = |entry: &str| format!("servers: {{s: {{url: 'https://s.example.com', {entry}}}}}");
    let team = "{auth: {type: oidc, issuer: 'https://id.example.com', audience: same}}";
    for (text, fragment) in [
        ("servers: {}\nauth: {type: oidc}".to_owned(), "has no `issuer`"),
        (
            "servers: {}\nauth: {type: oidc, issuer: 'http://id.example.com'}".to_owned(),
            "plain HTTP beyond loopback",
        ),
        (format!("servers: {{}}\ngateways: {{a: {team}, b: {team}}}"), "the same audience"),
        ("servers: {}\npolicy: {claims_from: hub}".to_owned(), "not found in auth server upstreams"),
        ("servers: {s: {command: x, credentials: {type: oauth}}}".to_owned(), "is for a server with a `url`"),
        (server("credentials: {type: oauth, client_secret: hush-hush}"), "needs `client_id`"),
        (server("credentials: {type: oauth}, headers: {Authorization: hush-hush}"), "set this header"),
        (server("credentials: {type: claim_injection}, pass_headers: [X-User-Sub]"), "restricted header"),
        (server("pass_headers: [Authorization]"), "restricted header"),
        (server("pass_headers: [X-Key], headers: {x-key: hush-hush}"), "collides with"),
        (server("credentials: {type: header_injection, header: Host, value: hush-hush}"), "is restricted"),
        (server("credentials: {type: aws_sts, region: us-east-1}"), "no role to assume"),
    ] {
        assert_error(&yaml(&text), &[fragment]);
    }
}

#[test]
fn a_gateway_inherits_the_server_unless_it_signs_in_otherwise_and_never_the_audience() {
    let text = "servers: {}\nauth: {type: oidc, audience: top}\nauth_server: {providers: [{issuer: 'https://id.example.com', client_id: c}]}\n\
        gateways: {a: {}, b: {auth: {type: anonymous}}, c: {auth: {type: oidc, issuer: 'https://c.example.com'}}}";
    let endpoints = yaml(text).config().endpoints();
    assert_eq!(
        endpoints.iter().map(|endpoint| endpoint.auth_server.is_some()).collect::<Vec<_>>(),
        [true, false, false]
    );
    assert_eq!(endpoints[0].auth, Auth::Oidc(Box::default()));
}
