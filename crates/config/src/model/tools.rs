use std::fmt;

use indexmap::IndexMap;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer};

use super::Glob;
use super::values::JsonText;

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Tools {
    /// Globs on the server's own tool names. Unset: all tools. Empty: none.
    pub allow: Option<Vec<Glob>>,
    /// Globs on the server's own tool names. It wins over `allow`.
    pub deny: Vec<Glob>,
    /// Changes to single tools, by the server's own name for each.
    #[serde(rename = "override")]
    pub overrides: IndexMap<String, ToolOverride>,
}

#[derive(Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ToolOverride {
    /// A new name, to which any prefix is then added.
    #[schemars(length(min = 1))]
    pub name: Option<String>,
    /// A new description.
    pub description: Option<String>,
    /// Annotations that replace the server's own, one by one.
    #[serde(deserialize_with = "values_as_json_text")]
    #[schemars(schema_with = "annotations_schema")]
    pub annotations: IndexMap<String, String>,
    /// Arguments that are always sent with these values, and hidden from callers.
    #[schemars(with = "IndexMap<String, JsonText>", extend("writeOnly" = true))]
    pub arguments: IndexMap<String, String>,
}

/// Leaves out the values of fixed arguments, which may be secrets.
impl fmt::Debug for ToolOverride {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ToolOverride")
            .field("name", &self.name)
            .field("description", &self.description)
            .field("annotations", &self.annotations)
            .field("arguments", &self.arguments.keys())
            .finish()
    }
}

fn values_as_json_text<'de, D: Deserializer<'de>>(from: D) -> Result<IndexMap<String, String>, D::Error> {
    let values = IndexMap::<String, serde_json::Value>::deserialize(from)?;
    Ok(values.into_iter().map(|(name, value)| (name, value.to_string())).collect())
}

fn annotations_schema(_: &mut SchemaGenerator) -> Schema {
    json_schema!({
        "type": "object",
        "properties": {
            "title": {"type": "string"},
            "readOnlyHint": {"type": "boolean"},
            "destructiveHint": {"type": "boolean"},
            "idempotentHint": {"type": "boolean"},
            "openWorldHint": {"type": "boolean"},
        },
        "additionalProperties": false,
    })
}
