use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tollhouse_registry::{Catalog, Plan, Target, Wishes};

use super::*;

#[test]
fn older_spellings_become_today_s_and_unknown_members_stay() {
    let old = json!({
        "id": "7", "name": "a.b/c", "description": "d", "version_detail": {"version": "2", "is_latest": true}, "status": "deprecated",
        "packages": [{"registry_name": "docker", "name": "a/b", "version": "", "own_key": 1, "environment_variables": [{"name": "A", "is_secret": true, "default": 5}]}],
        "remotes": [{"transport_type": "streamable", "url": "https://a.test"}], "_meta": {"x": {"is_secret": null}},
    });
    let entry = Entry::read(Kind::Server, old).0.unwrap();
    assert!(entry.is_deprecated());
    assert_eq!(
        entry.data(),
        json!({
            "id": "7", "name": "a.b/c", "description": "d", "version": "2",
            "packages": [{"registryType": "oci", "identifier": "a/b", "own_key": 1, "environmentVariables": [{"name": "A", "isSecret": true, "default": "5"}], "transport": {"type": "stdio"}}],
            "remotes": [{"type": "streamable-http", "url": "https://a.test"}], "_meta": {"x": {"is_secret": null}},
        })
    );
}

#[test]
fn a_bad_a_repeated_and_a_deleted_entry_are_left_out() {
    let (good, deleted) = (
        entry(json!({})).data(),
        json!({"io.modelcontextprotocol.registry/official": {"status": "deleted"}}),
    );
    let page = json!({"servers": [{"server": good}, {"name": "x"}, good, {"server": entry(json!({"version": "2"})).data(), "_meta": deleted}]});
    let catalog = Catalog::read(page).unwrap();
    assert_eq!((catalog.entries.len(), catalog.skipped().len()), (1, 2));
}

#[test]
fn an_entry_that_json_readers_give_up_on_is_skipped_alone() {
    let nested = |levels| format!("{}{}", "[".repeat(levels), "]".repeat(levels));
    for bad in [r#""\ud83d""#.to_owned(), nested(60), nested(5000)] {
        let file = format!(
            r#"{{"data": {{"servers": [{{"name": "a.b/bad", "version": "1", "x": {bad}}}, {}]}}}}"#,
            entry(json!({})).data()
        );
        let catalog = Catalog::parse("a.json", file.as_bytes()).unwrap();
        assert!(catalog.entries.len() == 1 && catalog.skipped()[0].contains("a.b/bad"));
    }
}

const KEYS: [&str; 30] = [
    "name",
    "version",
    "version_detail",
    "packages",
    "remotes",
    "registryType",
    "identifier",
    "transport",
    "type",
    "url",
    "headers",
    "value",
    "default",
    "variables",
    "x",
    "runtimeArguments",
    "packageArguments",
    "environmentVariables",
    "isSecret",
    "_meta",
    "dev.tollhouse/unfitted",
    "description",
    "servers",
    "data",
    "meta",
    "groups",
    "server",
    "image",
    "registryBaseUrl",
    "valueHint",
];
const TEXTS: [&str; 18] = [
    "",
    "a.b/c",
    "1",
    "oci",
    "npm",
    "pypi",
    "sse",
    "named",
    "positional",
    "-v",
    "-e",
    "-e A",
    "{x}",
    "{{x|volume}}é{",
    "a:/b",
    "https://a.test/{x}",
    "-x\n",
    "é/é:é",
];

fn anything() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![8 => prop::sample::select(&TEXTS[..]).prop_map(Value::from), 1 => any::<bool>().prop_map(Value::from), 1 => Just(Value::Null), 1 => Just(json!(7))];
    leaf.prop_recursive(4, 48, 6, |inner| {
        let member = (prop::sample::select(&KEYS[..]).prop_map(str::to_owned), inner.clone());
        prop_oneof![
            prop::collection::vec(inner, 0..4).prop_map(Value::from),
            prop::collection::vec(member, 0..6)
                .prop_map(|members| Value::Object(members.into_iter().collect()))
        ]
    })
}

fn package() -> impl Strategy<Value = Value> {
    let text = || prop::sample::select(&TEXTS[..]);
    let argument = (text(), text(), text(), anything()).prop_map(|(kind, name, value, x)| json!({"type": kind, "name": name, "value": value, "default": value, "variables": {"x": x}}));
    (prop::sample::select(&["oci", "npm", "pypi", "nuget"][..]), text(), text(), prop::collection::vec(argument, 0..4)).prop_map(|(kind, identifier, version, arguments)| {
        json!({"registryType": kind, "identifier": identifier, "version": version, "runtimeArguments": arguments, "packageArguments": arguments})
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1500, rng_seed: RngSeed::Fixed(9), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn whatever_loads_survives_a_round_trip_and_plans_only_a_plain_name(noise in anything(), package in package()) {
        let mut server = json!({"name": "a.b/c", "version": "1", "packages": [package]});
        server.as_object_mut().unwrap().extend(noise.as_object().cloned().unwrap_or_default());
        for catalog in [noise.clone(), json!([server]), json!({"servers": {"a": noise}})].into_iter().flat_map(Catalog::read) {
            let file = catalog.to_file();
            prop_assert_eq!(&Catalog::read(file.clone()).unwrap().to_file(), &file);
            for plan in catalog.entries.iter().flat_map(|entry| Plan::of(entry, &Wishes::default())) {
                if let Target::Hosted { image, .. } = plan.target {
                    prop_assert!(image.chars().all(|c| c.is_ascii_alphanumeric() || "._-/:@".contains(c)) && !image.starts_with('-') && !image.contains("://-"));
                }
            }
        }
    }
}
