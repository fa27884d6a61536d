//! What is kept of each request: its audit record, its event for log shippers, its metrics and its spans.
//!
//! The gateway describes a finished [`Request`] once, and the [`Observer`] makes all four from that. Whatever
//! waits for a disk or a network is done on other threads.

mod alerts;
pub mod audit;
mod json_line;
mod mask;
mod metrics;
mod observer;
mod otlp;
mod request;
mod trace;

pub use mask::Mask;
pub use metrics::{Gauge, InFlight, ServerState};
pub use observer::{Observer, Receipt, SetupError};
pub use request::{Caller, Check, ClientInfo, Http, Kind, Leg, Outcome, Request, Target, Tokens, Upstream};
pub use trace::{Merging, Trace};
