//! The adapters between each era's way of holding a conversation and the pipeline, which knows of neither.

mod introduction;
mod listen;
mod questions;
pub(crate) mod session;
pub(crate) mod stateless;

use tollhouse_wire::names::meta;
use tollhouse_wire::{Json, Message};

use crate::answer::Reply;

/// The revision that a request names in `_meta`, which marks it as one of the stateless era.
pub(crate) fn declared_revision(message: &Message) -> Option<Json<'_>> {
    message.meta().get(meta::PROTOCOL_VERSION)
}

fn stopping(request: &Message) -> Reply {
    Reply::unavailable(request.id().text(), "The gateway is stopping")
}
