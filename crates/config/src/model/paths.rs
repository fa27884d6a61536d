use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Paths {
    /// A further path for what `/mcp` serves.
    #[schemars(extend("format" = "url-path"))]
    pub mcp: Option<String>,
    /// A further path for what `/sse` serves.
    #[schemars(extend("format" = "url-path"))]
    pub sse: Option<String>,
    /// What a proxy in front strips from paths. SSE clients are told to post below it. Default: the path of `public_url`.
    #[schemars(extend("format" = "url-path"))]
    pub prefix: Option<String>,
    /// Whether a request's `X-Forwarded-Prefix` stands in for an unset `prefix`.
    pub trust_forwarded_prefix: bool,
}

impl Paths {
    /// Whether `text` stays a path wherever it is put, and so cannot name another host.
    pub fn is_plain(text: &str) -> bool {
        text.starts_with('/')
            && !text.starts_with("//")
            && text.chars().all(|c| c.is_ascii_graphic() && !"?#\\".contains(c))
    }
}
