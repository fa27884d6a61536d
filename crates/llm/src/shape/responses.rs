//! OpenAI's Responses. A call is an item of the `output`. A stream tells each several times: in pieces, when it is
//! done, and with the whole response. A client may act on any of these, so all that differ are judged.

use std::collections::HashMap;

use serde_json::{Value, json};
use tollhouse_wire::Object;
use uuid::Uuid;

use super::{Unreadable, given, moved_up, number, objects, replace_calls};
use crate::call::ToolCall;
use crate::event::Event;

/// The provider has run these itself.
const HOSTED: [&str; 6] = [
    "clock_call",
    "code_interpreter_call",
    "file_search_call",
    "image_generation_call",
    "mcp_call",
    "web_search_call",
];
/// The events that carry a call's arguments.
const PIECES: [&str; 3] =
    ["response.function_call_arguments.", "response.custom_tool_call_input.", "response.shell_call_command."];

/// The calls of one stream, found by any of the ways in which an event may name one.
#[derive(Default)]
struct Tellings {
    all: Vec<Telling>,
    by_name: HashMap<String, usize>,
}

#[derive(Default)]
struct Telling {
    index: Option<i64>,
    opening: ToolCall,
    /// Whether its opening has arguments, and not just an action that is yet to be filled in.
    is_plain: bool,
    pieces: String,
    versions: Vec<ToolCall>,
}

pub(crate) fn is_call(item: &Object) -> bool {
    let kind = item.string("type").unwrap_or_default();
    (kind.ends_with("_call") && !HOSTED.contains(&&*kind)) || kind == "mcp_approval_request"
}

pub(crate) fn call(item: &Object) -> ToolCall {
    let name = item.string("name").or_else(|| item.string("type")).unwrap_or_default();
    if let Some(arguments) = arguments(item) {
        return ToolCall::of(&name, Some(arguments));
    }
    let action = item.clone().edit().remove("id").remove("call_id").remove("status").remove("type").finish();
    ToolCall { name: name.into_owned(), arguments: action }
}

fn arguments<'a>(holder: &Object<'a>) -> Option<tollhouse_wire::Json<'a>> {
    given(holder, "arguments").or_else(|| given(holder, "input"))
}

pub(super) fn calls(reply: &Object) -> Result<Vec<ToolCall>, Unreadable> {
    Ok(objects(reply, "output")?.iter().filter(|item| is_call(item)).map(call).collect())
}

pub(super) fn message(text: &str) -> Value {
    let (id, part) = (
        format!("msg_{}", Uuid::new_v4().simple()),
        json!({"type": "output_text", "text": text, "annotations": []}),
    );
    json!({"id": id, "type": "message", "role": "assistant", "status": "completed", "content": [part]})
}

pub(super) fn without_calls(reply: &Object, message: &Value) -> Result<String, Unreadable> {
    Ok(reply
        .clone()
        .edit()
        .set("output", replace_calls(reply, "output", is_call, &message.to_string())?)
        .finish())
}

fn is_piece(event: &Event) -> bool {
    let kind = event.kind();
    PIECES.iter().any(|start| kind.starts_with(start))
}

/// The response that the event has, if there is any doubt that it is without calls.
fn response_with_calls<'a>(body: &Object<'a>) -> Option<Object<'a>> {
    body.object("response").filter(|response| !calls(response).is_ok_and(|calls| calls.is_empty()))
}

fn is_about_call(event: &Event) -> bool {
    event.body().object("item").is_some_and(|item| is_call(&item)) || is_piece(event)
}

pub(super) fn has_call(event: &Event) -> bool {
    is_about_call(event) || response_with_calls(&event.body()).is_some()
}

pub(super) fn streamed_calls(held: &[Event]) -> Result<Vec<ToolCall>, Unreadable> {
    Ok(Tellings::of(held)?.all.into_iter().flat_map(Telling::into_calls).collect())
}

