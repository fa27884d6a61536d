use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Naming {
    /// What happens when several servers offer one name.
    pub strategy: Strategy,
    /// The prefix. `{server}` stands for the server's name.
    pub format: String,
    /// Servers from best to worst, for the `priority` strategy.
    pub order: Vec<String>,
    /// The longest name that prefixing may produce.
    #[schemars(range(min = 16))]
    pub max_length: usize,
}

impl Default for Naming {
    fn default() -> Self {
        Self { strategy: Strategy::Prefix, format: "{server}_".to_owned(), order: Vec::new(), max_length: 48 }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Strategy {
    /// Every name gets its server's prefix.
    #[default]
    Prefix,
    /// Names stay, and the best server in `order` wins a clash.
    Priority,
    /// Names stay, and overrides must settle every clash.
    Manual,
}
