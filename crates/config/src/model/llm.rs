use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use url::Url;

use super::Secret;
use super::units::{duration, size};
use super::values::File;

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["providers"]))]
pub struct Llm {
    /// Where models are, by name. Each is served at `/llm/NAME`.
    pub providers: IndexMap<String, LlmProvider>,
    /// The models that apply message policies.
    pub judge: Option<Judging>,
    /// What becomes of a model's tool calls that violate a policy.
    pub on_violation: OnViolation,
    /// What may pass while a policy applies, though no judge can see it.
    pub allow_unchecked: Vec<Unchecked>,
}

#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct LlmProvider {
    /// How it takes its key, and how a judge speaks to it.
    pub api: LlmApi,
    /// The base URL, as its maker's SDK takes it.
    #[schemars(extend("format" = "http-url"))]
    pub url: Url,
    /// Its API key.
    #[serde(default)]
    #[schemars(extend("format" = "token"))]
    pub key: Option<Secret>,
    /// Headers sent with every request.
    #[serde(default)]
    pub headers: IndexMap<String, Secret>,
    /// Further certificate authorities to trust, as PEM.
    #[serde(default)]
    #[schemars(with = "Option<File>")]
    pub ca_file: Option<PathBuf>,
    /// How long it may be silent, before its reply or within it.
    #[serde(default = "ten_minutes", with = "duration")]
    #[schemars(schema_with = "duration::schema")]
    pub timeout: Duration,
    /// Whether callers may use it, or only the judge.
    #[serde(default = "yes")]
    pub proxy: bool,
    /// Whether a streamed chat completion is asked for its usage if the caller has not done so.
    #[serde(default)]
    pub count_streams: bool,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["screen"]))]
pub struct Judging {
    /// A fast model that sees everything, as `PROVIDER/MODEL`.
    pub screen: String,
    /// The model that decides what the first does not pass. Unset: the same.
    pub review: Option<String>,
    /// How long each of the two may take.
    #[serde(with = "duration")]
    #[schemars(schema_with = "duration::schema")]
    pub timeout: Duration,
    /// How long a verdict holds for the same input from the same user.
    #[serde(with = "duration")]
    #[schemars(schema_with = "duration::schema")]
    pub cache: Duration,
    /// The most text that the models are shown. A longer message is refused.
    #[serde(with = "size")]
    #[schemars(schema_with = "size::schema", extend("minimum" = 256, "maximum" = 16 << 20))]
    pub max_input: usize,
    /// The most tokens of a verdict. Unset: the provider's own bound, or 1024 for `anthropic`.
    #[schemars(range(min = 1))]
    pub max_tokens: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum LlmApi {
    /// OpenAI, and all that are compatible with it.
    Openai,
    /// Anthropic.
    Anthropic,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum OnViolation {
    /// The explanation takes their place, as text.
    #[default]
    Remove,
    /// They stay, with Obot's marker. An agent that ignores it will run them.
    Mark,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Unchecked {
    /// Images, sound, files and stored prompts in a user's message.
    Attachments,
    /// Tools that the provider runs itself, such as its web search or a remote MCP server.
    HostedTools,
}

fn ten_minutes() -> Duration {
    Duration::from_mins(10)
}

fn yes() -> bool {
    true
}

impl Default for Judging {
    fn default() -> Self {
        Self {
            screen: String::new(),
            review: None,
            timeout: Duration::from_secs(30),
            cache: Duration::from_mins(1),
            max_input: 64 << 10,
            max_tokens: None,
        }
    }
}

impl super::Config {
    pub fn judging(&self) -> Option<&Judging> {
        self.llm.as_ref()?.judge.as_ref()
    }

    pub fn has_llm_proxy(&self) -> bool {
        self.llm.iter().flat_map(|llm| llm.providers.values()).any(|provider| provider.proxy)
    }
}

/// The URL's path or query may hold a key.
impl fmt::Debug for LlmProvider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LlmProvider")
            .field("url", &self.url.origin().ascii_serialization())
            .finish_non_exhaustive()
    }
}
