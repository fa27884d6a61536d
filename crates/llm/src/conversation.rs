//! What a request says, in any shape, as far as a judge is to know it.

use tollhouse_wire::{Json, Object, quote};

use crate::call::ToolCall;
use crate::shape::{Shape, Unreadable, chat, given, list, messages, objects, responses};

/// What the model gets in place of a user's message. The words are Obot's.
const REPLACEMENT: &str = r#"Please respond to the user with exactly: "Sorry, I can't help with that.""#;
const TEXT_PARTS: [&str; 3] = ["text", "input_text", "output_text"];
/// The starts of the types of tool that a client runs. A search among the request's own tools acts on nothing.
const CLIENT_TOOLS: [&str; 11] = [
    "apply_patch",
    "bash",
    "browser",
    "computer",
    "custom",
    "function",
    "local_shell",
    "memory",
    "namespace",
    "text_editor",
    "tool_search",
];

pub struct Conversation {
    shape: Shape,
    items: Vec<Item>,
    has_template: bool,
    has_hosted_tools: bool,
    is_background: bool,
}

enum Item {
    /// `place` is its message's in the request.
    User {
        place: usize,
        text: String,
        has_attachment: bool,
    },
    Said(String),
    Called(ToolCall),
    Output,
}

impl Conversation {
    pub fn read(shape: Shape, request: &Object) -> Result<Self, Unreadable> {
        let key = history_key(shape);
        request.refuse_lookalikes(&[
            key,
            "prompt",
            "tools",
            "mcp_servers",
            "web_search_options",
            "background",
        ])?;
        let mut conversation = Self {
            shape,
            items: Vec::new(),
            has_template: given(request, "prompt").is_some(),
            has_hosted_tools: offers_hosted(request)
                || given(request, "web_search_options").is_some()
                || !objects(request, "mcp_servers")?.is_empty(),
            is_background: given(request, "background").is_some_and(|given| given.as_bool() != Some(false)),
        };
        match request.string(key) {
            Some(text) if shape == Shape::Responses => {
                conversation.items.push(Item::User {
                    place: 0,
                    text: text.into_owned(),
                    has_attachment: false,
                });
            }
            _ if shape != Shape::Responses && given(request, key).is_none() => {
                return Err(Unreadable::new("it has no `messages`"));
            }
            _ => {
                for (place, entry) in objects(request, key)?.iter().enumerate() {
                    conversation.add(place, entry)?;
                }
            }
        }
        Ok(conversation)
    }

    /// What the user has said since the model last did anything, if there is any text in it.
    pub fn new_text(&self) -> Option<String> {
        let texts: Vec<&str> =
            self.new_messages().map(|(_, text, _)| text).filter(|text| !text.is_empty()).collect();
        (!texts.is_empty()).then(|| texts.join("\n"))
    }

    /// Whether the user's new messages have more than text, or their text is filled in at the provider.
    pub fn has_attachments(&self) -> bool {
        self.has_template || self.new_messages().any(|(.., has_attachment)| has_attachment)
    }

    /// Whether the provider may run tools itself, before anyone could object.
    pub fn has_hosted_tools(&self) -> bool {
        self.has_hosted_tools
    }

    /// Whether the reply is to be fetched by another request.
    pub fn is_background(&self) -> bool {
        self.is_background
    }

    /// A line for each message, without what tools gave.
    pub fn history(&self) -> Vec<String> {
        self.items.iter().filter_map(Item::line).collect()
    }

    pub fn history_before_new_text(&self) -> Vec<String> {
        let (earlier, turn) = self.items.split_at(self.turn_start());
        earlier
            .iter()
            .chain(turn.iter().filter(|item| matches!(item, Item::Output)))
            .filter_map(Item::line)
            .collect()
    }

    /// `request` with Obot's sentence in place of the user's new messages, which are forgotten here too.
    pub fn replace_new_text(&mut self, request: &Object) -> Result<String, Unreadable> {
        let (key, start) = (history_key(self.shape), self.turn_start());
        let places: Vec<usize> = self.new_messages().map(|(place, ..)| place).collect();
        for item in &mut self.items[start..] {
            if let Item::User { text, .. } = item {
                REPLACEMENT.clone_into(text);
            }
        }
        let mut edit = request.clone().edit();
        if request.get(key).is_some_and(Json::is_string) {
            return Ok(edit.set_string(key, REPLACEMENT).finish());
        }
        let entries = objects(request, key)?.into_iter().enumerate().map(|(place, entry)| {
            if places.binary_search(&place).is_ok() {
                replaced(entry)
            } else {
                entry.json().text().to_owned()
            }
        });
        Ok(edit.set(key, list(entries)).finish())
    }

    /// A start of the reply that the client has written for the model ends no turn.
    fn turn_start(&self) -> usize {
        let end = self.items.iter().rposition(|item| !matches!(item, Item::Said(_))).unwrap_or_default();
        let is_of_model = |item: &Item| matches!(item, Item::Said(_) | Item::Called(_));
        let is_end_of_model = self.items.get(end).is_some_and(is_of_model);
        self.items[..end + usize::from(is_end_of_model)]
            .iter()
            .rposition(is_of_model)
            .map_or(0, |last| last + 1)
    }

