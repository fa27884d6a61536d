//! Cedar text and entities, and the places that their faults map to.

use tollhouse_config::{Policy, Snippet};

use crate::support::{check, file, yaml};

#[test]
fn an_empty_policy_is_still_a_policy() {
    assert_eq!(yaml("servers: {}\npolicy: {}").config().policy, Some(Policy::default()));
}

#[test]
fn sources_are_the_inline_texts_then_the_files() {
    let case = yaml("servers: {}\npolicy:\n  files: team.cedar\n  cedar: [one, two]")
        .beside("team.cedar", "\u{feff}a\r\nb ${X}");
    let sources = case.config().policy.unwrap().sources;
    assert_eq!(sources.iter().map(Snippet::text).collect::<Vec<_>>(), ["one", "two", "a\nb ${X}"]);
    assert_eq!([sources[1].place(0), sources[2].place(2)], ["t.yaml:4", "team.cedar:2"]);
    case.assert_round_trip();
}

#[test]
fn faults_map_through_every_way_of_writing_text() {
    let cedar =
        |text: &str| yaml(&format!("servers: {{}}\npolicy:\n  cedar: {text}")).var("V", "a long value");
    check(
        &cedar("| # oops\n\n    // é\n    permit(\n      oops);\n  mode: enforce"),
        &["error t.yaml:7:7 | oops"],
    );
    check(&cedar("|\n    | a\n    oops"), &["error t.yaml:5:5 | oops"]);
    check(&cedar(">-\n    permit\n    a oops\n# end"), &["error t.yaml:5:7 | oops"]);
    check(&cedar("permit\n    oops"), &["error t.yaml:4:5 | oops"]);
    check(&cedar("'it''s oops' # note"), &["error t.yaml:3:17 | oops"]);
    check(&cedar(r#""\"a\"\n\x41 oops""#), &["error t.yaml:3:23 | oops"]);
    check(&cedar("${V} $${ oops"), &["error t.yaml:3:19 | unexpected `oops`"]);
    check(
        &file("t.json", r#"{"servers": {}, "policy": {"cedar": "\ud83e\udd80\t\\ oops"}}"#),
        &["error t.json:1:55 | oops"],
    );
    check(&file("t.toml", "[servers]\n[policy]\ncedar = '''\na\\n\n oops'''"), &["error t.toml:5:2 | oops"]);
    check(
        &yaml("servers: {}\npolicy: {files: [p.cedar]}").beside("p.cedar", "a\r\né oops"),
        &["error p.cedar:2:3 | oops"],
    );
}

#[test]
fn every_policy_is_checked_despite_other_faults() {
    check(
        &yaml(
            "servers: 1\npolicy: {cedar: oops, denial_status: 500}\ngateways: {g: {policy: {cedar: oops}}}",
        ),
        &[
            "error t.yaml:1:10",
            "error t.yaml:2:17 | oops",
            "error t.yaml:2:38 | 400 to 499",
            "error t.yaml:3:32 | oops",
        ],
    );
}

#[test]
fn entities_become_plain_json() {
    for entities in [r#"entities: '[{"a":1}]'"#, "entities: [{a: 1}]", "entities_file: e.json"] {
        let case = yaml(&format!("servers: {{}}\npolicy: {{{entities}}}"))
            .beside("e.json", "[{\"a\": 1}, // one\n]");
        assert_eq!(case.config().policy.unwrap().entities.unwrap().text(), r#"[{"a":1}]"#);
        case.assert_round_trip();
    }
}

#[test]
fn ambiguous_entities_are_refused() {
    let policy = |keys: &str| yaml(&format!("servers: {{}}\npolicy: {{{keys}}}")).beside("e.json", "[]");
    check(&policy(r#"entities: '[{"a":1,"a":2}]'"#), &["error t.yaml:2:29 | duplicate key `a`"]);
    check(&policy("entities: {a: 1}"), &["error t.yaml:2:20 | must be a list"]);
    check(&policy("entities: [], entities_file: e.json"), &["error t.yaml:2:24 | both"]);
}
