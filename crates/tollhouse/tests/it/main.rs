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
mod apps;
mod audit;
mod audit_events;
mod audit_storage;
mod back_pressure;
mod bad_input;
mod bridge;
mod changes;
mod commands;
mod conformance;
mod docs;
mod guards;
mod health;
mod hooks;
mod http;
mod identity;
mod intact;
mod llm;
mod metrics;
mod policy;
mod processes;
mod questions;
mod rate_limits;
mod real_peers;
mod registry;
mod reload;
mod replicas;
mod servers;
mod stress;
mod support;
mod tasks;
mod tasks_across;
mod traces;
mod workloads;
