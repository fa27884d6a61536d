//! Every outbound connection starts here, so addresses are checked and certificates verified in one place.

mod client;
mod connection;
mod error;
mod grpc;
mod pool;
mod reach;
mod remote;
pub mod tls;

pub use client::{Body, Client, Response, display_url, target_of};
pub use connection::{Duplex, Tunnel};
pub use error::SendError;
pub use grpc::GrpcClient;
pub use reach::{allows, is_surely_beyond};
pub use remote::{Remote, basic_credentials};
