//! Runs servers as processes, in the sandbox or in containers, and leaves nothing of them. It does not know
//! what they speak.
//!
//! An isolated server has a network of its own, in which only the `relay` listens. The relay has one stream to
//! the gate in `egress`, which runs in the gateway and alone decides what may be reached.

mod container;
mod egress;
mod environment;
mod error;
mod internal;
mod mounts;
mod process;
mod program;
mod publish;
mod recipe;
#[cfg(target_os = "linux")]
mod relay;
#[cfg(target_os = "linux")]
mod sandbox;
#[cfg(not(target_os = "linux"))]
#[path = "sandbox/elsewhere.rs"]
mod sandbox;
mod tree;

pub use container::{Engine, dockerfile};
pub use egress::{Opener, Refusal};
pub use error::Error;
pub use internal::{INTERNAL, own_command, run_internal};
pub use mounts::{check_mounts, hidden_paths};
pub use process::{Process, Processes, Running};
pub use program::{Program, Reporter, Route};
pub use recipe::Recipe;
pub use sandbox::check as check_sandbox;
