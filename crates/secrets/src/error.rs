//! What can go wrong. No variant holds a value, a password, or the words of a parser or program that saw one.

use std::io;
use std::path::PathBuf;

use crate::Provider;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("secret `{name}` is not set; {remedy}")]
    Missing { name: String, remedy: String },
    /// The name is left out, since it may be a value given in the wrong place.
    #[error("a secret's name must have 1 to 512 bytes, and no comma or control character")]
    InvalidName,
    #[error("names that start with `__thv_` are for system secrets, and only for those; choose another")]
    Reserved,
    #[error("a secret's value cannot be empty")]
    EmptyValue,
    #[error("`{0}` is not a secrets provider; choose `encrypted`, `1password` or `environment`")]
    UnknownProvider(String),
    #[error(
        "the `{provider}` provider cannot {action} secrets; for one that can, run `tollhouse secret provider encrypted`"
    )]
    Unsupported { provider: Provider, action: &'static str },
    #[error(
        "there is nothing to encrypt secrets with, since the OS keyring cannot be used ({keyring}); set \
         TOLLHOUSE_SECRETS_KEY_FILE or TOLLHOUSE_SECRETS_PASSWORD, or run this in a terminal to choose a password"
    )]
    NoKey { keyring: String },
    #[error(
        "no password for the secrets: {0}; set TOLLHOUSE_SECRETS_PASSWORD, or run this again in a terminal"
    )]
    NoPassword(String),
    #[error("wrong {what} for {path}; give the right one, or move that file away to start with no secrets")]
    WrongKey { path: PathBuf, what: &'static str },
    #[error(
        "the OS keyring has lost the key for {0}; restore the keyring, or run `tollhouse secret reset-keyring` to \
         start with no secrets"
    )]
    KeyLost(PathBuf),
    #[error("the secrets' key is in the OS keyring, which cannot be used ({0}); start and unlock it")]
    Keyring(String),
    #[error(
        "cannot use the key file {path}: {reason}; set TOLLHOUSE_SECRETS_KEY_FILE to a file of 32 or more random bytes"
    )]
    KeyFile { path: PathBuf, reason: String },
    #[error("{0} is damaged; restore it from a backup, or move it away to start afresh")]
    Damaged(PathBuf),
    #[error("{path} has format {format}, which a newer Tollhouse wrote; upgrade Tollhouse")]
    NewerFormat { path: PathBuf, format: u64 },
    #[error("the secrets would take more than 4 MiB; delete some, or store a shorter value")]
    Full,
    #[error("another command has held {0} for a minute; finish or end it, and try again")]
    Busy(PathBuf),
    #[error("cannot use {path}: {error}")]
    File { path: PathBuf, error: io::Error },
    #[error("the system gave no random numbers, or could not encrypt")]
    Cipher,
    #[error("cannot read from 1Password: {0}")]
    OnePassword(String),
}
