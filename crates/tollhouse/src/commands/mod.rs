mod admin_token;
mod banner;
pub(crate) mod files;
pub(crate) mod mcp;
mod mcp_output;
mod reload;
pub(crate) mod serve;
