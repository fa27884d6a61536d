//! What sound files mean.

use std::time::Duration;

use tollhouse_config::{Auth, Config, Limits, Secret, Server, Strategy, Transport, schema};

use crate::support::{check, yaml};

#[test]
fn defaults_apply() {
    assert_eq!(yaml("servers: {}").config(), Config::default());
    let case = yaml("servers: {a: {command: run}}");
    let expected = Server { command: Some("run".into()), cwd: Some(case.path("")), ..Server::default() };
    assert_eq!(case.config().servers["a"], expected);
}

#[test]
fn scalars_are_coerced_and_keep_their_spelling() {
    let config = yaml(
        r#"
listen: 8080
limits: {message: 2048, nesting: "16", sessions: "${N}", session_idle: 1h30m}
allowed_origins: HTTPS://App.Example.com:443/
servers:
  a:
    command: run
    enabled: "True"
    args: [--port, 8080, 1.10, 007, True, no, 1e3]
    env: {DEBUG: true}
    timeout: 1.5s
    tools: {allow: "get_*"}
"#,
    )
    .var("N", "7")
    .config();
    let server = &config.servers["a"];
    assert_eq!(config.listen.to_string(), "127.0.0.1:8080");
    assert_eq!(
        config.limits,
        Limits {
            message: 2048,
            nesting: 16,
            sessions: 7,
            session_idle: Duration::from_mins(90),
            ..Limits::default()
        }
    );
    assert_eq!(config.allowed_origins, ["https://app.example.com"]);
    assert_eq!(server.args, ["--port", "8080", "1.10", "007", "True", "no", "1e3"]);
    assert_eq!(server.env["DEBUG"].expose(), "true");
    assert_eq!(server.timeout, Duration::from_millis(1500));
    let glob = &server.tools.allow.as_ref().unwrap()[0];
    assert!(glob.matches("get_time") && !glob.matches("forget_it"));
}

