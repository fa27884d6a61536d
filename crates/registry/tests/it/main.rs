//! Entries and their plans, without a network or a database.
#![allow(clippy::unwrap_used, clippy::needless_pass_by_value)]

mod formats;
mod plans;

use serde_json::{Value, json};
use tollhouse_registry::{Entry, Kind};

const PROVIDED: &str = "io.modelcontextprotocol.registry/publisher-provided";

fn entry(more: Value) -> Entry {
    let mut server = json!({"name": "a.b/c", "description": "d", "version": "1"});
    server.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    Entry::read(Kind::Server, server).0.unwrap()
}
