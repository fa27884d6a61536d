//! ToolHive's vMCP and authorization files.

use crate::support::{Case, check, file, yaml};

/// A sound vMCP file in which each line of `changes` replaces or adds a section. They come first.
fn vmcp(changes: &str) -> Case {
    let sections = [
        "name: v",
        "groupRef: g",
        "backends: [{name: a, url: 'http://h', transport: sse}]",
        "incomingAuth: {type: anonymous}",
        "outgoingAuth: {source: inline}",
        "aggregation: {conflictResolution: prefix}",
    ];
    let is_changed =
        |section: &str| changes.lines().any(|line| line.split(':').next() == section.split(':').next());
    let kept: Vec<_> = sections.into_iter().filter(|section| !is_changed(section)).collect();
    file("v.yaml", format!("{changes}\n{}", kept.join("\n")))
}

const AUTHZ: &str = r#"{"version": "1.0", "type": "cedarv1",
"cedar": {"policies": ["one ${X}", "two"], "entities_json": "[]", "group_claim_name": "teams", "role_claim_name": ""}}"#;

#[test]
fn a_vmcp_file_is_lowered() {
    let case = file(
        "v.yaml",
        r#"
name: team
groupRef: g
backends:
  - {name: a, url: "http://a", transport: sse, type: entry, caBundlePath: ca.pem, metadata: {x: y}}
  - {name: b, url: "http://b", transport: streamable-http}
  - {name: c, url: "http://c", transport: sse}
incomingAuth:
  type: local
  authz: {type: cedar, policies: ["${P}"], groupEntityType: Team}
outgoingAuth:
  source: inline
  default: {type: header_injection, headerInjection: {headerName: K, headerValueEnv: KEY}}
  backends:
    b: {type: unauthenticated}
    c: {type: header_injection, headerInjection: {headerName: L, headerValue: "${L}"}}
aggregation:
  conflictResolution: prefix
  conflictResolutionConfig: {prefixFormat: "{workload}-"}
  defaultToolVisibility: deny
  tools:
    - {workload: a, filter: [x, new], overrides: {old: {name: new, annotations: {readOnlyHint: true}}}}
    - {workload: b, excludeAll: true, filter: [x]}
operational: {timeouts: {perWorkload: {b: 1m}}}
compositeTools:
sessionStorage: {provider: memory}
sessionManagementV2: true
"#,
    )
    .beside("ca.pem", "")
    .var("KEY", "k");
    check(&case, &[]);
    case.assert_means(
        r#"
name: team
auth: {type: local}
policy: {cedar: "$${P}", group_entity_type: Team, denial_status: 403}
naming: {format: "{server}-", max_length: 128}
servers:
  a:
    {url: "http://a", transport: sse, ca_file: ca.pem, headers: {K: k}, timeout: 30s,
     tools: {allow: [x, new, old], override: {old: {name: new, annotations: {readOnlyHint: true}}}}}
  b: {url: "http://b", transport: streamable-http, timeout: 1m, tools: {allow: []}}
  c: {url: "http://c", transport: sse, headers: {L: "$${L}"}, timeout: 30s, tools: {allow: []}}
"#,
    );
}

