//! Generates JSON as text, with the spellings that a parse and print would lose.

use proptest::prelude::*;

pub(crate) fn value(space: &'static str) -> BoxedStrategy<String> {
    let leaf = prop_oneof![
        "true|false|null",
        r"-?(0|[1-9][0-9]{0,24})(\.[0-9]{1,22})?([eE][+-]?[0-9]{1,2})?",
        r#""([a-zA-Z {}\[\],:é☃😀\u{2028}]|\\["\\/bfnrt]|\\u00[0-9a-fA-F]{2}|\\ud83d\\ude00){0,40}""#,
    ];
    leaf.prop_recursive(4, 32, 5, move |inner| {
        let items = prop::collection::vec((space, inner.clone(), space), 0..5);
        let array = items.prop_map(|items| {
            format!(
                "[{}]",
                items.into_iter().map(|(a, item, b)| a + &item + &b).collect::<Vec<_>>().join(",")
            )
        });
        prop_oneof![array, object_of(inner, space)]
    })
    .boxed()
}

pub(crate) fn object(space: &'static str) -> BoxedStrategy<String> {
    object_of(value(space), space)
}

fn object_of(values: BoxedStrategy<String>, space: &'static str) -> BoxedStrategy<String> {
    let key = r#"id|name|_meta|[a-zA-Z]{0,3}|\\u00e9|\\"|☃"#;
    let members = prop::collection::btree_map(key, (space, values, space), 0..12);
    let members = members.prop_map(|members| {
        members
            .into_iter()
            .map(|(key, (a, value, b))| format!("{a}\"{key}\"{b}:{a}{value}{b}"))
            .collect::<Vec<_>>()
    });
    members.prop_shuffle().prop_map(|members| format!("{{{}}}", members.join(","))).boxed()
}
