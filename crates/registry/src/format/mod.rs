//! Every format becomes today's server.json, in which what is unknown stays as it is.

mod catalog;
mod entry;
mod extension;
mod legacy;
mod older;
mod rules;
mod salvage;
mod version;

use serde_json::Value;

pub use self::catalog::Catalog;
pub use self::entry::{Entry, Kind};
pub(crate) use self::entry::{Status, instant, now, timestamp};
pub(crate) use self::extension::extension_of;
pub use self::rules::{Fault, Weight};
pub(crate) use self::salvage::salvage;
pub use self::version::latest_of;

pub(crate) const OFFICIAL: &str = "io.modelcontextprotocol.registry/official";
const PROVIDED: &str = "io.modelcontextprotocol.registry/publisher-provided";
const SERVER_SCHEMA: &str = "https://static.modelcontextprotocol.io/schemas/2025-12-11/server.schema.json";

/// Nothing, unless it is text that is not empty.
pub(crate) fn text(value: &Value) -> Option<&str> {
    value.as_str().filter(|text| !text.is_empty())
}

/// None, unless it is a list.
pub(crate) fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn items_mut<'a>(holder: &'a mut Value, key: &str) -> impl Iterator<Item = &'a mut Value> + use<'a> {
    holder.get_mut(key).and_then(Value::as_array_mut).into_iter().flatten()
}
