//! The words of MCP that both the load generator and the backend use.

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Era {
    Session,
    Stateless,
}

pub(crate) const SESSION_REVISION: &str = "2025-11-25";
pub(crate) const STATELESS_REVISION: &str = "2026-07-28";

pub(crate) const REVISION_KEY: &str = "io.modelcontextprotocol/protocolVersion";
pub(crate) const CAPABILITIES_KEY: &str = "io.modelcontextprotocol/clientCapabilities";
pub(crate) const CLIENT_INFO_KEY: &str = "io.modelcontextprotocol/clientInfo";

/// Stands as both `clientInfo` and `serverInfo`.
pub(crate) const IMPLEMENTATION: &str = r#"{"name":"tollhouse-bench","version":"1.0.0"}"#;
