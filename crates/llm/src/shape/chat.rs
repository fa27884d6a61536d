//! Chat Completions. A choice has a `message`, or in a stream a `delta`, with `tool_calls` or the older `function_call`.

use std::collections::{BTreeMap, BTreeSet};

use tollhouse_wire::{Edit, Object};

use super::{Unreadable, given, list, number, objects};
use crate::call::ToolCall;
use crate::event::Event;

const HOLDERS: [&str; 2] = ["message", "delta"];
/// The index that stands for `function_call`.
const OLDER: i64 = -1;

/// A call in a message, or a part of one in a delta.
#[derive(Clone)]
pub(crate) struct Piece {
    index: Option<i64>,
    id: String,
    pub(crate) call: ToolCall,
}

pub(crate) fn calls_in(message: &Object) -> Result<Vec<Piece>, Unreadable> {
    let read =
        |target: &Object, key| ToolCall::of(&target.string("name").unwrap_or_default(), target.get(key));
    let call = |call: &Object| match (call.object("function"), call.object("custom")) {
        (Some(function), None) => read(&function, "arguments"),
        (None, Some(custom)) => read(&custom, "input"),
        // The opening of a call may say no more than this.
        _ if call.iter().all(|(key, value)| value.is_null() || ["id", "index", "type"].contains(&&*key)) => {
            ToolCall::default()
        }
        _ => ToolCall::of("", Some(call.json())),
    };
    let mut calls: Vec<_> = objects(message, "tool_calls")?
        .iter()
        .map(|one| Piece {
            index: number(one, "index"),
            id: one.string("id").unwrap_or_default().into(),
            call: call(one),
        })
        .collect();
    if let Some(older) = given(message, "function_call") {
        let older = older.as_object().ok_or_else(|| Unreadable::new("`function_call` is not an object"))?;
        calls.push(Piece { index: Some(OLDER), id: String::new(), call: read(&older, "arguments") });
    }
    Ok(calls)
}

fn calls_of(choice: &Object) -> Result<Vec<Piece>, Unreadable> {
    let holders = HOLDERS.iter().filter_map(|key| choice.object(key));
    Ok(holders.map(|holder| calls_in(&holder)).collect::<Result<Vec<_>, _>>()?.concat())
}

pub(super) fn calls(reply: &Object) -> Result<Vec<ToolCall>, Unreadable> {
    let calls = objects(reply, "choices")?.iter().map(calls_of).collect::<Result<Vec<_>, _>>()?;
    Ok(calls.into_iter().flatten().map(|piece| piece.call).collect())
}

pub(super) fn has_call(event: &Event) -> bool {
    !calls(&event.body()).is_ok_and(|calls| calls.is_empty())
}

pub(crate) fn has_text(chunk: &Object) -> bool {
    let mut texts = chunk.items("choices").filter_map(|choice| choice.get("delta")?.get("content")?.as_str());
    texts.any(|text| !text.is_empty())
}

/// Some providers leave out `[DONE]`.
pub(super) fn is_whole(held: &[Event]) -> bool {
    let mut is_finished = BTreeMap::new();
    for choice in held.iter().flat_map(|event| objects(&event.body(), "choices").unwrap_or_default()) {
        *is_finished.entry(number(&choice, "index")).or_insert(false) |=
            given(&choice, "finish_reason").is_some();
    }
    is_finished.into_values().all(|is_finished| is_finished)
}

pub(super) fn streamed_calls(held: &[Event]) -> Result<Vec<ToolCall>, Unreadable> {
    let (mut calls, mut open) = (Vec::<ToolCall>::new(), BTreeMap::new());
    for event in held {
        for choice in objects(&event.body(), "choices")? {
            for Piece { index, id, call: piece } in calls_of(&choice)? {
                let key = (number(&choice, "index"), index);
                // Some providers give no index, or the same to every call.
                let goes_on = |(_, known): &&(usize, String)| {
                    piece.name.is_empty() || (index.is_some() && (id.is_empty() || id == *known))
                };
                if let Some(ToolCall { name, arguments }) =
                    open.get(&key).filter(goes_on).and_then(|(at, _)| calls.get_mut(*at))
                {
                    if *name != piece.name {
                        name.push_str(&piece.name);
                    }
                    arguments.push_str(&piece.arguments);
                } else {
                    open.insert(key, (calls.len(), id));
                    calls.push(piece);
                }
            }
        }
    }
    Ok(calls)
}

pub(super) fn without_calls(reply: &Object, notice: &str) -> Result<String, Unreadable> {
    Ok(cleared(reply, notice, &mut BTreeSet::new())?.finish())
}

pub(super) fn stream_without_calls(held: &[Event], notice: &str) -> Result<Vec<Event>, Unreadable> {
    let mut told = BTreeSet::new();
    let clear = |event: &Event| match event.body() {
        body if given(&body, "choices").is_some() => event.with(&cleared(&body, notice, &mut told)?),
        _ => Ok(event.clone()),
    };
    held.iter().map(clear).collect()
}

/// `told` has the choices that have had the notice.
fn cleared<'a>(
    body: &Object<'a>,
    notice: &str,
    told: &mut BTreeSet<Option<i64>>,
) -> Result<Edit<'a>, Unreadable> {
    let mut choices = Vec::new();
    for choice in objects(body, "choices")? {
        let mut edit = choice.clone().edit();
        for (key, holder) in HOLDERS.into_iter().filter_map(|key| Some((key, choice.object(key)?))) {
            if calls_in(&holder)?.is_empty() {
                continue;
            }
            let mut without = holder.clone().edit();
            without.remove("tool_calls").remove("function_call");
            if told.insert(number(&choice, "index")) {
                let said = holder.string("content").unwrap_or_default();
                let gap = if said.is_empty() { "" } else { "\n\n" };
                without.set_string("content", &[&said, gap, notice].concat());
            }
            edit.nest(key, without);
        }
        if matches!(choice.string("finish_reason").as_deref(), Some("tool_calls" | "function_call")) {
            edit.set_string("finish_reason", "stop");
        }
        choices.push(edit.finish());
    }
    let mut edit = body.clone().edit();
    edit.set("choices", list(choices));
    Ok(edit)
}
