//! What makes replicas one gateway. It knows nothing of MCP.
//!
//! [`Sessions`] keeps each session in two layers: a record on the shelf, and what is live on this node. A
//! [`Cluster`] knows which nodes there are, tells them news, and carries HTTP requests to one of them, all through
//! the store's publish/subscribe.

mod cluster;
mod envelope;
mod members;
mod node;
mod pipe;
mod relay;
mod sessions;
mod sheet;

pub use cluster::{Cluster, Hearing};
pub use members::Standing;
pub use node::NodeId;
pub use relay::{Line, Undelivered, WINDOWS};
pub use sessions::{Live, Reservation, Sessions};
pub use sheet::{News, Sheet, Written};
