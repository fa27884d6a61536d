//! What publishers say of a server beyond server.json.

use serde_json::Value;

use super::{PROVIDED, items, text};

const KEYS: [&str; 10] = [
    "status",
    "tier",
    "tools",
    "tags",
    "permissions",
    "args",
    "metadata",
    "custom_metadata",
    "oauth_config",
    "provenance",
];

/// ToolHive's block about `subject`, which is an image or a URL. Without one, any of its blocks, or else Docker's.
pub(crate) fn extension_of<'a>(server: &'a Value, subject: Option<&str>) -> &'a Value {
    let is_meant = |(key, _): &(&String, &Value)| Some(key.as_str()) == subject;
    blocks(server)
        .find(is_meant)
        .or_else(|| blocks(server).next())
        .map_or(&server["_meta"][PROVIDED], |(_, block)| block)
}

/// Those of every publisher.
pub(super) fn tags_of(server: &Value) -> Vec<String> {
    let provided = &server["_meta"][PROVIDED];
    let lists = blocks(server).map(|(_, block)| block).chain([provided]).map(|block| items(&block["tags"]));
    let mut tags: Vec<String> = Vec::new();
    for tag in lists.flatten().chain([&provided["category"]]).filter_map(text).take(256) {
        if !tags.iter().any(|known| known == tag) {
            tags.push(tag.to_owned());
        }
    }
    tags
}

fn blocks(server: &Value) -> impl Iterator<Item = (&String, &Value)> {
    let publishers = server["_meta"][PROVIDED].as_object().into_iter().flatten();
    publishers
        .flat_map(|(_, blocks)| blocks.as_object().into_iter().flatten())
        .filter(|(_, block)| KEYS.iter().any(|key| block.get(key).is_some()))
}
