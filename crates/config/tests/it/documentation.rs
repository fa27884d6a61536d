//! docs/configuration.md stays true.

use serde_json::Value;

use crate::support::{check, file, repository};

fn page() -> String {
    std::fs::read_to_string(repository().join("docs/configuration.md")).unwrap()
}

#[test]
fn every_example_loads_without_a_warning() {
    let page = page();
    let blocks = page.split("```").skip(1).step_by(2).filter_map(|block| block.split_once('\n'));
    let examples: Vec<_> =
        blocks.filter(|(language, _)| ["yaml", "json", "toml"].contains(&language.trim())).collect();
    assert!(!examples.is_empty());
    for (language, text) in examples {
        let case = file(&format!("example.{}", language.trim()), text)
            .var("TICKETS_TOKEN", "t")
            .var("ANN_TOKEN", "a");
        check(&case, &[]);
        case.assert_round_trip();
    }
}

#[test]
fn every_key_of_every_section_is_mentioned() {
    let linked = [
        "audit",
        "telemetry",
        "hooks",
        "guards",
        "rules",
        "identity",
        "auth-server",
        "credentials",
        "policy",
        "isolation",
        "scaling",
        "registry-server",
        "message-policies",
        "llm-proxy",
    ]
    .map(|name| std::fs::read_to_string(repository().join(format!("docs/{name}.md"))).unwrap());
    let (page, schema) = (page() + &linked.concat(), tollhouse_config::schema());
    let keys = |section: &Value| section["properties"].as_object().cloned().unwrap_or_default();
    for (name, section) in keys(&schema).into_iter().filter(|(name, _)| name != "$schema") {
        let members = [&section, &section["additionalProperties"], &section["items"]].map(keys);
        for key in members.iter().flat_map(serde_json::Map::keys).chain([&name]) {
            assert!(
                [format!("`{key}`"), format!("`{name}.{key}`")].iter().any(|mention| page.contains(mention)),
                "`{key}` of `{name}` is not documented"
            );
        }
    }
}
