//! Starts server processes and ends their whole trees. It does not know what they speak.

mod environment;
mod process;
mod tree;

pub use process::{Launch, Process, Processes, Running, StartError};
