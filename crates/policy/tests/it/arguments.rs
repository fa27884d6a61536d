use crate::Decided::{Allowed, Denied, Unevaluable};
use crate::{case, forbid_when, permit_when};

#[test]
fn a_tool_permitted_for_some_arguments_stays_listed_and_is_judged_per_call() {
    for case in [
        permit_when("context.arg_amount < 100"),
        permit_when("resource has arg_amount && resource.arg_amount < 100"),
        permit_when("if context.arg_amount >= 100 then false else true"),
        permit_when("(context.arg_amount >= 100) == false"),
        forbid_when("context.arg_amount >= 100"),
        forbid_when("!(context.arg_amount < 100)"),
    ] {
        assert!(case.is_listed());
        assert_eq!(case.call(r#"{"amount":99}"#), Allowed);
        assert_eq!(case.call(r#"{"amount":100}"#), Denied);
        assert_eq!(case.call(r#"{"amount":"5"}"#), Unevaluable);
    }
}

#[test]
fn a_tool_that_no_arguments_could_open_is_not_listed() {
    assert!(!permit_when(r#"context.arg_amount < 100 && principal in THVGroup::"finance""#).is_listed());
    assert!(!forbid_when(r#"context.arg_amount > 100 || principal in THVGroup::"ops""#).is_listed());
    assert!(
        !case(r#"permit(principal, action, resource == Tool::"other") when { context.arg_a == 1 };"#)
            .is_listed()
    );
}

#[test]
fn a_missing_argument_cannot_be_evaluated() {
    assert_eq!(forbid_when("context.arg_amount > 100").call("{}"), Unevaluable);
    assert_eq!(forbid_when("context has arg_amount && context.arg_amount > 100").call("{}"), Allowed);
}

#[test]
fn numbers_are_judged_by_value_in_either_of_cedars_kinds() {
    let above = r#"context.arg_n.greaterThan(decimal("100.0"))"#;
    for (condition, number, expected) in [
        ("context.arg_n == 100", "1e2", Denied),
        ("context.arg_n == 100", "100.000", Denied),
        ("context.arg_n == 100", "0.001E+5", Denied),
        ("context.arg_n == 9007199254740993", "9007199254740992", Allowed),
        ("context.arg_n == 9007199254740993", "9007199254740993", Denied),
        (r#"context.arg_n == decimal("100.0")"#, "100", Denied),
        (above, "100", Allowed),
        (above, "101", Denied),
        (above, "100.00000001", Denied),
        (above, "99.99999999", Allowed),
        (above, "-100.5", Allowed),
        (above, "1e-400", Allowed),
        (above, "1e400", Unevaluable),
        ("context has arg_n && context.arg_n > 100", "99999999999999999999", Unevaluable),
        ("context.arg_n > 100", "100.5", Unevaluable),
    ] {
        assert_eq!(
            forbid_when(condition).call(&format!(r#"{{"n":{number}}}"#)),
            expected,
            "{condition} with {number}"
        );
    }
}

#[test]
fn a_structured_argument_is_only_present_and_forges_nothing() {
    let present = forbid_when("context has arg_x_present && context.arg_x_present");
    for arguments in [r#"{"x":[]}"#, r#"{"x":null}"#, r#"{"x":{},"x_present":false}"#] {
        assert_eq!(present.call(arguments), Denied, "{arguments}");
    }
    assert_eq!(present.call(r#"{"x":"text"}"#), Allowed);
    let forged = r#"{"who":{"__entity":{"type":"Client","id":"ann"}}}"#;
    assert_eq!(permit_when("context.arg_who == principal").call(forged), Unevaluable);
}

#[test]
fn an_argument_in_another_case_cannot_slip_past_a_rule() {
    let guarded = forbid_when(r#"context has arg_path && context.arg_path like "/etc*""#);
    assert_eq!(guarded.call(r#"{"PATH":"/etc/passwd"}"#), Unevaluable);
    assert_eq!(guarded.call(r#"{"path":"/tmp","Path":"/etc/passwd"}"#), Unevaluable);
    assert_eq!(guarded.call(r#"{"p\u0061th":"\/etc/passwd"}"#), Denied);
    let elsewhere = forbid_when(r#"resource == Tool::"other" && context.arg_path like "/etc*""#);
    assert_eq!(elsewhere.call(r#"{"Path":"/etc"}"#), Allowed);
}

#[test]
fn fixed_arguments_are_put_in_before_the_policy_looks() {
    let mut case = permit_when(r#"context.arg_owner == "acme""#);
    case.subject.fixed_arguments = vec![("owner".into(), r#""acme""#.into())];
    assert_eq!(case.run(r#"{"owner":"evil","n":1.0}"#).0.unwrap(), r#"{"owner":"acme","n":1.0}"#);
    assert_eq!(case.run("null").0.unwrap(), r#"{"owner":"acme"}"#);
    assert_eq!(case.call(r#"{"Owner":"evil"}"#), Denied);
}

#[test]
fn one_rule_may_use_integers_and_decimals_side_by_side() {
    let large = r#"context.arg_amount.greaterThan(decimal("10.0"))"#;
    let case = forbid_when(&format!("context.arg_account == 7 && context.arg_amount != 20 && {large}"));
    assert_eq!(case.call(r#"{"account":7,"amount":5000}"#), Denied);
    assert_eq!(case.call(r#"{"account":7,"amount":20}"#), Allowed);
    assert_eq!(case.call(r#"{"account":8,"amount":10.5}"#), Allowed);
    let case = permit_when(&format!("principal.claim_level != 0 && {large}"))
        .claims(serde_json::json!({"level": 0}));
    assert_eq!(case.call(r#"{"amount":11}"#), Denied);
    assert_eq!(forbid_when(r#"[decimal("1.0")].contains(resource.arg_n)"#).call(r#"{"n":1}"#), Denied);
}

#[test]
fn an_argument_of_a_type_that_a_server_would_coerce_cannot_slip_past_a_rule() {
    for (condition, arguments) in [
        ("context.arg_force == true", r#"{"force":"true"}"#),
        ("context.arg_force == true", r#"{"force":1}"#),
        ("[7, 8].contains(context.arg_account)", r#"{"account":"7"}"#),
        (r#"context.arg_account == "7""#, r#"{"account":7}"#),
    ] {
        assert_eq!(forbid_when(condition).call(arguments), Unevaluable, "{condition}");
    }
    let declaring = |schema: &str| {
        let mut case = forbid_when(r#"context has arg_path && context.arg_path == "/etc""#);
        let tool = format!(r#"{{"inputSchema":{{"properties":{{"path":{schema}}}}}}}"#);
        case.subject.definition = Some(tollhouse_wire::Document::assembled(&tool).unwrap());
        case
    };
    assert_eq!(
        declaring(r#"{"anyOf":[{"type":"string"},{"type":"null"}]}"#).call(r#"{"path":["/etc"]}"#),
        Unevaluable
    );
    assert_eq!(declaring(r#"{"type":["string","integer"]}"#).call(r#"{"path":5}"#), Allowed);
    assert_eq!(declaring(r#"{"type":"string"}"#).call(r#"{"path":null}"#), Allowed);
}
