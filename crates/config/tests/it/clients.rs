//! The files of Claude, Cursor, VS Code and Codex.

use serde_json::json;

use crate::support::{check, file};

#[test]
fn claude_files_are_read() {
    let case = file(
        ".mcp.json",
        r#"{"globalShortcut": "", "numStartups": 3, "mcpServers": {
            "a": {"type": "stdio", "command": "run", "args": ["${A:-d}"], "env": {}},
            "b": {"type": "sse", "url": "http://h", "headers": {"K": "${K}"}, "args": []}}}"#,
    )
    .var("K", "k");
    check(&case, &[]);
    case.assert_means(
        "servers: {a: {command: run, args: [d]}, b: {url: 'http://h', transport: sse, headers: {K: k}}}",
    );
}

#[test]
fn claude_code_adds_the_servers_of_the_current_project() {
    let case = file("home/.claude.json", "");
    let here = case.path("").components().collect::<std::path::PathBuf>().display().to_string();
    let text = json!({
        "mcpServers": {"user": {"url": "http://h"}},
        "projects": {
            here: {"mcpServers": {"local": {"command": "run"}}, "disabledMcpServers": ["user"], "history": ["${"]},
            "/other": {"mcpServers": {"other": {"command": "run"}}},
        },
    });
    let case = case.beside("home/.claude.json", format!("{text:#}"));
    check(&case, &["warning home/.claude.json:22:7 | `/other` are left out"]);
    case.assert_means("servers: {user: {url: 'http://h', enabled: false}, local: {command: run}}");
}

#[test]
fn cursor_project_servers_run_in_the_project() {
    let case = file(
        ".cursor/mcp.json",
        r#"{"mcpServers": {"a": {"command": "run", "envFile": ".env",
            "args": ["${env:A}", "${userHome}${/}x"], "env": {"HERE": "${workspaceFolder}"}}}}"#,
    )
    .beside(".env", "B=2")
    .var("A", "1")
    .var("HOME", "/h")
    .var("USERPROFILE", "/h");
    let server = &case.config().servers["a"];
    assert_eq!(server.args, ["1".to_owned(), format!("/h{}x", std::path::MAIN_SEPARATOR)]);
    assert_eq!(server.cwd, Some(case.path("")));
    assert_eq!(server.env["HERE"].expose(), case.path("").components().as_path().as_os_str());
    assert_eq!(server.env["B"].expose(), "2");
    case.assert_round_trip();
}

#[test]
fn vs_code_inputs_come_from_the_environment() {
    let case = file(
        ".vscode/mcp.json",
        r#"{"inputs": [{"id": "api-key", "password": true}, {"id": "zone", "default": "eu"}],
"servers": {"a": {"type": "http", "url": "http://h/${input:zone}",
  "headers": {"K": "${input:api-key}"}}}}"#,
    );
    check(&case, &["error .vscode/mcp.json:3:20 | input `api-key` | set `INPUT_API_KEY`"]);
    case.var("INPUT_API_KEY", "k").assert_means("servers: {a: {url: 'http://h/eu', headers: {K: k}}}");
}

#[test]
fn vs_code_settings_are_read() {
    let case = file(
        "settings.json",
        r#"{"editor.tabSize": 2, "mcp": {"servers": {"a": {"command": "run", "env": {"N": 1, "X": null}}}}}"#,
    );
    case.assert_means("servers: {a: {command: run, env: {N: 1}}}");
}

#[test]
fn our_own_json_stays_strict() {
    check(
        &file("t.json", r#"{"servers": {"a": {"command": "x", "colour": 1}}}"#),
        &["error t.json:1:36 | unknown key"],
    );
}

#[test]
fn other_spellings_are_read() {
    let case = file(
        "t.json",
        r#"{"mcpServers": {
            "a": {"serverUrl": "http://h", "disabled": true, "disabledTools": ["x"]},
            "b": {"httpUrl": "http://h", "disabled": false, "includeTools": [], "excludeTools": ["y"]},
            "c": {"transport": "stdio", "command": "run", "tools": ["*"]}}}"#,
    );
    case.assert_means(
        "servers:
          a: {url: 'http://h', enabled: false, tools: {deny: [x]}}
          b: {url: 'http://h', tools: {allow: [], deny: [y]}}
          c: {command: run, tools: {allow: ['*']}}",
    );
}

