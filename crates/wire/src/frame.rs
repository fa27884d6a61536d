//! A message on its way out.

use bytes::Bytes;

use crate::json::quote;
use crate::rpc_error::RpcError;

/// The text of one message, in parts, so that a large shared part is never copied for one caller.
#[derive(Debug, Clone, Default)]
pub struct Frame([Bytes; 3]);

impl From<String> for Frame {
    fn from(text: String) -> Self {
        Self([text.into(), Bytes::new(), Bytes::new()])
    }
}

/// Ids, parameters and results are given as JSON text.
impl Frame {
    pub fn result(id: &str, result: &str) -> Self {
        format!(r#"{{"jsonrpc":"2.0","id":{id},"result":{result}}}"#).into()
    }

    /// A result whose last member is `key`, after the `members` given with their trailing comma.
    pub fn shared_result(id: &str, members: &str, key: &str, value: Bytes) -> Self {
        let head = format!(r#"{{"jsonrpc":"2.0","id":{id},"result":{{{members}"{key}":"#);
        Self([head.into(), value, Bytes::from_static(b"}}")])
    }

    pub fn error(id: &str, error: &RpcError) -> Self {
        format!(r#"{{"jsonrpc":"2.0","id":{id},"error":{}}}"#, error.to_json()).into()
    }

    pub fn request(id: &str, method: &str, params: &str) -> Self {
        let method = quote(method);
        format!(r#"{{"jsonrpc":"2.0","id":{id},"method":{method},"params":{params}}}"#).into()
    }

    pub fn notification(method: &str, params: Option<&str>) -> Self {
        let method = quote(method);
        match params {
            Some(params) => format!(r#"{{"jsonrpc":"2.0","method":{method},"params":{params}}}"#).into(),
            None => format!(r#"{{"jsonrpc":"2.0","method":{method}}}"#).into(),
        }
    }

    pub fn size(&self) -> usize {
        self.0.iter().map(Bytes::len).sum()
    }

    pub fn into_parts(self) -> [Bytes; 3] {
        self.0
    }

    pub fn into_bytes(self) -> Bytes {
        match self.0 {
            [whole, second, third] if second.is_empty() && third.is_empty() => whole,
            parts => parts.concat().into(),
        }
    }

    /// For the stdio transport.
    pub fn to_line(&self) -> Bytes {
        self.on_one_line(b"", b"\n")
    }

    /// For an event stream.
    pub fn to_event(&self) -> Bytes {
        self.on_one_line(b"event: message\ndata: ", b"\n\n")
    }

    /// In valid JSON a line break can only be space between tokens, so a blank means the same. Left in, it
    /// would let part of one message be read as another.
    fn on_one_line(&self, before: &[u8], after: &[u8]) -> Bytes {
        let mut line = Vec::with_capacity(before.len() + self.size() + after.len());
        line.extend_from_slice(before);
        for part in &self.0 {
            let start = line.len();
            line.extend_from_slice(part);
            for at in memchr::memchr2_iter(b'\r', b'\n', part) {
                line[start + at] = b' ';
            }
        }
        line.extend_from_slice(after);
        line.into()
    }
}
