//! Anthropic's Messages. A call is a block of the `content`, whose input a stream sends in pieces.

use std::collections::BTreeMap;

use serde_json::json;
use tollhouse_wire::Object;

use super::{Unreadable, moved_up, number, objects, replace_calls};
use crate::call::ToolCall;
use crate::event::Event;

/// The provider has run those of the other two types itself.
pub(crate) fn is_call(block: &Object) -> bool {
    block
        .string("type")
        .is_some_and(|kind| kind.ends_with("tool_use") && kind != "server_tool_use" && kind != "mcp_tool_use")
}

pub(crate) fn call(block: &Object) -> ToolCall {
    ToolCall::of(&block.string("name").unwrap_or_default(), block.get("input"))
}

pub(super) fn calls(reply: &Object) -> Result<Vec<ToolCall>, Unreadable> {
    Ok(objects(reply, "content")?.iter().filter(|block| is_call(block)).map(call).collect())
}

pub(super) fn without_calls(reply: &Object, notice: &str) -> Result<String, Unreadable> {
    let text = json!({"type": "text", "text": notice}).to_string();
    let mut edit = reply.clone().edit();
    edit.set("content", replace_calls(reply, "content", is_call, &text)?);
    if awaits_results(reply) {
        edit.set_string("stop_reason", "end_turn");
    }
    Ok(edit.finish())
}

fn awaits_results(holder: &Object) -> bool {
    holder.string("stop_reason").as_deref() == Some("tool_use")
}

/// The `message` of a stream's first event may have calls already.
fn opens_with_calls(body: &Object) -> bool {
    body.object("message").is_some_and(|message| !calls(&message).is_ok_and(|calls| calls.is_empty()))
}

pub(super) fn has_call(event: &Event) -> bool {
    let body = event.body();
    body.object("content_block").is_some_and(|block| is_call(&block)) || opens_with_calls(&body)
}

pub(super) fn streamed_calls(held: &[Event]) -> Result<Vec<ToolCall>, Unreadable> {
    let (mut all, mut blocks) = (Vec::new(), BTreeMap::new());
    for body in held.iter().map(Event::body) {
        let index = number(&body, "index");
        if let Some(message) = body.object("message") {
            all.extend(calls(&message)?);
        }
        if let Some(block) = body.object("content_block") {
            let mut opened = is_call(&block).then(|| call(&block));
            opened.iter_mut().filter(|call| call.arguments == "{}").for_each(|call| call.arguments.clear());
            if index.is_none() || blocks.insert(index, opened).is_some() {
                return Err(Unreadable::new("a block has no index of its own"));
            }
        }
        if let Some(piece) = body.object("delta").and_then(|delta| delta.string("partial_json")) {
            let block = blocks
                .get_mut(&index)
                .ok_or_else(|| Unreadable::new("a piece of input belongs to no block"))?;
            if let Some(call) = block {
                call.arguments.push_str(&piece);
            }
        }
    }
    all.extend(blocks.into_values().flatten());
    Ok(all)
}

pub(super) fn stream_without_calls(held: &[Event], notice: &str) -> Result<Vec<Event>, Unreadable> {
    let (mut kept, mut places) = (Vec::new(), Vec::new());
    for event in held {
        let body = event.body();
        let mut edit = body.clone().edit();
        if let Some(index) = number(&body, "index") {
            if body.object("content_block").is_some_and(|block| is_call(&block)) {
                if places.is_empty() {
                    kept.extend(text_block(index, notice)?);
                }
                places.insert(places.partition_point(|place| *place < index), index);
            }
            if places.binary_search(&index).is_ok() {
                continue;
            }
            edit.set("index", moved_up(index, &places));
        }
        if let Some(message) = body.object("message").filter(|_| opens_with_calls(&body)) {
            edit.set("message", without_calls(&message, notice)?);
        }
        if let Some(delta) = body.object("delta").filter(awaits_results) {
            edit.set("delta", delta.edit().set_string("stop_reason", "end_turn").finish());
        }
        kept.push(event.with(&edit)?);
    }
    Ok(kept)
}

fn text_block(index: i64, text: &str) -> Result<Vec<Event>, Unreadable> {
    let events = [
        json!({"type": "content_block_start", "index": index, "content_block": {"type": "text", "text": ""}}),
        json!({"type": "content_block_delta", "index": index, "delta": {"type": "text_delta", "text": text}}),
        json!({"type": "content_block_stop", "index": index}),
    ];
    events.iter().map(Event::new).collect()
}
