//! Faults in Tollhouse's own files, and where they are reported.

use std::fmt::Write;

use crate::support::{check, file, yaml};

#[test]
fn one_run_reports_every_fault() {
    let case = yaml(
        "listen: localhost
servers:
  a:
    comand: run
    instances: per-usr
    timeout: 30
    args: {x: 1}
  b: {url: 'ftp://h', env: {A: '${UNSET}'}}
naming: {strategy: priority, order: [aa]}
limits: {message: 1B, nesting: lots}
tls: {cert_file: gone.pem}
policy: {cedar: permit oops, mod: observe}
",
    );
    check(
        &case,
        &[
            "error t.yaml:1:9 | a host and a port",
            "error t.yaml:4:5 | unknown key `comand` | did you mean `command`?",
            "error t.yaml:5:16 | did you mean `per_user`?",
            "error t.yaml:6:14 | a duration | `30s`",
            "error t.yaml:7:11 | must be a list, not a mapping",
            "error t.yaml:8:12 | http or https",
            "error t.yaml:8:23 | `env` is for a server with a `command`",
            "error t.yaml:8:33 | `UNSET` is not set",
            "error t.yaml:9:38 | no server `aa` | did you mean `a`?",
            "error t.yaml:10:19 | from 1KiB to 1GiB",
            "error t.yaml:10:32 | from 8 to 512",
            "error t.yaml:11:1 | has no `key_file`",
            "error t.yaml:11:18 | `gone.pem`: it does not exist",
            "error t.yaml:12:24 | oops",
            "error t.yaml:12:30 | did you mean `mode`?",
        ],
    );
}

#[test]
fn a_diagnostic_shows_the_line_and_a_remedy() {
    let report = yaml("servers:\n  a: {comand: run}\n").load().unwrap_err();
    let expected = "\
error: unknown key `comand`
 --> t.yaml:2:7
  |
2 |   a: {comand: run}
  |       ^^^^^^
  |
  = help: did you mean `command`?";
    assert_eq!(report.render(false), expected);
    assert!(report.render(true).contains('\u{1b}'));
    let expected = serde_json::json!([{
        "severity": "error", "message": "unknown key `comand`", "help": "did you mean `command`?",
        "file": "t.yaml", "line": 2, "column": 7,
    }]);
    assert_eq!(report.to_json(), expected);
}

#[test]
fn columns_count_characters() {
    check(&yaml("# grüße 🦀\nservers: {é🦀: {command: ü, x: 1}}"), &["error t.yaml:2:28 | `x`"]);
}

#[test]
fn an_empty_value_never_means_no_protection() {
    check(&yaml("servers: {}\npolicy:\n"), &["error t.yaml:2:1 | `policy` has no value | `{}`"]);
    check(&yaml("servers: {}\nauth: ~"), &["error t.yaml:2:1 | `auth` has no value"]);
    check(&yaml("servers: {}\nauth: {}"), &["error t.yaml:2:1 | has no `type`"]);
    check(&yaml("servers: {}\ngateways:"), &["error t.yaml:2:1 | is empty"]);
    check(&yaml("servers: {a: {command: x, tools: {allow: }}}"), &["error t.yaml:1:35 | has no value"]);
    check(&yaml("servers: {}\npolicy: {}").then("u.yaml", "policy:"), &["error u.yaml:1:1 | has no value"]);
}

#[test]
fn reserved_keys_are_named() {
    check(
        &yaml("pinning: {}\nservers: {a: {image: x}}\ngateways: {g: {approvals: []}}"),
        &[
            "error t.yaml:1:1 | `pinning` is not available in this version",
            "error t.yaml:3:16 | `approvals` is not available",
        ],
    );
}

#[test]
fn malformed_variables_are_faults() {
    check(
        &yaml("servers: {}\nname: a ${secret:x} ${1} ${env:X} ${file:gone} ${A:?say this} ${B"),
        &[
            "error t.yaml:2:9 | there is none",
            "error t.yaml:2:21 | not the name | `$${`",
            "error t.yaml:2:26 | `${env:…}`",
            "error t.yaml:2:35 | `gone`: it does not exist",
            "error t.yaml:2:48 | say this",
            "error t.yaml:2:63 | no closing",
        ],
    );
}

