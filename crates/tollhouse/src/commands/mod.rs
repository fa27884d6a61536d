mod banner;
pub(crate) mod files;
pub(crate) mod mcp;
mod mcp_output;
pub(crate) mod serve;
