use serde_json::json;
use tollhouse_policy::{Feature, Subject};

use crate::Decided::{Allowed, Denied};
use crate::{Case, case, forbid_when, permit_when};

fn prefixed(case: Case) -> Case {
    let mut subject = Subject::new(Feature::Tool, "files_write_file", "files");
    subject.own_name = "write_file".into();
    subject.other_names = vec!["write_file".into()];
    case.subject(subject)
}

#[test]
fn whatever_denies_a_tool_by_its_own_name_denies_it_renamed() {
    for case in [
        case(
            r#"permit(principal, action, resource); forbid(principal, action, resource == Tool::"write_file");"#,
        ),
        forbid_when(r#"resource in [Tool::"a", Tool::"write_file"]"#),
        forbid_when(r#"resource.name like "write_*""#),
        forbid_when(r#"["write_file"].contains(resource.name)"#),
        permit_when(r#"resource != Tool::"write_file""#),
        permit_when(r#"resource.name like "*_file" && !(resource.name like "write*")"#),
        permit_when(r#"if resource.name == "write_file" then false else true"#),
        case(r#"permit(principal, action, resource) unless { resource.name == "write_file" };"#),
        forbid_when(r#"resource in Kind::"risky""#)
            .entities(&json!([{"uid": "Tool::write_file", "parents": ["Kind::risky"]}])),
        forbid_when("resource has safe && !resource.safe")
            .entities(&json!([{"uid": "Tool::write_file", "attrs": {"safe": false}}])),
    ] {
        let text = case.policy.sources[0].text().to_owned();
        let case = case.subject(Subject::new(Feature::Tool, "write_file", "files"));
        assert_eq!(case.decide(), Denied, "{text}");
        assert_eq!(prefixed(case).decide(), Denied, "{text}");
    }
}

#[test]
fn a_rule_about_arguments_follows_its_tool() {
    let case = prefixed(forbid_when(r#"resource == Tool::"write_file" && context.arg_path like "/etc*""#));
    assert!(case.is_listed());
    assert_eq!(case.call(r#"{"path":"/etc/x"}"#), Denied);
    assert_eq!(case.call(r#"{"path":"/tmp/x"}"#), Allowed);
}

#[test]
fn a_permit_for_an_own_name_opens_no_other_servers_tool() {
    assert_eq!(
        prefixed(case(r#"permit(principal, action, resource == Tool::"write_file");"#)).decide(),
        Denied
    );
}

#[test]
fn rules_written_for_the_exposed_name_mean_what_they_say() {
    for case in [
        case(r#"permit(principal, action, resource == Tool::"files_write_file");"#),
        forbid_when(r#"resource != Tool::"files_write_file""#),
        forbid_when(r#"!(resource.name like "files_*")"#),
        permit_when(r#"resource.own_name == "write_file" && resource.name == "files_write_file""#),
        forbid_when("resource.level > 3")
            .entities(&json!([{"uid": "Tool::files_write_file", "attrs": {"level": 1}}])),
    ] {
        let text = case.policy.sources[0].text().to_owned();
        assert_eq!(prefixed(case).decide(), Allowed, "{text}");
    }
}

#[test]
fn a_forbid_on_the_prefixed_name_holds_when_the_prefix_goes_away() {
    let alone = |case: Case| {
        let mut subject = Subject::new(Feature::Tool, "delete", "admin");
        subject.possible_names = vec!["admin_delete".into()];
        case.subject(subject).decide()
    };
    assert_eq!(alone(forbid_when(r#"resource == Tool::"admin_delete""#)), Denied);
    assert_eq!(alone(forbid_when(r#"resource.name like "admin_*""#)), Allowed);
}
