//! No message or debug output shows a secret.

use crate::support::{file, yaml};

#[test]
fn faults_do_not_show_secrets() {
    let cases = [
        yaml("servers: {a: {url: 'https://u:hunter2@h/mcp?key=hunter2', headers: {K: hunter2}, x: 1}} # hunter2"),
        yaml("servers: {a: {url: 'htp://h?key=hunter2'}}"),
        yaml("servers: {a: {url: 'https://h/s/hunter2/mcp', x: 1}}"),
        yaml("servers: {a: {url: 'https://h', headers: {Authorization Bearer hunter2}}}"),
        yaml("servers: {a: {url: 'https://u:hunter2?x@h'}}"),
        yaml("servers: {a: {command: 'run --key hunter2', args: [hunter2], env: {K: hunter2}, x: 1}}"),
        yaml("servers: {a: {command: run, evn: {K: hunter2}, password: hunter2}}"),
        yaml("servers: {a: {command: run, env: [K=hunter2]}}"),
        yaml("servers: {a: {command: run, env: {K=hunter2}}}"),
        yaml("servers: {a: {command: run, env: {K: '${K:-hunter2}${hunter2'}}}"),
        yaml("servers: {a: {command: run, tools: {override: {t: {arguments: {k: hunter2}, x: 1}}}}}"),
        yaml("servers: {a: {command: run, env_file: .env}}").beside(".env", "K hunter2"),
        yaml("auth: {type: tokens, tokens: [{token: hunter2}, {tokn: hunter2}, hunter2]}"),
        yaml("auth: {type: tokens, tokens: [{token:hunter2}]}"),
        yaml("auth: {type: tokens, tokens: [{token: hunter2, subject: ]"),
        yaml("servers: {a: {command: run, cwd: '${S}', timeout: '${S}'}}\nnaming: {order: ['${S}'], strategy: '${S}'}").var("S", "hunter2"),
        file("t.json", r#"{"mcpServers": {"a": {"env": {"K": "hunter2"} "url": "http://u:hunter2@h"}}}"#),
        file("t.toml", "[mcp_servers.a]\nhttp_headers = {K = \"hunter2\" x}"),
    ];
    for case in cases {
        let report = case.load().unwrap_err();
        let output = format!("{report}\n{}", report.to_json());
        assert!(!output.contains("hunter2"), "{output}");
    }
}

#[test]
fn the_rest_of_the_line_stays_readable() {
    let report =
        yaml("servers: {a: {url: 'https://h/mcp?k=abc', headers: {A: abc, B: '${B}'}, reach: nowhere}}")
            .load()
            .unwrap_err();
    let line = "servers: {a: {url: 'https://h/mcp?*=***', headers: {A: ***, B: '${B}'}, reach: nowhere}}";
    assert!(report.to_string().contains(line), "{report}");
}

#[test]
fn cedar_faults_do_not_quote_a_variable() {
    let report = yaml("servers: {}\npolicy: {cedar: 'permit ${S}'}").var("S", "oops").load().unwrap_err();
    assert!(!report.to_string().contains("oops"), "{report}");
}

#[test]
fn debug_output_does_not_show_secrets() {
    let case = yaml(
        "
servers:
  a: {url: 'https://u:hunter2@h/mcp?key=hunter2', headers: {K: hunter2}}
  b: {command: run, args: [hunter2], env: {K: hunter2}, tools: {override: {t: {arguments: {k: hunter2}}}}}
auth: {type: tokens, tokens: [{token: hunter2, subject: ann}]}
",
    );
    let output = format!("{:?}", case.config());
    assert!(output.contains("https://h") && !output.contains("hunter2"), "{output}");
}
