use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};
use tollhouse_config::{HostRule, Hosts, Mount, Package};

use crate::support::file;

#[rustfmt::skip]
const PIECES: &[&str] = &[
    "servers", "mcpServers", "mcp_servers", "policy", "cedar", "entities", "command", "url", "groupRef", "a", "oops",
    ": ", ":", " = ", "\n", "\n  ", "\t", " ", "{", "}", "[", "]", ",", "- ", "? ", "\"", "'", "\\", "\\u", "|", ">", "#",
    "//", "/*", "&x ", "*x", "<<", "!t ", "---", "${", "$", "1", "é", "🦀", "\u{301}", "\u{1b}", "\r",
];

#[rustfmt::skip]
const KEYS: &[&str] = &[
    "servers", "mcpServers", "mcp_servers", "a", "command", "url", "args", "env", "headers", "type", "tools", "allow",
    "override", "arguments", "policy", "cedar", "entities", "auth", "tokens", "naming", "order", "gateways", "limits",
    "backends", "aggregation", "incomingAuth", "authz", "outgoingAuth", "default", "name", "enabled", "env_vars",
];

fn text() -> impl Strategy<Value = String> {
    prop_oneof![
        vec(select(PIECES), 0..6).prop_map(|pieces| pieces.concat()),
        "[^\0]{0,6}",
        "[0-9.ex_+-]{1,4}"
    ]
}

fn value(key: BoxedStrategy<String>) -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        any::<f64>().prop_map(Value::from),
        text().prop_map(Value::from),
    ];
    leaf.prop_recursive(4, 24, 4, move |inner| {
        prop_oneof![
            1 => vec(inner.clone(), 0..3).prop_map(Value::from),
            3 => btree_map(key.clone(), inner, 0..4).prop_map(|map| map.into_iter().collect()),
        ]
    })
}

/// Loads and converts anything, and requires a refusal to give a reason.
fn assert_verdict(name: &str, content: &[u8]) {
    let case = file(name, content);
    for report in [case.load().err(), case.convert(name).err()].into_iter().flatten() {
        assert!(report.errors() > 0 && report.render(false).contains("error"));
        assert!(
            !report.to_string().contains("a value here is out of range"),
            "checking let this through: {report}"
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_bytes_get_a_verdict(bytes in vec(any::<u8>(), 0..60)) {
        assert_verdict("t", &bytes);
    }

    #[test]
    fn a_host_has_one_spelling(text in r"(\[|::|ffff:|0x7f|127|1|0|\.|\.|a|B|é|%41|-|\]|/|@| ){1,8}", port in 1_u16..) {
        let own = match Hosts::exactly(&text) {
            Some(Hosts::Name(name)) => name,
            Some(Hosts::Address(address)) => address.to_string(),
            _ => return Ok(()),
        };
        prop_assert!(own.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || "-_.:".contains(c)));
        prop_assert_eq!(Hosts::exactly(&own), Hosts::exactly(&text));
        let rule = if own.contains(':') { format!("[{own}]:{port}") } else { format!("{own}:{port}") };
        prop_assert_eq!(HostRule::try_from(rule).ok().map(|rule| rule.hosts), Hosts::exactly(&text));
    }

    #[test]
    fn a_mount_s_place_is_clean_and_never_the_root(text in r"(volume://|/|a):?(/|/|\.|\.\.|a|:|é){0,8}") {
        if let Ok(Mount { target: Some(place), .. }) = Mount::try_from(text) {
            prop_assert!(place.is_absolute() && place.parent().is_some() && !place.iter().any(|part| part == ".."));
        }
    }

    #[test]
    fn a_package_is_never_an_option_and_always_gives_a_name(text in r"(npx|uvx|go)://(-|@|/|\.|a|é|=| |\[|latest){0,8}") {
        if let Some(package) = Package::parse(&text) {
            prop_assert!(!package.requirement().starts_with('-') && package.spec.starts_with(package.name()));
            let slug = package.slug();
            prop_assert!(!slug.is_empty() && slug.chars().all(|c| c.is_ascii_alphanumeric() || c == '-'));
        }
    }

    #[test]
    fn any_text_gets_a_verdict(pieces in vec(select(PIECES), 0..150)) {
        for name in ["t.yaml", "t.json", "t.toml"] {
            assert_verdict(name, pieces.concat().as_bytes());
        }
    }

    #[test]
    fn any_tree_gets_a_verdict(root in btree_map(select(KEYS), value(select(KEYS).prop_map(str::to_owned).boxed()), 0..4)) {
        for name in ["t.yaml", "t.json"] {
            assert_verdict(name, json!(root).to_string().as_bytes());
        }
    }

    #[test]
    fn a_converted_file_loads_to_the_same(args in vec(text(), 0..4), name in text(), mut fixed in value(text().boxed())) {
        let escaped: Vec<_> = args.iter().map(|arg| arg.replace("${", "$${")).collect();
        if fixed.to_string().contains("${") {
            fixed = Value::Null;
        }
        let tools = json!({"override": {name.clone(): {"arguments": {"x": fixed}}}});
        let case = file("t.json", json!({"mcpServers": {"a": {"command": "run", "args": escaped, "tools": tools}}}).to_string());
        let server = &case.config().servers["a"];
        prop_assert_eq!(&server.args, &args);
        prop_assert_eq!(&server.tools.overrides[&name].arguments["x"], &fixed.to_string());
        case.assert_round_trip();
    }
}
