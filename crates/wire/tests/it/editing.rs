use proptest::prelude::*;
use serde_json::{Map, Value, json};
use tollhouse_wire::Document;

use crate::{json_text, seeded};

#[test]
fn an_edit_keeps_order_spacing_and_spelling() {
    let document =
        Document::parse(r#"{ "b" : 1.0, "n\u0061me":"x" ,"gone":[], "a":9007199254740993 }"#, 8).unwrap();
    let mut edit = document.json().as_object().unwrap().edit();
    edit.set_string("name", "y\"").remove("gone").supply("b", "2").supply("new", "true");
    assert_eq!(edit.finish(), r#"{ "b" : 1.0, "n\u0061me":"y\"" , "a":9007199254740993 ,"new":true}"#);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn an_edit_changes_what_it_names_and_nothing_else(
        text in json_text::object("[ \n]{0,2}"),
        changes in prop::collection::btree_map("id|name|_meta|a|é", any::<bool>(), 0..4),
    ) {
        let document = Document::parse(&text, 16).unwrap();
        let object = document.json().as_object().unwrap();
        let mut edit = object.clone().edit();
        let mut expected: Map<String, Value> = serde_json::from_str(&text).unwrap();
        for (key, is_set) in &changes {
            if *is_set {
                edit.set(key.as_str(), "[1]");
                expected.insert(key.clone(), json!([1]));
            } else {
                edit.remove(key.as_str());
                expected.shift_remove(key);
            }
        }
        prop_assert_eq!(edit.is_empty(), expected.is_empty());
        let edited = edit.to_document().unwrap();
        let actual: Map<String, Value> = serde_json::from_str(edited.text()).unwrap();
        prop_assert_eq!(actual.into_iter().collect::<Vec<_>>(), expected.into_iter().collect::<Vec<_>>());
        for (key, value) in object.iter().filter(|(key, _)| !changes.contains_key(&**key)) {
            prop_assert_eq!(edited.json().get(&key), Some(value));
        }
    }
}
