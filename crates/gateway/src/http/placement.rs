//! Which replica has to serve a message. Most can be served by any.

use std::borrow::Cow;
use std::sync::Arc;

use tollhouse_cluster::NodeId;
use tollhouse_upstream::Affinity;
use tollhouse_wire::names::{List, meta, method};
use tollhouse_wire::{Era, Json, Kind, Message};

use super::streamable::Addressee;
use crate::asker::{Asker, Visitor};
use crate::backend::Backend;
use crate::era::session::Session;
use crate::era::stateless;
use crate::pipeline::route;

pub(super) enum Aim {
    Here,
    /// The one that an id in the message names. If that is gone, so is what the id stands for.
    Node(NodeId),
    /// That of the session, or else of the user. If it is gone, another takes its place.
    Home(Option<Arc<Session>>),
}

/// An id in a message that names a replica. A client can write any, so that replica serves only what is its own. Or
/// else a client could choose whose rules judge it, while they differ.
pub(super) enum Mark<'a> {
    /// It does nothing unless it is what the replica waits for: the answer to a question, or the retry of a call.
    Awaited,
    Task(Cow<'a, str>),
}

impl Mark<'_> {
    pub(super) fn of(message: &Message) -> Option<(NodeId, Mark<'_>)> {
        let awaited = |id: Json| Some((NodeId::unmark(&id.as_str()?)?.0, Mark::Awaited));
        let params = message.params();
        let task = match (message.kind(), &*message.method()) {
            (Kind::Result | Kind::Error, _) => return awaited(message.id()),
            (Kind::Notification, _) => None,
            (_, method::CALL_TOOL | method::GET_PROMPT | method::READ_RESOURCE) => {
                if let Some(retry) = params.get("requestState").and_then(awaited) {
                    return Some(retry);
                }
                message.meta().get(meta::RELATED_TASK)?.get("taskId")
            }
            (_, method::LISTEN) => params.object("notifications")?.items("taskIds").next(),
            (_, other) => params.get("taskId").filter(|_| other.starts_with("tasks/")),
        };
        let id = task?.as_str()?;
        Some((NodeId::unmark(&id)?.0, Mark::Task(id)))
    }

    pub(super) fn is_ours(&self, visitor: &Visitor) -> bool {
        match self {
            Self::Awaited => true,
            Self::Task(id) => visitor.gateway.memory.tasks.find(visitor, id).is_some(),
        }
    }
}

/// For `initialize`, and the stream of the 2024-11-05 transport.
pub(super) fn of_connection(visitor: &Visitor) -> Aim {
    if has_users_processes(visitor) { Aim::Home(None) } else { Aim::Here }
}

/// Then all of a user's sessions have one home.
pub(super) fn has_users_processes(visitor: &Visitor) -> bool {
    visitor
        .endpoint
        .backends
        .iter()
        .any(|backend| backend.affinity(Era::Session, None, None) == Affinity::User)
}

/// Whatever its [`Mark`].
pub(super) async fn of_message(visitor: &Visitor, addressee: &Addressee, message: &Message) -> Aim {
    let (era, session) = match addressee {
        Addressee::NewSession => return of_connection(visitor),
        Addressee::Session(session) => (Era::Session, Some(session)),
        Addressee::Stateless => (Era::Stateless, None),
    };
    let (method, params) = (message.method(), message.params());
    let party = session.map(|session| session.party());
    let affinity = |backend: &Backend| backend.affinity(era, party, visitor.account());
    let strictest = || visitor.endpoint.backends.iter().map(affinity).max().unwrap_or(Affinity::Any);
    let goes_home = match (message.kind(), &*method) {
        (Kind::Result | Kind::Error, _)
        | (_, method::PING | method::SET_LOG_LEVEL | method::INITIALIZED | method::CANCELLED) => false,
        (Kind::Notification, _) | (_, method::SUBSCRIBE | method::UNSUBSCRIBE) => session.is_some(),
        // What a task says comes outside any call, which only the home hears.
        (_, method::CALL_TOOL) if session.is_some() && params.get("task").is_some() => true,
        _ if strictest() == Affinity::Any => false,
        (_, method::DISCOVER) => false,
        (_, method::CALL_TOOL | method::GET_PROMPT | method::READ_RESOURCE) => {
            let asker = match session {
                Some(session) => Some(session.asker(visitor.clone())),
                None => stateless::asker(visitor.clone(), message).ok(),
            };
            let Some(asker) = asker else { return Aim::Here };
            let (backend, is_certain) = server_of(&asker, message).await;
            backend.is_some_and(|backend| affinity(&backend) > Affinity::Any)
                || (!is_certain && strictest() >= Affinity::Session)
        }
        (_, listing) if List::ALL.iter().any(|list| list.method() == listing) => {
            strictest() >= Affinity::Session
        }
        _ => true,
    };
    if goes_home { Aim::Home(session.cloned()) } else { Aim::Here }
}

/// Also tells whether it cannot turn out to be another: a hook may aim a call elsewhere, and a process may offer
/// more at its home than is known here.
async fn server_of(asker: &Asker, request: &Message) -> (Option<Backend>, bool) {
    let list = match &*request.method() {
        method::CALL_TOOL => List::Tools,
        method::GET_PROMPT => List::Prompts,
        _ => List::Resources,
    };
    let Some(name) = request.params().string(list.item_key()) else { return (None, true) };
    let route = route(asker, list, &name).await;
    let is_certain =
        route.backend.is_some() && route.subject.is_listed() && !asker.endpoint.rules.has_hooks();
    (route.backend, is_certain)
}
