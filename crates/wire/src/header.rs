//! The HTTP headers of MCP, and how a value that is not plain ASCII travels in one.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

pub const SESSION_ID: &str = "mcp-session-id";
pub const PROTOCOL_VERSION: &str = "mcp-protocol-version";
pub const METHOD: &str = "mcp-method";
pub const NAME: &str = "mcp-name";

const OPEN: &str = "=?base64?";
const CLOSE: &str = "?=";

pub fn encode(value: &str) -> Cow<'_, str> {
    let is_plain = value.bytes().all(|byte| (0x20..0x7F).contains(&byte))
        && value.trim_ascii() == value
        && !(value.starts_with(OPEN) && value.ends_with(CLOSE));
    if is_plain { value.into() } else { format!("{OPEN}{}{CLOSE}", STANDARD.encode(value)).into() }
}

/// Nothing, if the value is not well formed.
pub fn decode(header: &[u8]) -> Option<Cow<'_, str>> {
    let text = str::from_utf8(header).ok().filter(|text| text.is_ascii())?;
    match text.strip_prefix(OPEN).and_then(|rest| rest.strip_suffix(CLOSE)) {
        Some(encoded) => String::from_utf8(STANDARD.decode(encoded).ok()?).ok().map(Cow::Owned),
        None => Some(text.into()),
    }
}
