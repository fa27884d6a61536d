use serde_json::json;
use tollhouse_config::Severity::{self, Error, Warning};
use tollhouse_policy::diagnose;

use crate::{Case, case, permit_when};

#[track_caller]
fn check(case: &Case, expected: &[(Severity, usize, usize, &str)]) {
    let found = diagnose(&case.policy);
    let rendered: Vec<String> = found.iter().map(|found| found.render(false)).collect();
    assert_eq!(found.len(), expected.len(), "{}", rendered.join("\n"));
    for ((found, text), (severity, line, column, fragment)) in found.iter().zip(&rendered).zip(expected) {
        let position = found.position().unwrap();
        assert_eq!((found.severity(), position.line, position.column), (*severity, *line, *column), "{text}");
        assert!(text.contains(fragment), "{text}");
    }
}

#[test]
fn every_syntax_fault_has_its_place() {
    let text =
        "permit(principal, action, resource) when { 1 + };\npermit(principal, action, resource) when { * };";
    check(&case(text), &[(Error, 1, 48, "failed to parse policy 0"), (Error, 2, 44, "unexpected token")]);
    check(
        &case(r#"permit(principal, action, resource in Tool::["a"]);"#),
        &[(Error, 1, 45, r#"[Tool::"a", Tool::"b"]"#)],
    );
    check(&case("permit(principal == ?principal, action, resource);"), &[(Error, 1, 1, "templates")]);
}

#[test]
fn a_policy_that_can_never_match_is_flagged() {
    for (text, column, help) in [
        (r#"permit(principal, action == Action::"tools/call", resource);"#, 37, r#"Action::"call_tool""#),
        (r#"permit(principal in Group::"ops", action, resource);"#, 21, "THVGroup"),
        (r#"permit(principal == THVGroup::"ops", action, resource);"#, 21, "principal in"),
        (r#"forbid(principal, action, resource == MCP::"files");"#, 39, "resource in"),
        (r#"forbid(principal, action == Action::"call_tool", resource == Prompt::"p");"#, 62, "get_prompt"),
        (r#"permit(principal, action, resource) when { principal.role == "x" };"#, 54, "claim_role"),
        ("forbid(principal, action, resource) when { context.amount > 5 };", 52, "arg_amount"),
    ] {
        check(&case(text), &[(Warning, 1, column, help)]);
    }
}

#[test]
fn sound_policies_get_no_warning() {
    check(
        &case(r#"permit(principal, action == Action::"list_tools", resource == FeatureType::"tool");"#),
        &[],
    );
    let entities = json!([{"uid": "Tool::x", "attrs": {"owner": "ann"}, "parents": ["Kind::safe"]}]);
    check(
        &permit_when(r#"resource in Kind::"safe" && resource.owner == principal.claim_sub"#)
            .entities(&entities),
        &[],
    );
}

#[test]
fn faulty_entities_are_an_error() {
    check(&case("").entities(&json!([{"uid": 5}])), &[(Error, 1, 1, "the entities are not valid")]);
}