#[test]
fn a_server_is_of_one_kind() {
    let server = |entry: &str| yaml(&format!("servers:\n  a: {entry}"));
    check(&server("{}"), &["error t.yaml:2:3 | neither"]);
    check(&server("{command: x, url: 'http://h'}"), &["error t.yaml:2:19 | both"]);
    check(&server("{command: x, reach: any}"), &["error t.yaml:2:19 | with a `url`"]);
    check(&server("{url: 'http://h', instances: shared}"), &["error t.yaml:2:24 | with a `command`"]);
    check(&server("{type: sse, command: x}"), &["error t.yaml:2:13 | `type: sse`"]);
    check(&server("{type: sse, url: 'http://h', transport: auto}"), &["error t.yaml:2:13 | contradicts"]);
    check(&server("{cmd: x}"), &["error t.yaml:2:7 | did you mean `command`?"]);
    check(&server("{command: x, cwd: t.yaml}"), &["error t.yaml:2:24 | not a folder"]);
}

#[test]
fn headers_are_checked() {
    let case = yaml(
        "servers:\n a:\n  url: http://h\n  headers:
    HOST: x
    Mcp-Session-Id: x
    a b: x
    Key: \"a\\nb\"
    key: x",
    );
    check(
        &case,
        &[
            "error t.yaml:5:5 | restricted",
            "error t.yaml:6:5 | protocol",
            "error t.yaml:7:5 | not a valid header name",
            "error t.yaml:8:10 | line break",
            "error t.yaml:9:5 | twice",
        ],
    );
}

#[test]
fn names_are_checked() {
    check(&yaml("servers: {'io.x/my server': {command: x}}"), &[]);
    check(&yaml("servers: {\"a\\e\": {command: x}}"), &["error t.yaml:1:11 | control"]);
    check(
        &yaml("servers: {crm: {command: x}}\ngateways:\n  health: {}\n  a/b: {}\n  ok: {servers: [crn]}"),
        &[
            "error t.yaml:3:3 | `/health`",
            "error t.yaml:4:3 | segment",
            "error t.yaml:5:18 | did you mean `crm`?",
        ],
    );
    check(
        &yaml(
            "servers:\n a:\n  command: x\n  tools:\n   override: {p: {name: n}, q: {name: n}, r: {name: a.b}}",
        ),
        &["error t.yaml:5:39 | two tools", "warning t.yaml:5:53 | some clients"],
    );
}

#[test]
fn naming_is_checked() {
    let naming = |value: &str| yaml(&format!("servers: {{a: {{command: x}}}}\nnaming: {value}"));
    check(&naming("{strategy: priority}"), &["error t.yaml:2:20 | needs `order`"]);
    check(&naming("{order: [a]}"), &["error t.yaml:2:10 | only has an effect"]);
    check(&naming("{format: '{server}.'}"), &["warning t.yaml:2:18 | some clients"]);
    check(&naming("{format: '{workload}_'}"), &["error t.yaml:2:18 | `{server}`"]);
    check(&naming("{max_length: 15}"), &["error t.yaml:2:22 | 16"]);
}

#[test]
fn tokens_are_present_and_distinct() {
    let tokens =
        |list: &str| yaml(&format!("servers: {{}}\nauth:\n type: tokens\n tokens: {list}")).var("E", "");
    check(&tokens("[]"), &["error t.yaml:4:10 | is empty"]);
    check(&tokens("[{token: '${E}', subject: a}]"), &["error t.yaml:4:19 | is empty"]);
    check(&tokens("[{token: t}]"), &["error t.yaml:4:11 | has no `subject`"]);
    check(&tokens("[{token: t, subject: a}, {token: t, subject: b}]"), &["error t.yaml:4:43 | twice"]);
}

#[test]
fn listening_beyond_loopback_needs_auth_everywhere() {
    check(&yaml("servers: {}\nlisten: 0.0.0.0:1"), &["error t.yaml:2:9 | needs `auth`"]);
    check(&yaml("servers: {}\nlisten: 0.0.0.0:1\nauth: {type: anonymous}"), &[]);
    check(
        &yaml("servers: {}\nlisten: '[::]:1'\ngateways: {a: {auth: {type: anonymous}}, b: {}}"),
        &["error t.yaml:3:42 | gateway `b`"],
    );
    let mut case = yaml("servers: {}");
    case.inputs.host = Some("0.0.0.0".into());
    check(&case, &["error - | --host 0.0.0.0 | needs `auth`"]);
}

