//! Drives the real binary. The peers are the official SDKs and reference servers, and a scripted server
//! where one has to misbehave or show the exact bytes that it got.
#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::needless_pass_by_value,
    clippy::print_stderr,
    unreachable_pub
)]

mod aggregation;
mod bad_input;
mod commands;
mod docs;
mod http;
mod intact;
mod policy;
mod processes;
mod real_peers;
mod servers;
mod support;