pub(super) fn stream_without_calls(held: &[Event], notice: &str) -> Result<Vec<Event>, Unreadable> {
    let mut places: Vec<i64> = Tellings::of(held)?.all.iter().filter_map(|telling| telling.index).collect();
    places.sort_unstable();
    let message = message(notice);
    let mut kept = message_events(places.first().copied().unwrap_or_default(), &message)?;
    // The response must have been opened before it can have a message.
    let opening = held.iter().take_while(|event| event.kind() == "response.created").count();
    for (place, event) in held.iter().enumerate().filter(|(_, event)| !is_about_call(event)) {
        let body = event.body();
        let mut edit = body.clone().edit();
        match number(&body, "output_index") {
            Some(index) if places.binary_search(&index).is_ok() => continue,
            Some(index) => _ = edit.set("output_index", moved_up(index, &places)),
            None => {}
        }
        if let Some(response) = response_with_calls(&body) {
            edit.set("response", without_calls(&response, &message)?);
        }
        kept.insert(if place < opening { place } else { kept.len() }, event.with(&edit)?);
    }
    let Some(first) = held.first().and_then(|event| number(&event.body(), "sequence_number")) else {
        return Ok(kept);
    };
    let numbered = |(event, offset): (&Event, i64)| {
        event.with(event.body().edit().set("sequence_number", first.saturating_add(offset).to_string()))
    };
    kept.iter().zip(0..).map(numbered).collect()
}

fn message_events(index: i64, message: &Value) -> Result<Vec<Event>, Unreadable> {
    let (id, part) = (&message["id"], &message["content"][0]);
    let (mut opened, mut empty) = (message.clone(), part.clone());
    (opened["status"], opened["content"], empty["text"]) = (json!("in_progress"), json!([]), json!(""));
    let of_item = |kind, item| json!({"type": kind, "output_index": index, "item": item});
    let of_part = |kind, key: &str, value| json!({"type": kind, "output_index": index, "item_id": id, "content_index": 0, key: value, "logprobs": []});
    let events = [
        of_item("response.output_item.added", &opened),
        of_part("response.content_part.added", "part", &empty),
        of_part("response.output_text.delta", "delta", &part["text"]),
        of_part("response.output_text.done", "text", &part["text"]),
        of_part("response.content_part.done", "part", part),
        of_item("response.output_item.done", message),
    ];
    events.iter().map(Event::new).collect()
}

impl Tellings {
    fn of(held: &[Event]) -> Result<Self, Unreadable> {
        let mut tellings = Self::default();
        for event in held {
            let body = event.body();
            let index = number(&body, "output_index");
            if let Some(item) = body.object("item").filter(is_call) {
                let (is_opening, telling) =
                    (event.kind() == "response.output_item.added", tellings.find(&item, index));
                if is_opening && telling.opening == ToolCall::default() {
                    (telling.opening, telling.is_plain) = (call(&item), arguments(&item).is_some());
                } else {
                    telling.versions.push(call(&item));
                }
            } else if is_piece(event) {
                let telling = tellings.find(&body, index);
                telling.pieces.push_str(&body.string("delta").unwrap_or_default());
                if let Some(whole) = arguments(&body) {
                    let name = body.string("name").unwrap_or(telling.opening.name.as_str().into());
                    telling.versions.push(ToolCall::of(&name, Some(whole)));
                }
            }
            if let Some(response) = body.object("response") {
                for (item, index) in
                    objects(&response, "output")?.iter().zip(0..).filter(|(item, _)| is_call(item))
                {
                    let telling = tellings.find(item, None);
                    telling.index.get_or_insert(index);
                    telling.versions.push(call(item));
                }
            }
        }
        Ok(tellings)
    }

    fn find(&mut self, holder: &Object, index: Option<i64>) -> &mut Telling {
        let ids =
            ["call_id", "id", "item_id"].iter().filter_map(|key| Some(format!("id {}", holder.string(key)?)));
        let names: Vec<String> = index.map(|index| index.to_string()).into_iter().chain(ids).collect();
        // Two places are two calls, whatever their ids.
        let fits = |at: &usize| self.all[*at].index.zip(index).is_none_or(|(known, given)| known == given);
        let at = names
            .iter()
            .filter_map(|name| self.by_name.get(name).copied())
            .find(fits)
            .unwrap_or(self.all.len());
        if at == self.all.len() {
            self.all.push(Telling { index, ..Telling::default() });
        }
        self.by_name.extend(names.into_iter().map(|name| (name, at)));
        &mut self.all[at]
    }
}

impl Telling {
    fn into_calls(self) -> Vec<ToolCall> {
        let Self { mut opening, is_plain, pieces, mut versions, .. } = self;
        opening.arguments.push_str(&pieces);
        if versions.is_empty() || (!opening.arguments.is_empty() && (is_plain || !pieces.is_empty())) {
            versions.insert(0, opening);
        }
        versions.dedup();
        versions
    }
}
