//! Speaks to one MCP server, whichever era and transport it has. It knows nothing of the rules.
//!
//! A [`Server`] is one entry of the configuration. It opens an instance (a process, or a session with a
//! remote server) for each party that must be kept apart from the others, and each instance has one link.

mod capabilities;
mod connector;
mod credentials;
mod failure;
mod handshake;
mod hosted;
mod instance;
mod link;
mod listing;
mod output;
mod party;
mod request;
mod roaming;
mod secrets;
mod server;
mod status;

pub use capabilities::Capabilities;
pub use connector::{Context, SetupError};
pub use credentials::{Credentials, Rebuff, Unstamped};
pub use failure::Failure;
pub use hosted::answers_on_stdio;
pub use listing::{Item, Listing, Reading};
pub use output::OUTPUT_LOG_TARGET;
pub use party::{Audience, Party};
pub use request::{Listener, Request};
pub use roaming::{Revise, Roaming, Ticket};
pub use secrets::secrets_of;
pub use server::{Affinity, Answered, Place, Server, Subscription};
pub use status::{Breaker, Changes, Health, Status};
pub use tollhouse_runtime::Refusal;
