//! Reads and edits the lists of MCP servers that client apps keep. It knows no workload or group.

mod client;
mod document;
mod entry;
mod error;
mod file;
mod folders;
mod format;
mod import;
mod table;
mod text;
mod variables;

pub use client::Client;
pub use entry::Entry;
pub use error::{Error, Problem};
pub use folders::{Folders, Platform};
pub use table::CLIENTS;
