//! Where each API has its tool calls, whole and in a stream, and how it looks without them.

pub(crate) mod chat;
pub(crate) mod messages;
pub(crate) mod responses;

use tollhouse_wire::names::method;
use tollhouse_wire::{Fault, Json, Object};

use crate::call::ToolCall;
use crate::event::Event;

/// The key by which Obot's agent knows that it must not run a reply's tool calls.
pub(crate) const MARKER: &str = "obot_tool_call_policy_violation";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    /// OpenAI's Chat Completions.
    Chat,
    /// OpenAI's Responses.
    Responses,
    /// Anthropic's Messages.
    Messages,
}

/// Why something cannot be checked. It quotes none of it.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct Unreadable(String);

impl Shape {
    /// What rules and records call a request of this shape.
    pub fn method(self) -> &'static str {
        match self {
            Self::Chat => method::LLM_CHAT,
            Self::Responses => method::LLM_RESPONSES,
            Self::Messages => method::LLM_MESSAGES,
        }
    }

    /// Those that the client is to run.
    pub fn calls(self, reply: &Object) -> Result<Vec<ToolCall>, Unreadable> {
        match self {
            Self::Chat => chat::calls(reply),
            Self::Responses => responses::calls(reply),
            Self::Messages => messages::calls(reply),
        }
    }

    /// `reply` with `notice` as text in place of its tool calls.
    pub fn without_calls(self, reply: &Object, notice: &str) -> Result<String, Unreadable> {
        match self {
            Self::Chat => chat::without_calls(reply, notice),
            Self::Responses => responses::without_calls(reply, &responses::message(notice)),
            Self::Messages => messages::without_calls(reply, notice),
        }
    }

    pub fn marked(reply: &Object, notice: &str) -> String {
        reply.clone().edit().set_string(MARKER, notice).finish()
    }

    pub(crate) fn has_call(self, event: &Event) -> bool {
        match self {
            Self::Chat => chat::has_call(event),
            Self::Responses => responses::has_call(event),
            Self::Messages => messages::has_call(event),
        }
    }

    pub(crate) fn is_last(self, event: &Event) -> bool {
        match self {
            Self::Chat => event.is_done(),
            Self::Responses => {
                matches!(&*event.kind(), "response.completed" | "response.incomplete" | "response.failed")
            }
            Self::Messages => event.kind() == "message_stop",
        }
    }

    /// Whether `held` is complete though no last event has come.
    pub(crate) fn is_whole(self, held: &[Event]) -> bool {
        self == Self::Chat && chat::is_whole(held)
    }

    pub(crate) fn streamed_calls(self, held: &[Event]) -> Result<Vec<ToolCall>, Unreadable> {
        match self {
            Self::Chat => chat::streamed_calls(held),
            Self::Responses => responses::streamed_calls(held),
            Self::Messages => messages::streamed_calls(held),
        }
    }

    pub(crate) fn stream_without_calls(self, held: &[Event], notice: &str) -> Result<Vec<Event>, Unreadable> {
        match self {
            Self::Chat => chat::stream_without_calls(held, notice),
            Self::Responses => responses::stream_without_calls(held, notice),
            Self::Messages => messages::stream_without_calls(held, notice),
        }
    }
}

impl Unreadable {
    pub fn new(cause: impl Into<String>) -> Self {
        Self(cause.into())
    }
}

impl From<Fault> for Unreadable {
    fn from(fault: Fault) -> Self {
        Self(fault.to_string())
    }
}

/// A member that is null counts as absent.
pub(crate) fn given<'a>(holder: &Object<'a>, key: &str) -> Option<Json<'a>> {
    holder.get(key).filter(|value| !value.is_null())
}

/// The member `key`, which must be a list of objects if it is there.
pub(crate) fn objects<'a>(holder: &Object<'a>, key: &str) -> Result<Vec<Object<'a>>, Unreadable> {
    given(holder, key)
        .map_or(Some(Vec::new()), |list| list.as_array()?.map(Json::as_object).collect())
        .ok_or_else(|| Unreadable(format!("`{key}` is not a list of objects")))
}

pub(crate) fn list(items: impl IntoIterator<Item = String>) -> String {
    format!("[{}]", items.into_iter().collect::<Vec<_>>().join(","))
}

/// The list `key` with `stand_in` in place of its first call, and without the others.
fn replace_calls(
    holder: &Object,
    key: &str,
    is_call: fn(&Object) -> bool,
    stand_in: &str,
) -> Result<String, Unreadable> {
    let (items, mut stand_in) = (objects(holder, key)?, Some(stand_in));
    let kept = items
        .iter()
        .filter_map(|item| if is_call(item) { stand_in.take() } else { Some(item.json().text()) });
    Ok(list(kept.map(str::to_owned)))
}

fn number(holder: &Object, key: &str) -> Option<i64> {
    holder.get(key)?.as_i64()
}

/// The place of an item once all calls but the first are gone. SDKs use it as an index into their list.
fn moved_up(index: i64, sorted_calls: &[i64]) -> String {
    let gone = sorted_calls.partition_point(|call| *call < index).saturating_sub(1);
    index.saturating_sub_unsigned(gone as u64).to_string()
}
