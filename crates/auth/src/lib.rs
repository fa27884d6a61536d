//! Establishes who is calling. It knows nothing of MCP's methods.

mod authenticator;
mod caller;

pub use authenticator::{Authenticator, Unauthenticated};
pub use caller::Caller;
