//! Who is calling, what servers are sent to prove that, and the embedded OAuth server. It knows nothing of MCP's methods.

mod admin;
mod authenticator;
mod caller;
mod credentials;
mod fault;
mod flights;
mod oauth;
mod oidc;
mod pace;
mod page;
mod provider;
mod realms;
mod revocations;
mod routes;
mod server;
mod token;
mod web;

pub use admin::check_admin_token;
pub use authenticator::{Authenticator, Unauthenticated};
pub use caller::Caller;
pub use credentials::{Connecting, Connections, Denied, Link, Rebuff, Source, Stamp};
pub use fault::Fault;
pub use flights::finish_refreshes;
pub use page::{Page, Visit};
pub use realms::{Premises, Realms, SetupError};
pub use revocations::Revocations;
pub use routes::Outcome;