#[test]
fn fixed_arguments_keep_every_digit() {
    let case = yaml(
        r#"
servers:
  a:
    command: run
    tools:
      override:
        t:
          annotations: {title: T, readOnlyHint: "true"}
          arguments: {id: 9007199254740993, deep: {x: [1.10, .5, 1e400, null, on]}, text: "7", key: "${K}"}
"#,
    )
    .var("K", "a\"b");
    let tool = &case.config().servers["a"].tools.overrides["t"];
    let arguments: Vec<_> = tool.arguments.values().collect();
    assert_eq!(arguments, ["9007199254740993", r#"{"x":[1.10,0.5,1e400,null,"on"]}"#, r#""7""#, r#""a\"b""#]);
    assert_eq!(tool.annotations.values().collect::<Vec<_>>(), [r#""T""#, "true"]);
    case.assert_round_trip();
}

#[test]
fn variables_expand_once() {
    let case = yaml(
        r#"
servers:
  a:
    command: run
    args: ["${A}", "${EMPTY:-d}", "x${NONE:-}y", "$${A}", "$A", "${file:key.txt}", "${NESTED}"]
    env: {OPTIONAL: "${NONE:-}", EMPTY: "${EMPTY}"}
"#,
    )
    .beside("key.txt", "\u{feff}k3y\r\n")
    .var("A", "1")
    .var("EMPTY", "")
    .var("NESTED", "${A}");
    let server = &case.config().servers["a"];
    assert_eq!(server.args, ["1", "d", "xy", "${A}", "$A", "k3y", "${A}"]);
    assert_eq!(server.env.keys().collect::<Vec<_>>(), ["EMPTY"]);
    case.assert_round_trip();
}

#[test]
fn anchors_and_merge_keys_work() {
    let case = yaml("servers:\n  a: &base {command: run, timeout: 1s}\n  b: {timeout: 2s, <<: *base}");
    case.assert_means("servers: {a: {command: run, timeout: 1s}, b: {command: run, timeout: 2s}}");
}

#[test]
fn later_files_override_by_key_and_paths_start_from_their_own_file() {
    let case = yaml("servers: {a: {command: run, args: [x, y], env: {A: 1, B: 1}}, b: {command: run}}").then(
        "team/more.toml",
        "[servers.a]\nargs = ['z']\nenv = {B = 2}\n[servers.b]\ncwd = '.'\n[servers.c]\ncommand = 'run'",
    );
    let servers = case.config().servers;
    assert_eq!(servers["a"].args, ["z"]);
    assert_eq!(servers["a"].env.values().map(Secret::expose).collect::<Vec<_>>(), ["1", "2"]);
    let folders: Vec<_> = servers.values().map(|server| server.cwd.clone().unwrap()).collect();
    assert_eq!(folders, [case.path(""), case.path("team"), case.path("team")]);
}

#[test]
fn env_file_lies_below_env() {
    let case = yaml("servers: {a: {command: run, env_file: .env, env: {B: mine}}}")
        .beside(".env", "# note\nexport A=1 # one\nB=theirs\n\nC=\"two\nlines\\n\" # three\nD='${A}'\nE=\n");
    let env = &case.config().servers["a"].env;
    assert_eq!(
        env.values().map(Secret::expose).collect::<Vec<_>>(),
        ["1", "mine", "two\nlines\n", "${A}", ""]
    );
    check(&case.beside(".env", "A=1\nnonsense\nB=2"), &["error .env:2:1 | NAME=value"]);
}

#[test]
fn a_client_type_sets_the_transport() {
    let case = yaml(
        "servers: {a: {type: sse, url: 'http://h'}, b: {type: http, url: 'http://h'}, c: {type: streamableHttp, url: 'http://h'}}",
    );
    let transports: Vec<_> = case.config().servers.values().map(|server| server.transport).collect();
    assert_eq!(transports, [Transport::Sse, Transport::Auto, Transport::StreamableHttp]);
}

#[test]
fn a_disabled_server_needs_no_variables_or_files() {
    let case =
        yaml("servers: {a: {command: run, cwd: gone, env_file: gone, env: {K: '${UNSET}'}, enabled: false}}");
    assert!(case.config().endpoints()[0].servers.is_empty());
}

#[test]
fn endpoints_inherit_what_they_do_not_set() {
    let endpoints = yaml(
        "
servers: {a: {command: run}, b: {command: run}, c: {command: run, enabled: false}}
naming: {strategy: manual}
auth: {type: anonymous}
policy: {cedar: top}
gateways:
  all: {}
  own: {servers: [c, b], auth: {type: local}, policy: {}, naming: {}}
",
    )
    .config()
    .endpoints();
    let summary = endpoints.iter().map(|endpoint| {
        let strategy = endpoint.naming.as_ref().unwrap().strategy;
        let sources = endpoint.policy.as_ref().unwrap().sources.len();
        (
            endpoint.name.as_deref(),
            endpoint.servers.join(","),
            strategy,
            &endpoint.auth,
            endpoint.own_auth,
            sources,
        )
    });
    assert_eq!(
        summary.collect::<Vec<_>>(),
        [
            (Some("all"), "a,b".to_owned(), Strategy::Manual, &Auth::Anonymous, false, 1),
            (Some("own"), "b".to_owned(), Strategy::Prefix, &Auth::Local, true, 0),
        ]
    );
}

#[test]
fn flags_override_the_address() {
    let mut case = yaml("servers: {}\nlisten: 0.0.0.0:1");
    (case.inputs.host, case.inputs.port) = (Some("[::1]".into()), Some(0));
    let listen = case.config().listen;
    assert_eq!((listen.to_string().as_str(), listen.is_loopback()), ("[::1]:0", true));
}

#[test]
fn the_schema_describes_files_as_they_are_written() {
    let schema = schema();
    let server = &schema["properties"]["servers"]["additionalProperties"];
    assert_eq!(schema["required"], serde_json::json!(["servers"]));
    assert_eq!(server["additionalProperties"], false);
    assert_eq!(server["properties"]["timeout"]["default"], "5m");
    assert_eq!(schema["properties"]["limits"]["properties"]["message"]["default"], "16MiB");
    assert_eq!(schema["properties"]["policy"]["type"], "object");
    assert!(!schema.to_string().contains("null"), "{schema:#}");
}
