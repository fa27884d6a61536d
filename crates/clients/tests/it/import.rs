//! Each client's servers, in the common form.

use serde_json::{Value, json};

use crate::Home;

#[track_caller]
fn check(id: &str, text: &str, expected: &Value) {
    assert_eq!(&Home::with(id, text).servers(), expected);
}

#[test]
fn editors_variables_are_rewritten_in_the_common_members_only() {
    check(
        "vscode",
        r#"{"servers": {"a": {"command": "${userHome}/x", "args": ["${env:A}${B:-c}", "$D", "${input:e}"],
            "envFile": "${env:A}"}, "b": 1}}"#,
        &json!({"a": {"command": "${HOME}/x", "args": ["${A}${B:-c}", "$D", "${input:e}"], "envFile": "${env:A}"},
            "b": 1}),
    );
    check(
        "windsurf",
        r#"{"mcpServers": {"a": {"serverUrl": "u", "headers": {"K": "${env:K}"}, "disabled": true}}}"#,
        &json!({"a": {"url": "u", "headers": {"K": "${K}"}, "disabled": true}}),
    );
}

#[test]
fn gemini_has_bare_variables() {
    check(
        "gemini-cli",
        r#"{"mcpServers": {"a": {"httpUrl": "$HOST/é/${B}/$5", "trust": true}}}"#,
        &json!({"a": {"url": "${HOST}/é/${B}/$5", "trust": true}}),
    );
}

#[test]
fn opencode_has_one_list_for_the_command() {
    check(
        "opencode",
        r#"{"mcp": {"a": {"type": "local", "command": ["sh", "${X}"], "environment": {"K": "{env:K}"}, "enabled": false},
            "b": {"type": "remote", "url": "u", "headers": {"K": "{file:~/key}"}, "enabled": true}}}"#,
        &json!({"a": {"type": "stdio", "command": "sh", "args": ["$${X}"], "env": {"K": "${K}"}, "disabled": true},
            "b": {"type": "http", "url": "u", "headers": {"K": "${file:~/key}"}}}),
    );
}

#[test]
fn zed_may_nest_the_command() {
    check(
        "zed",
        r#"{"context_servers": {"a": {"source": "custom", "command": {"path": "x", "args": ["y"]}, "settings": {}}}}"#,
        &json!({"a": {"command": "x", "args": ["y"], "settings": {}}}),
    );
}

#[test]
fn codex_and_vibe_name_variables_in_members() {
    check(
        "codex",
        "[mcp_servers.a]\ncommand = '${X}'\nenv = {A = '1'}\nenv_vars = ['A', 'B']\nenabled_tools = ['t']\n\
         [mcp_servers.b]\nurl = 'u'\nbearer_token_env_var = 'T'\nhttp_headers = {H = 'h'}\n\
         env_http_headers = {H = 'V', I = 'W'}\nenabled = false\n",
        &json!({"a": {"command": "$${X}", "env": {"A": "1", "B": "${B:-}"}, "enabledTools": ["t"]},
            "b": {"url": "u", "headers": {"H": "${V:-h}", "I": "${W:-}", "Authorization": "Bearer ${T}"},
                "disabled": true}}),
    );
    check(
        "mistral-vibe",
        "[[mcp_servers]]\nname = 'a'\ntransport = 'streamable-http'\nurl = 'u'\napi_key_env = 'K'\n\
         [[mcp_servers]]\nname = 'b'\ntransport = 'stdio'\ncommand = ['x', 'y']\nargs = ['z']\n",
        &json!({"a": {"type": "http", "url": "u", "headers": {"Authorization": "Bearer ${K}"}},
            "b": {"type": "stdio", "command": "x", "args": ["y", "z"]}}),
    );
}

#[test]
fn gooses_own_extensions_are_no_servers() {
    check(
        "goose",
        "base: &base {type: stdio, cmd: x}\nextensions:\n  developer: {type: builtin}\n  a:\n    <<: *base\n    \
         name: A\n    args: [1.10]\n    envs: {A: b}\n    env_keys: [K]\n    enabled: false\n    timeout: 300\n",
        &json!({"a": {"type": "stdio", "command": "x", "args": ["1.10"], "env": {"A": "b", "K": "${K}"},
            "disabled": true, "timeout": 300}}),
    );
}

#[test]
fn continue_has_secrets_and_request_options() {
    check(
        "continue",
        "mcpServers:\n- uses: a/b\n- name: c\n  url: u\n  requestOptions:\n    headers:\n      K: ${{ secrets.K }}\n",
        &json!({"a/b": {"uses": "a/b"}, "c": {"url": "u", "headers": {"K": "${K}"}}}),
    );
}
