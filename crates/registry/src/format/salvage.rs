//! JSON in which one entry cannot be read, for being nested too deeply or holding half a character.

use indexmap::IndexMap;
use serde_json::value::RawValue;
use serde_json::{Value, json};

type Members<'a> = IndexMap<String, &'a RawValue>;

/// Of such an entry only the name is kept, so it is skipped like any other bad one.
pub(crate) fn salvage(bytes: &[u8]) -> Option<Value> {
    serde_json::from_slice(bytes).ok().or_else(|| holder(serde_json::from_slice(bytes).ok()?, 0))
}

fn holder(raw: &RawValue, depth: usize) -> Option<Value> {
    if let Ok(items) = serde_json::from_str::<Vec<&RawValue>>(raw.get()) {
        return Some(
            items
                .into_iter()
                .map(|item| whole(item).unwrap_or_else(|| json!({"name": name_of(item, true)})))
                .collect(),
        );
    }
    let members = serde_json::from_str::<Members>(raw.get()).ok().filter(|_| depth < 2)?;
    let member = |(key, raw): (String, &RawValue)| {
        let holds_entries = ["data", "servers", "skills", "plugins"].contains(&&*key);
        Some((key, whole(raw).or_else(|| holder(raw, depth + 1).filter(|_| holds_entries))?))
    };
    members.into_iter().map(member).collect::<Option<_>>().map(Value::Object)
}

fn whole(raw: &RawValue) -> Option<Value> {
    serde_json::from_str(raw.get()).ok()
}

fn name_of(item: &RawValue, may_be_wrapped: bool) -> Option<Value> {
    let members: Members = serde_json::from_str(item.get()).ok()?;
    members
        .get("name")
        .map_or_else(|| name_of(members.get("server").filter(|_| may_be_wrapped)?, false), |name| whole(name))
}
