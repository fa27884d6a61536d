//! A client's request as the rules get it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use tollhouse_auth::Caller;
use tollhouse_wire::names::method;
use tollhouse_wire::{Message, Object};
use uuid::Uuid;

use crate::hooks::Panel;
use crate::subject::{Feature, Subject};

/// A request or notification that has been routed.
#[derive(Debug, Clone)]
pub struct Call {
    pub caller: Arc<Caller>,
    pub subject: Arc<Subject>,
    pub message: Message,
    /// It only completes an argument or follows a task, and has no arguments of its own to judge.
    pub is_indirect: bool,
    pub sender: Sender,
    pub origin: Origin,
    pub trail: Trail,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sender {
    Client,
    /// A client that goes on with a call which the rate limits have counted.
    Sequel,
    /// The same, and the gateway has already had the client's replies checked, or will when it passes them on.
    Relay,
    /// The gateway, looking after a task. There is nothing of the client's in the message.
    Gateway,
}

/// What hooks are told beside the message and its caller.
#[derive(Debug, Clone, Default)]
pub struct Origin {
    /// The id of its record.
    pub decision: Uuid,
    /// Nothing, for a client on stdio.
    pub address: Option<IpAddr>,
    /// What the client calls itself.
    pub client: Option<Arc<str>>,
    /// How its server is reached.
    pub server_transport: &'static str,
}

/// What has happened to a request so far. It is carried over when a rewrite has it routed again.
#[derive(Debug, Clone, Default)]
pub struct Trail {
    pub(crate) as_sent: Option<Message>,
    /// The places of the steps that have had their turn.
    pub(crate) done: Vec<usize>,
    /// The methods and subjects that it had before.
    pub(crate) earlier: Vec<(String, Arc<Subject>)>,
    pub(crate) panel: Panel,
    /// For a [`Sender::Sequel`] that any replica may have seen before. It is free only the first time that this is
    /// shown, which is remembered for this long.
    pub voucher: Option<(String, Duration)>,
}

impl Call {
    /// Straight from a client.
    pub fn new(caller: Arc<Caller>, subject: Arc<Subject>, message: Message, origin: Origin) -> Self {
        Self {
            caller,
            subject,
            message,
            is_indirect: false,
            sender: Sender::Client,
            origin,
            trail: Trail::default(),
        }
    }

    pub(crate) fn arguments(&self) -> Object<'_> {
        self.message.params().object("arguments").unwrap_or_else(Object::empty)
    }

    /// Whether what comes of it belongs to a tool call, as all does that is said about a task.
    pub(crate) fn is_of_tool(&self) -> bool {
        self.subject.feature == Feature::Tool
    }
}

/// The method and the parameters that a request is routed by.
pub(crate) fn aim(request: &Message) -> [Option<String>; 5] {
    let (name, params) = (request.method(), request.params());
    let reference = params.object("ref").filter(|_| name == method::COMPLETE).unwrap_or_else(Object::empty);
    let key = if name == method::SUBSCRIBE { Some("uri") } else { method::subject_key(&name) };
    let subject = key.and_then(|key| params.string(key));
    [Some(name), subject, reference.string("type"), reference.string("name"), reference.string("uri")]
        .map(|part| part.map(String::from))
}
