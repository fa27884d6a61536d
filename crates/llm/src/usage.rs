//! The tokens that a provider says it has counted.

use std::sync::Arc;

use tollhouse_wire::{Json, Object};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Usage {
    pub input: u64,
    pub output: u64,
}

/// What one call of the judge took.
#[derive(Debug, Clone)]
pub struct Spent {
    pub provider: Arc<str>,
    pub model: Arc<str>,
    pub usage: Usage,
}

impl Usage {
    /// `body` is a reply or one of its events, of any shape. Each count is a total so far.
    pub fn take_from(&mut self, body: &Object) {
        let within = |key| body.object(key)?.object("usage");
        let Some(usage) = body.object("usage").or_else(|| within("response")).or_else(|| within("message"))
        else {
            return;
        };
        let sum = |keys: &[&str]| {
            keys.iter()
                .filter_map(|key| u64::try_from(usage.get(key)?.as_i64()?).ok())
                .fold(0, u64::saturating_add)
        };
        let input = sum(&["input_tokens", "cache_creation_input_tokens", "cache_read_input_tokens"]);
        self.input = self.input.max(input).max(sum(&["prompt_tokens"]));
        self.output = self.output.max(sum(&["output_tokens"])).max(sum(&["completion_tokens"]));
    }
}

/// A request for a streamed chat completion that also asks for its usage. Nothing, if it needs no change.
pub fn asking_for_usage(request: &Object) -> Option<String> {
    let is_set = |holder: &Object, key| holder.get(key).and_then(Json::as_bool) == Some(true);
    let options = request.object("stream_options").unwrap_or_else(Object::empty);
    (is_set(request, "stream") && !is_set(&options, "include_usage")).then(|| {
        request
            .clone()
            .edit()
            .set("stream_options", options.edit().set("include_usage", "true").finish())
            .finish()
    })
}
