//! The error object of JSON-RPC.

use crate::json::quote;

pub mod code {
    pub const PARSE_ERROR: i64 = -32700;
    pub const INVALID_REQUEST: i64 = -32600;
    pub const METHOD_NOT_FOUND: i64 = -32601;
    pub const INVALID_PARAMS: i64 = -32602;
    pub const INTERNAL_ERROR: i64 = -32603;
    /// Session era only; the stateless era says [`INVALID_PARAMS`].
    pub const RESOURCE_NOT_FOUND: i64 = -32002;
    /// Revision 2025-11-25 only.
    pub const URL_ELICITATION_REQUIRED: i64 = -32042;
    pub const HEADER_MISMATCH: i64 = -32020;
    pub const MISSING_CLIENT_CAPABILITY: i64 = -32021;
    pub const UNSUPPORTED_REVISION: i64 = -32022;
    /// A refusal by the gateway's rules.
    pub const FORBIDDEN: i64 = 403;
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message} (error {code})")]
pub struct RpcError {
    pub code: i64,
    pub message: String,
    /// JSON text.
    pub data: Option<String>,
}

impl RpcError {
    pub fn new(code: i64, message: impl Into<String>) -> Self {
        Self { code, message: message.into(), data: None }
    }

    pub fn with_data(self, data: &serde_json::Value) -> Self {
        Self { data: Some(data.to_string()), ..self }
    }

    pub fn to_json(&self) -> String {
        let (code, message) = (self.code, quote(&self.message));
        match &self.data {
            Some(data) => format!(r#"{{"code":{code},"message":{message},"data":{data}}}"#),
            None => format!(r#"{{"code":{code},"message":{message}}}"#),
        }
    }
}
