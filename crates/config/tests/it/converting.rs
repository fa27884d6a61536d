use crate::support::{file, yaml};

#[test]
fn the_output_is_readable_and_keeps_variables() {
    let case = file(
        "t.json",
        r#"{"mcpServers": {"a": {"type": "sse", "url": "https://h/mcp", "headers": {"K": "${env:K}"}, "excludeTools": ["x_*"]}},
            "auth": {"type": "tokens", "tokens": [{"token": "${T}", "subject": "no"}]},
            "policy": {"cedar": ["permit(\n  a == \"b\"\n);\n", "a == \"b\""]}}"#,
    )
    .var("K", "hunter2");
    let expected = r#"auth:
  type: tokens
  tokens:
    - token: "${T}"
      subject: "no"
policy:
  cedar:
    - |
      permit(
        a == "b"
      );
    - 'a == "b"'
servers:
  a:
    url: "https://h/mcp"
    headers:
      K: "${K}"
    tools:
      deny: ["x_*"]
    transport: sse
"#;
    assert_eq!(case.convert("t.json").unwrap().yaml, expected);
}

#[test]
fn paths_with_variables_still_start_from_the_original() {
    yaml("servers: {a: {command: run, cwd: 'data/${D}', timeout: '${T}'}}")
        .beside("data/x/file", "")
        .var("D", "x")
        .var("T", "1s")
        .assert_round_trip();
}

#[test]
fn a_faulty_file_is_not_converted() {
    let report = file("t.json", r#"{"mcpServers": {"a": {}}}"#).convert("t.json").unwrap_err();
    assert!(report.to_string().contains("neither `command` nor `url`"), "{report}");
}
