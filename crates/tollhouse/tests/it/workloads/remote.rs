//! ToolHive's flags for what stands between a caller and the server.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use opentelemetry_proto::tonic::trace::v1::span::SpanKind;
use serde_json::json;

use super::*;

fn client_with(site: &Site, name: &str, token: &str) -> Client {
    Client::new(site.status(name)["url"].as_str().unwrap(), Era::Stateless).token(token)
}

#[test]
fn a_server_that_asks_for_a_sign_in_gets_one_that_lasts() {
    let (site, provider) = (Site::new(), Provider::start());
    let mut run =
        site.command(&format!("run {} --name notes --remote-auth-skip-browser", provider.notes_url()));
    let mut run = Service(run.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(run.0.stderr.take().unwrap()).lines().map(Result::unwrap);
    let url = lines
        .find_map(|line| line.split(' ').find(|word| word.contains("code_challenge")).map(str::to_owned));
    assert_has(format!("{:?}", Browser::of("ann").open(&url.unwrap())), "Signed in");
    assert!(run.0.wait().unwrap().success(), "{:?}", lines.collect::<Vec<_>>());
    site.ok("restart notes");
    assert_eq!(site.client("notes").call("whoami", json!({})).said(), "ann");
    for token in provider.secrets() {
        assert_eq!(site.files_with(&token), "");
    }
}

#[test]
fn callers_prove_who_they_are_and_their_tokens_are_exchanged() {
    let (site, provider, server) = (Site::new(), Provider::start(), remote_server());
    site.write("secret", "gateway-secret\n");
    let issuer = &provider.issuer;
    let flags = format!(
        "--oidc-issuer {issuer} --oidc-audience urn:proxy --jwks-allow-private-ip --oidc-insecure-allow-http \
         --token-exchange-url {issuer}/token --token-exchange-client-id gateway --token-exchange-client-secret-file secret"
    );
    site.ok(&format!("run {0} --name notes {flags} --token-exchange-audience {0}", provider.notes_url()));
    site.ok(&format!(
        "run {} --name own {flags} --token-exchange-audience urn:own --token-exchange-header-name X-Token",
        server.url()
    ));
    for login in ["ann", "bob"] {
        let token = provider.token(login, "urn:proxy");
        assert_eq!(client_with(&site, "notes", &token).call("whoami", json!({})).said(), login);
        assert!(client_with(&site, "own", &token).is_answered("echo"));
        let headers = server.got("echo").pop().unwrap().headers;
        let claims = jwt_part(&headers["x-token"], 1);
        assert_eq!(
            (&claims["sub"], &claims["aud"], headers.get("authorization")),
            (&json!(login), &json!("urn:own"), None)
        );
    }
    assert_eq!(
        client_with(&site, "notes", &provider.token("ann", "urn:other")).call("whoami", json!({})).status,
        401
    );
    assert_eq!(site.files_with("gateway-secret"), "");
}

#[test]
fn the_provider_s_keys_are_fetched_with_the_token_in_a_file() {
    let (site, forger, server) = (Site::new(), Forger::start(), remote_server());
    site.write("token", "for-the-keys\n");
    let flags = "--oidc-audience urn:proxy --jwks-allow-private-ip --oidc-insecure-allow-http --jwks-auth-token-file token";
    site.ok(&format!("run {} --name one --oidc-issuer {} {flags}", server.url(), forger.issuer));
    assert!(client_with(&site, "one", &forger.token(json!({"aud": "urn:proxy"}))).is_answered("echo"));
    assert_eq!(
        forger.peer.journal().wait_for(|request| request.target == "/keys").headers["authorization"],
        "Bearer for-the-keys"
    );
}

#[test]
fn rules_and_records_hold_in_an_export_whose_files_have_gone() {
    let (site, collector, hook) = (Site::new(), Collector::start(), Receiver::http(json!({"allowed": true})));
    let server = Script::new("", &["echo", "other", "hidden"]).http();
    let policy = r#"permit(principal, action, resource == Tool::"say");"#;
    let webhook = json!({"name": "w", "url": hook.entry("toolhive", json!({}))["url"], "failure_policy": "fail", "tls_config": {"insecure_skip_verify": true}});
    site.write(
        "given/authz.json",
        json!({"version": "1.0", "type": "cedarv1", "cedar": {"policies": [policy], "entities_json": "[]"}}),
    );
    site.write("given/hooks.json", json!({"validating": [webhook]}));
    site.write("given/audit.json", json!({"logFile": site.path("events")}));
    site.write("given/tools.json", json!({"toolsOverride": {"echo": {"name": "say"}}}));
    site.ok(&format!(
        "run {} --name one --tools say,other --tools-override given/tools.json --authz-config given/authz.json \
         --webhook-config given/hooks.json --audit-config given/audit.json --remote-forward-headers X-Tenant=${{HOME}} \
         --otel-endpoint 127.0.0.1:{} --otel-insecure --otel-sampling-rate 1 --otel-service-name mine",
        server.url(),
        collector.http_port
    ));
    site.ok("export one one.json");
    site.ok("rm one");
    std::fs::remove_dir_all(site.path("given")).unwrap();
    site.ok("run --from-config one.json");
    assert_eq!(site.ok("export one -"), site.read("one.json"));

    let client = site.client("one");
    assert_eq!(client.tools(), ["say"]);
    assert!(client.is_answered("say"));
    assert_eq!(server.wait_for("echo").headers["x-tenant"], "${HOME}");
    assert_eq!(client.call("other", json!({})).status, 403);
    assert!(!client.is_answered("hidden") && !client.is_answered("echo"));
    assert_has(json!(hook.envelopes()), r#""name":"echo""#);
    hook.rules(|request| json!({"version": "v0.1.0", "uid": request["uid"], "allowed": false}));
    assert!(!client.is_answered("say"));
    eventually("the event is written", || site.read("events").contains("mcp_tool_call"));
    site.ok("stop one");
    assert_eq!(collector.span("tools/call say", SpanKind::Server).resource["service.name"], "mine");
}

#[test]
fn an_sse_client_is_told_the_prefix_that_a_proxy_in_front_strips() {
    let (site, server) = (Site::new(), remote_server());
    let cases = [("--endpoint-prefix /own", "/own"), ("--trust-proxy-headers", "/forwarded"), ("", "")];
    for (flags, prefix) in cases {
        let url = site.ok(&format!("run {} --name one {flags}", server.url())).trim().replace("/mcp", "/sse");
        let mut events =
            Client::new(&url, Era::Session).header("X-Forwarded-Prefix", "/forwarded").send("GET", "");
        let endpoint = events.next_text().unwrap();
        assert!(endpoint.starts_with(&format!("{prefix}/messages?")), "{endpoint}");
        drop(events);
        site.ok("rm one");
    }
}

#[test]
fn a_proxy_alone_serves_a_url_and_keeps_no_workload() {
    let (site, server, port) = (Site::new(), remote_server(), free_port());
    let line = format!(
        "proxy alone --target-uri http://127.0.0.1:{} --port {port} --remote-forward-headers X-Tenant=a",
        server.port
    );
    let _proxy = Service(site.command(&line).stderr(Stdio::null()).spawn().unwrap());
    eventually("the proxy listens", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
    assert!(Client::new(&format!("http://127.0.0.1:{port}/mcp"), Era::Session).connect().is_answered("echo"));
    assert_eq!(server.wait_for("echo").headers["x-tenant"], "a");
    assert!(site.listed("--all").is_empty());
}

#[test]
fn a_placeholder_for_cedar_is_reported_and_nothing_runs() {
    let site = Site::new();
    let own = json!({"middleware_configs": [{"type": "authorization", "parameters": {"policies": "permit(...);"}}]});
    let sample = std::fs::read(root().join("../shared/samples/runconfig/fragments/middleware-configs.json"));
    let sample = sample
        .inspect_err(|_| eprintln!("skipped: no samples"))
        .ok()
        .map(|text| serde_json::from_slice(&text).unwrap());
    for mut config in sample.into_iter().chain([own]) {
        config["image"] = "example/image".into();
        site.write("run.json", format!("{config:#}"));
        let said = site.run("run --from-config run.json").failure();
        assert!(said.contains("run.json:") && said.contains("permit(...);"), "{said}");
    }
    assert!(site.listed("--all").is_empty());
}
