//! Named secrets, from an encrypted file, 1Password or the environment. It does not know what they are for.

mod apart;
mod cipher;
mod error;
mod files;
mod format;
mod keying;
mod keyring;
mod one_password;
mod provider;
mod secrets;
mod store;
mod toolhive;
mod variables;

pub use error::Error;
pub use keying::Prompt;
pub use provider::Provider;
pub use secrets::{SYSTEM_PREFIX, Secrets};
pub use store::Reset;
