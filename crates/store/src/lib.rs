//! What the gateway keeps, in SQLite, PostgreSQL or Redis, and the keys for it. It knows no record's meaning.

pub mod audit;
mod database;
mod keys;
mod ledger;
mod migrations;
mod secret_file;
mod shared;
pub mod shelf;
mod vault;
pub mod violations;

pub use database::{Access, Database, StoreError, storable};
pub use keys::{Key, Keys, random};
pub use ledger::{Book, Ledger, Line};
pub use secret_file::read_or_make_secret;
pub use shared::{Bucket, Heard, Inbox, Outage, Patience, Redis};
pub use vault::{Slot, Vault, Version, now};