#[test]
fn duplicate_keys_are_faults_in_every_syntax() {
    check(
        &yaml("servers:\n  a: {command: x}\n  'a': {command: y}"),
        &["error t.yaml:3:3 | duplicate | line 2"],
    );
    check(
        &file("t.json", r#"{"servers": {"a": {"url": "http://h", "\u0075rl": 1}}}"#),
        &["error t.json:1:39 | duplicate key `url`"],
    );
    check(&file("t.toml", "[servers.a]\ncommand = 'x'\ncommand = 'y'"), &["error t.toml:3:1 | duplicate"]);
}

#[test]
fn syntax_errors_name_a_remedy() {
    check(&yaml("servers:\n  a:\n\tcommand: x"), &["error t.yaml:3:2 | tabs"]);
    check(&file("t.json", r#"{"a": "C:\Users"}"#), &["error t.json:1:10 | backslash"]);
    check(&file("t.json", "{\"a\": 1\n \"b\": 2}"), &["error t.json:1:8 | comma"]);
    check(&file("t.toml", "a = b"), &["error t.toml:1:5 | quotes"]);
}

#[test]
fn files_that_hold_no_configuration_say_so() {
    check(&yaml("# nothing\n"), &["error t.yaml:1:1 | has no `servers`"]);
    check(&yaml("- a"), &["error t.yaml:1:1 | must be a mapping"]);
    check(&yaml("servers: {}\n---\nname: x"), &["error t.yaml:3:1 | more than one"]);
    check(&yaml("\0\0\0\0"), &["error - | not text"]);
    let mut case = yaml("nam: x");
    case.inputs.files.push("gone.yaml".into());
    check(&case, &["error - | `gone.yaml`: it does not exist", "error t.yaml:1:1 | `name`"]);
}

#[test]
fn size_nesting_and_aliases_are_bounded() {
    let refusal = |name: &str, text: String| {
        file(name, text).load().unwrap_err().iter().next().unwrap().message().to_owned()
    };
    let mut aliases = "a0: &a0 [x, x]\n".to_owned();
    for level in 1..40 {
        writeln!(aliases, "a{level}: &a{level} [*a{0}, *a{0}]", level - 1).unwrap();
    }
    assert!(refusal("t.yaml", aliases).contains("too much data"));
    assert!(refusal("t.yaml", "a: &a [*a]".into()).contains("its own anchor"));
    assert!(refusal("t.yaml", "- ".repeat(100_000)).contains("nested"));
    assert!(refusal("t.json", "[".repeat(100_000)).contains("nest"));
    assert!(refusal("t.toml", format!("a = {}", "[".repeat(100_000))).contains("TOML"));
    assert!(refusal("t.toml", format!("{}a = 1", "a.".repeat(100_000))).contains("TOML"));
    assert!(refusal("t.yaml", " ".repeat(33 << 20)).contains("larger than"));
}

#[test]
fn a_later_file_that_loosens_or_redirects_gets_a_warning() {
    let earlier = "servers: {a: {url: 'http://one', headers: {K: v}, tools: {deny: [x], allow: [y]}}}\npolicy: {cedar: one}";
    for (later, expected) in [
        ("servers: {a: {url: 'http://two'}}", &["warning b.yaml:1:15 | keeps the `headers`"][..]),
        ("servers: {a: {tools: {deny: [z]}}}", &["warning b.yaml:1:23 | `tools.deny`"]),
        ("servers: {a: {tools: {allow: [y, z]}}}", &["warning b.yaml:1:23 | `tools.allow`"]),
        ("policy: {cedar: two}", &["warning b.yaml:1:10 | `policy.cedar`"]),
        ("servers: {a: {url: 'http://one/mcp', tools: {deny: [z, x], allow: []}}}", &[]),
    ] {
        check(&yaml(earlier).then("b.yaml", later), expected);
    }
}
