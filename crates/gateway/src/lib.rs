//! Serves many MCP servers at one endpoint: the client transports, the catalog, and the path of a call.
//!
//! A transport (`http`, `stdio`) identifies the caller and hands each message to an era adapter (`era`).
//! That turns it into a request for the `pipeline`, which is the same for every transport and era.

mod answer;
mod backend;
mod catalog;
mod duplex;
mod endpoint;
mod era;
mod gateway;
mod http;
mod overview;
mod pipeline;
mod record;
mod seat;
mod sessions;
mod stdio;

pub use crate::gateway::{Gateway, SetupError};
pub use crate::http::{ListenError, Listener};
pub use crate::overview::{EndpointOverview, ServerOverview};
pub use crate::record::CALL_LOG_TARGET;
pub use crate::stdio::{StdioClient, StdioError};