#[test]
fn settings_that_are_not_acted_on_are_named() {
    let case = file(
        "t.json",
        r#"{"mcpServers": {"a": {"command": "run",
"autoApprove": ["x"],
"timeout": 60,
"icon": "x",
"sandboxEnabled": true,
"arg": ["x"]},
"b": {"serverUrl": "nowhere"}},
"mcp": {"excluded": ["a"]},
"permissions": {"deny": ["mcp__a__x"]}}"#,
    );
    check(
        &case,
        &[
            "warning t.json:2:1 | `autoApprove` is ignored",
            "warning t.json:3:1 | seconds or milliseconds",
            "warning t.json:4:1 | `icon` is ignored",
            "error t.json:5:1 | `sandboxEnabled` may restrict",
            "error t.json:6:1 | did you mean `args`?",
            "error t.json:7:20 | `serverUrl` must be an http",
            "error t.json:8:9 | `excluded` may restrict",
            "error t.json:9:17 | `deny` may restrict",
        ],
    );
}

#[test]
fn our_keys_in_a_client_file_are_never_lost() {
    let with = |keys: &str| file("t.json", format!(r#"{{"mcpServers": {{}}, {keys}}}"#));
    with(r#""policy": {}, "servers": {"a": {"command": "x"}}"#)
        .assert_means("policy: {}\nservers: {a: {command: x}}");
    check(&with(r#""polcy": {}"#), &["error t.json:1:20 | did you mean `policy`?"]);
    check(&with(r#""policy": null"#), &["error t.json:1:20 | has no value"]);
    check(&with(r#""hooks": [{"name": "h"}]"#), &["error t.json:1:30 | has no `type`"]);
}

#[test]
fn codex_files_are_read() {
    let case = file(
        "config.toml",
        r#"
model = "some-model"
[mcp_servers.a]
command = "run"
args = ["${PLAIN}"]
env_vars = ["SET", "UNSET"]
cwd = "."
startup_timeout_sec = 2.5
tool_timeout_sec = 90
enabled_tools = ["x"]
disabled_tools = ["y"]
[mcp_servers.a.env]
N = "1"
[mcp_servers.b]
url = "http://h"
bearer_token_env_var = "SET"
http_headers = { A = "a", B = "b" }
env_http_headers = { B = "UNSET", C = "SET", D = "UNSET" }
[mcp_servers.c]
url = "http://h"
enabled = false
bearer_token_env_var = "UNSET"
[tui]
notifications = true
"#,
    )
    .var("SET", "s");
    check(&case, &[]);
    case.assert_means(
        "servers:
          a: {command: run, args: ['$${PLAIN}'], env: {N: 1, SET: s}, start_timeout: 2500ms, timeout: 90s, tools: {allow: x, deny: y}}
          b: {url: 'http://h', headers: {A: a, B: b, C: s, Authorization: Bearer s}}
          c: {url: 'http://h', enabled: false}",
    );
}

#[test]
fn codex_faults_use_its_spelling() {
    check(
        &file(
            "c.toml",
            "[mcp_servers.a]\nurl = 'http://h'\nbearer_token_env_var = 'T'\ntool_timeout_sec = -1\nenabled_tools = ['*']",
        ),
        &[
            "error c.toml:3:1 | `T` is empty or not set",
            "error c.toml:4:20 | `tool_timeout_sec`",
            "warning c.toml:5:18 | exact names",
        ],
    );
}

#[test]
fn no_restriction_beside_the_servers_is_lost() {
    for extra in [
        r#""cedar": "forbid(principal, action, resource);""#,
        r#""mcp_policy": {}"#,
        r#""authentication": {"type": "tokens"}"#,
        r#""disabledMcpjsonServers": ["s"]"#,
        r#""tools": {"exclude": ["x"]}"#,
    ] {
        let case = file("c.json", format!(r#"{{{extra}, "mcpServers": {{"s": {{"command": "x"}}}}}}"#));
        assert!(case.load().unwrap_err().to_string().contains("may restrict access"), "{extra}");
    }
    let sandboxed = file("c.json", r#"{"mcpServers": {"s": {"command": "x", "permissions": {}}}}"#);
    assert!(sandboxed.config().servers[0].is_isolated());
}
