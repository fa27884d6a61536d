//! Serves many MCP servers at one endpoint: the client transports, the catalog, and the path of a call.
//!
//! A transport (`http`, `stdio`) identifies the caller and hands each message to an era adapter (`era`).
//! That turns it into a request for the `pipeline`, which is the same for every transport and era, and gives
//! back a `Running`: the messages on the way, and then one reply.

mod answer;
mod asker;
mod backend;
mod cancellation;
mod catalog;
mod conversation;
mod duplex;
mod endpoint;
mod era;
mod gateway;
mod hook_test;
mod http;
mod memory;
mod outbox;
mod overview;
mod pipeline;
mod record;
mod replicas;
mod running;
mod seat;
mod secrets;
mod sessions;
mod snapshot;
mod stdio;
mod translate;

pub use crate::backend::own_credentials;
pub use crate::gateway::Gateway;
pub use crate::hook_test::{HookTestError, Sample, try_hook};
pub use crate::http::{Annex, AnnexReply, AnnexVisit, Guest, ListenError, Listener};
pub use crate::overview::{EndpointOverview, ServerOverview};
pub use crate::record::CALL_LOG_TARGET;
pub use crate::replicas::Company;
pub use crate::snapshot::SetupError;
pub use crate::stdio::{StdioClient, StdioError};