#[test]
fn its_settings_cover_servers_from_another_file_in_either_order() {
    let mut case = vmcp(
        "backends: []
outgoingAuth: {source: inline, default: {type: header_injection, headerInjection: {headerName: K, headerValue: k}}}
aggregation: {conflictResolution: priority, conflictResolutionConfig: {priorityOrder: [b]}, excludeAllTools: true}",
    )
    .then("s.json", r#"{"mcpServers": {"b": {"command": "run", "timeout": "1s"}, "a": {"url": "http://h"}}}"#);
    let expected = case.config_of(
        "e.yaml",
        "name: v
auth: {type: anonymous}
naming: {strategy: priority, order: [b], max_length: 128}
servers:
  b: {command: run, timeout: 1s, tools: {allow: []}}
  a: {url: 'http://h', timeout: 30s, headers: {K: k}, tools: {allow: []}}",
    );
    for _ in 0..2 {
        check(&case, &[]);
        assert_eq!(case.config(), expected);
        case.inputs.files.reverse();
    }
}

#[test]
fn faults_use_toolhive_words() {
    check(
        &file("v.yaml", "backends: [{name: a, url: 'http://h', transport: sse}]"),
        &[
            "error v.yaml:1:1 | name is required",
            "error v.yaml:1:1 | group reference is required",
            "error v.yaml:1:1 | incomingAuth is required",
            "error v.yaml:1:1 | outgoingAuth is required",
            "error v.yaml:1:1 | aggregation is required",
        ],
    );
    let header = |keys: &str| {
        vmcp(&format!(
            "outgoingAuth:\n source: inline\n default:\n  type: header_injection\n  headerInjection: {{headerName: K, {keys}}}"
        ))
    };
    check(&header(""), &["error v.yaml:5:3 | either headerValue or headerValueEnv must be set"]);
    check(&header("headerValue: a, headerValueEnv: B"), &["error v.yaml:5:52 | only one of headerValue or"]);
    check(&header("headerValueEnv: B"), &["error v.yaml:5:36 | environment variable B not set"]);
    check(
        &vmcp("outgoingAuth: {source: inline, backends: {a: {type: magic}}}"),
        &["error v.yaml:1:53 | outgoingAuth.backends.a: type must be one of:"],
    );
    check(
        &vmcp("aggregation: {conflictResolution: priority}"),
        &["error v.yaml:1:35 | priorityOrder is required"],
    );
    check(
        &vmcp("aggregation: {conflictResolution: manual}"),
        &["error v.yaml:1:35 | tool overrides are required"],
    );
    check(
        &vmcp("aggregation: {conflictResolution: prefix, tools: [{workload: a}, {workload: a, filtr: [x]}]}"),
        &[
            "error v.yaml:1:77 | duplicate workload configuration",
            "error v.yaml:1:80 | did you mean `filter`?",
        ],
    );
    check(&vmcp("incomingAuth: {type: local, authz: }"), &["error v.yaml:1:29 | `authz` has no value"]);
    check(
        &vmcp("incomingAuth: {type: local, authz: {type: cedar}}"),
        &["error v.yaml:1:29 | at least one policy"],
    );
}

#[test]
fn missing_features_are_named() {
    for section in ["optimizer", "codeMode", "compositeTools"] {
        check(
            &vmcp(&format!("{section}: {{a: b}}")),
            &[&format!("error v.yaml:1:1 | `{section}` is not available")],
        );
    }
    check(
        &vmcp("outgoingAuth: {source: inline, default: {type: xaa}}"),
        &["error v.yaml:1:48 | `xaa` is not available"],
    );
    check(
        &vmcp("operational:\n logLevel: debug\n failureHandling: {statusReportingInterval: 3s}"),
        &["warning v.yaml:2:2 | `logLevel`", "warning v.yaml:3:20 | `/status`"],
    );
    check(
        &vmcp("backends: []\naggregation: {conflictResolution: prefix, tools: [{workload: a}]}"),
        &["warning v.yaml:1:1 | no `backends`", "warning v.yaml:2:52 | no backend `a`"],
    );
}

#[test]
fn formats_without_an_importer_are_named() {
    check(
        &yaml("apiVersion: v1\nkind: Secret\n---\na: b"),
        &["error t.yaml:2:1 | Kubernetes manifest of kind `Secret`"],
    );
    check(&file("a.json", AUTHZ), &["error a.json:1:1 | --authz-config"]);
}

#[test]
fn an_authz_file_becomes_the_policy() {
    let case = yaml("servers: {}").authz("a.json", AUTHZ);
    let expected = "servers: {}\npolicy: {cedar: ['one $${X}', two], entities: [], group_claim: teams, denial_status: 403}";
    assert_eq!(case.config(), case.config_of("e.yaml", expected));
    assert_eq!(case.config(), case.config_of("c.yaml", case.convert("a.json").unwrap().yaml));
}

#[test]
fn an_authz_file_never_replaces_a_policy() {
    check(&yaml("servers: {}\npolicy: {}").authz("a.json", AUTHZ), &["error t.yaml:2:1 | --authz-config"]);
    check(
        &yaml("servers: {}\ngateways: {g: {policy: {}}}").authz("a.json", AUTHZ),
        &["error t.yaml:2:16 | --authz-config"],
    );
}

#[test]
fn a_faulty_authz_file_is_refused() {
    let authz = |text: &str| yaml("servers: {}").authz("a.yaml", text);
    check(
        &authz("version: 1\ntype: httpv1\npdp: {}"),
        &["error a.yaml:3:1 | `claim_mapping` is required", "error a.yaml:3:1 | has no `url`"],
    );
    check(
        &authz("version: 1\ntype: cedarv1\ncedar: {policies: []}"),
        &["error a.yaml:3:1 | at least one policy"],
    );
    check(&authz("version: 1\ntype: cedarv1\ncedar: {policies: [a, b oops]}"), &["error a.yaml:3:25 | oops"]);
    check(
        &authz(""),
        &["error a.yaml:1:1 | `version`", "error a.yaml:1:1 | `type`", "error a.yaml:1:1 | `cedar`"],
    );
}

#[test]
fn failure_handling_becomes_health() {
    let handling = "{healthCheckInterval: 2s, healthCheckTimeout: 0s, unhealthyThreshold: 2, \
        partialFailureMode: bestEffort, circuitBreaker: {enabled: true, failureThreshold: 4, timeout: 9s}}";
    let case = vmcp(&format!("operational: {{failureHandling: {handling}}}"));
    let ours = "servers: {}\nhealth: {interval: 2s, unhealthy_threshold: 2, \
        circuit_breaker: {enabled: true, failure_threshold: 4, timeout: 9s}}";
    assert_eq!(case.config().health, yaml(ours).config().health);
}
