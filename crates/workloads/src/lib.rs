//! What is kept of workloads, their groups and the clients that are told of them. It starts nothing.
//!
//! There is no daemon and no pid file. A workload is alive while its proxy holds a lock, and the kernel says which
//! process that is.

mod clients;
mod error;
mod files;
mod groups;
mod life;
mod run_config;
mod store;
mod workload;

pub use error::Error;
pub use groups::DEFAULT_GROUP;
pub use life::{Claim, Turn};
pub use run_config::RunConfig;
pub use store::{Log, Store};
pub use workload::{Status, Workload};