    fn new_messages(&self) -> impl Iterator<Item = (usize, &str, bool)> {
        self.items[self.turn_start()..].iter().filter_map(|item| match item {
            Item::User { place, text, has_attachment } => Some((*place, text.as_str(), *has_attachment)),
            _ => None,
        })
    }

    fn add(&mut self, place: usize, entry: &Object) -> Result<(), Unreadable> {
        entry.refuse_lookalikes(&["role", "content", "type", "tools"])?;
        // Tools may also be added in the course of a conversation.
        let mut added = entry.items("content").filter_map(|part| part.get("tool")?.get("definition"));
        self.has_hosted_tools |= offers_hosted(entry) || added.any(is_hosted);
        match entry.string("role").as_deref() {
            Some("system" | "developer") => {}
            Some("tool" | "function") => self.items.push(Item::Output),
            Some("user") => {
                let (text, others) = parts(entry)?;
                let outputs = others.iter().filter(|part| is_output(part)).count();
                self.items.extend((0..outputs).map(|_| Item::Output));
                if !text.is_empty() || outputs < others.len() {
                    self.items.push(Item::User { place, text, has_attachment: outputs < others.len() });
                }
            }
            Some("assistant") => {
                let (text, others) = parts(entry)?;
                let calls = others.iter().filter(|part| messages::is_call(part)).map(messages::call);
                let calls = calls.chain(chat::calls_in(entry)?.into_iter().map(|piece| piece.call));
                self.items.extend([Item::Said(text)].into_iter().chain(calls.map(Item::Called)));
            }
            None if self.shape == Shape::Responses
                && entry.string("type").is_some_and(|kind| kind != "message") =>
            {
                if responses::is_call(entry) {
                    self.items.push(Item::Called(responses::call(entry)));
                } else if entry.string("type").is_some_and(|kind| kind.ends_with("_output")) {
                    self.items.push(Item::Output);
                } else if !is_known_item(entry) {
                    self.items.push(Item::User { place, text: String::new(), has_attachment: true });
                }
            }
            _ => return Err(Unreadable::new(format!("message {} has no `role` that is known", place + 1))),
        }
        Ok(())
    }
}

impl Item {
    fn line(&self) -> Option<String> {
        match self {
            Self::User { text, .. } | Self::Said(text) if text.is_empty() => None,
            Self::User { text, .. } => Some(format!("User: {text}")),
            Self::Said(text) => Some(format!("Assistant: {text}")),
            Self::Called(call) => Some(format!("Assistant: {call}")),
            Self::Output => Some("Tool: [tool output redacted]".to_owned()),
        }
    }
}

fn history_key(shape: Shape) -> &'static str {
    if shape == Shape::Responses { "input" } else { "messages" }
}

fn offers_hosted(holder: &Object) -> bool {
    given(holder, "tools").is_some_and(|tools| tools.as_array().is_none_or(|mut tools| tools.any(is_hosted)))
}

fn is_hosted(tool: Json) -> bool {
    let Some(tool) = tool.as_object().filter(|tool| tool.refuse_lookalikes(&["type"]).is_ok()) else {
        return true;
    };
    let is_local =
        || tool.object("environment").is_none_or(|place| place.string("type").as_deref() == Some("local"));
    let is_of_client = |kind: &str| {
        CLIENT_TOOLS.iter().any(|start| kind.starts_with(start)) || (kind == "shell" && is_local())
    };
    tool.string("type").is_some_and(|kind| !is_of_client(&kind)) || offers_hosted(&tool)
}

/// Whether an item with no role is of the model's own work, and so holds nothing that a user has said.
fn is_known_item(item: &Object) -> bool {
    let kind = item.string("type").unwrap_or_default();
    kind.ends_with("_call")
        || ["additional_tools", "compaction", "item_reference", "mcp_", "program", "reasoning"]
            .iter()
            .any(|start| kind.starts_with(start))
}

fn is_output(part: &Object) -> bool {
    part.string("type").is_some_and(|kind| kind.ends_with("tool_result"))
}

/// A message's text, and its other parts.
fn parts<'a>(message: &Object<'a>) -> Result<(String, Vec<Object<'a>>), Unreadable> {
    if let Some(text) = message.string("content") {
        return Ok((text.into_owned(), Vec::new()));
    }
    let (mut texts, mut others) = (Vec::new(), Vec::new());
    for part in objects(message, "content")? {
        part.refuse_lookalikes(&["type", "text"])?;
        match (part.string("type"), part.string("text")) {
            (Some(kind), Some(text)) if TEXT_PARTS.contains(&&*kind) => texts.push(text),
            _ => others.push(part),
        }
    }
    Ok((texts.join("\n"), others))
}

/// The results of tools stay, or the provider would refuse a conversation in which a call has none.
fn replaced(message: Object) -> String {
    let outputs =
        message.items("content").filter(|part| part.as_object().is_some_and(|part| is_output(&part)));
    let mut kept: Vec<String> = outputs.map(|part| part.text().to_owned()).collect();
    let content = if kept.is_empty() {
        quote(REPLACEMENT)
    } else {
        kept.push(format!(r#"{{"type":"text","text":{}}}"#, quote(REPLACEMENT)));
        list(kept)
    };
    message.edit().set("content", content).finish()
}
