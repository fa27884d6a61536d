//! Which call, caller and server each task belongs to.
//!
//! A task keeps its server's id, unless the same user already has that id from another server or instance. With
//! replicas, the id is marked with the one that follows the task.

use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;
use tollhouse_policy::Call;
use tollhouse_upstream::{Party, Place};
use tollhouse_wire::names::meta;
use tollhouse_wire::{Document, Edit, Object};

use crate::asker::{Asker, Visitor};
use crate::conversation::Conversation;

const REMEMBERED: usize = 100_000;
const ARGUMENT_BYTES: u64 = 128 << 20;
const SPELLINGS: usize = 32;
const LONGEST_ID: usize = 1024;

pub(crate) struct Tasks {
    /// By scope and the id that the client knows.
    by_client: Cache<(String, String), Arc<Task>>,
    /// The scope that last got each id from a shared place. A server that restarts may give an id out again.
    owners: Cache<(String, u64, String), String>,
    /// What the calls that started them were sent with, while there are hooks to be told. By the same key.
    arguments: Cache<(String, String), Document, BySize>,
    noted: Notify,
}

pub(crate) struct Task {
    pub(crate) own_id: String,
    pub(crate) server: String,
    /// The own name of the tool whose call made it.
    pub(crate) tool: String,
    pub(crate) place: Place,
    /// The client that made it.
    party: Weak<Party>,
    /// The gateway made it up, around a result that it keeps. Its server knows nothing of it.
    pub(crate) is_made_up: AtomicBool,
    /// Its server has agreed to cancel it, for a client of the other era.
    pub(crate) cancelled: CancellationToken,
    /// Holds a session-era server's questions for a stateless client.
    pub(crate) escort: Mutex<Weak<Conversation>>,
    /// The keys of a stateless-era server's questions that a session client has answered. It is held while one is asked.
    pub(crate) answered: tokio::sync::Mutex<HashSet<String>>,
    /// Tells those who watch it that it may have changed.
    pub(crate) news: watch::Sender<()>,
}

#[derive(Clone)]
struct BySize;

impl Weighter<(String, String), Document> for BySize {
    fn weight(&self, (scope, id): &(String, String), arguments: &Document) -> u64 {
        (scope.len() + id.len() + arguments.text().len() + 256) as u64
    }
}

impl Tasks {
    pub(super) fn new() -> Self {
        Self {
            by_client: Cache::new(REMEMBERED),
            owners: Cache::new(REMEMBERED),
            arguments: Cache::with_weighter(32, ARGUMENT_BYTES, BySize),
            noted: Notify::new(),
        }
    }

    /// Notes the task that `result` announces. Nothing, if no id is left for it.
    pub(crate) fn note(
        &self,
        asker: &Asker,
        call: &Call,
        result: &Object,
        place: &Place,
    ) -> Option<Arc<Task>> {
        let tool = &call.subject;
        let own_id = announced_id(result).filter(|id| id.len() <= LONGEST_ID)?;
        let task = Arc::new(Task {
            own_id: own_id.to_string(),
            server: tool.server.clone(),
            tool: tool.own_name.clone(),
            place: place.clone(),
            party: Arc::downgrade(&asker.seat.party),
            is_made_up: AtomicBool::new(false),
            cancelled: CancellationToken::new(),
            escort: Mutex::default(),
            answered: tokio::sync::Mutex::default(),
            news: watch::Sender::new(()),
        });
        let is_free = |id: &String| {
            self.find(asker, id).is_none_or(|other| other.server == task.server && other.place.is_gone())
        };
        let again =
            self.exposed_ids(asker, &task.server, &own_id).find(|(_, other)| other.place.id == place.id);
        let id = again.map(|(id, _)| id).or_else(|| spellings(asker, &task.server, &own_id).find(is_free))?;
        if place.is_shared {
            self.owners.insert((task.server.clone(), place.id, task.own_id.clone()), asker.scope());
        }
        match call.message.params().get("arguments").filter(|_| asker.endpoint.rules.has_hooks()) {
            Some(arguments) => self.arguments.insert((asker.scope(), id.clone()), arguments.to_document()),
            None => drop(self.arguments.remove(&(asker.scope(), id.clone()))),
        }
        self.by_client.insert((asker.scope(), id), task.clone());
        self.noted.notify_waiters();
        Some(task)
    }

    pub(crate) fn find(&self, visitor: &Visitor, id: &str) -> Option<Arc<Task>> {
        let task = self.by_client.get(&(visitor.scope(), id.to_owned()))?;
        let owner = || self.owners.get(&(task.server.clone(), task.place.id, task.own_id.clone()));
        (!task.place.is_shared || owner() == Some(visitor.scope())).then_some(task)
    }

    pub(crate) fn arguments(&self, visitor: &Visitor, id: &str) -> Option<Document> {
        self.arguments.get(&(visitor.scope(), id.to_owned()))
    }

    /// The user's tasks that have this id at `server`. There is more than one only if its instances count alike.
    fn exposed_ids(
        &self,
        visitor: &Visitor,
        server: &str,
        own_id: &str,
    ) -> impl Iterator<Item = (String, Arc<Task>)> {
        let found = spellings(visitor, server, own_id)
            .filter_map(|id| self.find(visitor, &id).map(|task| (id, task)));
        found.filter(move |(_, task)| task.server == server && task.own_id == own_id)
    }
}

/// An edit of a server's `params` or result that names its task as the client knows it. Nothing, if it names a
/// task that is not the client's, as a shared process might.
pub(crate) fn expose<'a>(
    asker: &Asker,
    server: &str,
    holder: &Object<'a>,
    place: Option<&Place>,
) -> Option<Edit<'a>> {
    let likelihood = |(_, task): &(String, Arc<Task>)| {
        (
            place.is_some_and(|place| place.id == task.place.id),
            task.party.as_ptr() == Arc::as_ptr(&asker.seat.party),
        )
    };
    rename(holder, &|own_id| {
        let likeliest = asker.gateway.memory.tasks.exposed_ids(asker, server, own_id).max_by_key(likelihood);
        likeliest
            .map(|(id, _)| id)
            .or_else(|| spellings(asker, server, own_id).next().filter(|_| is_sole_user(asker)))
    })
}

/// A task's first question can overtake the answer that announces the task, so this waits a moment for that.
pub(crate) async fn expose_soon<'a>(asker: &Asker, server: &str, holder: &Object<'a>) -> Option<Edit<'a>> {
    let deadline = Instant::now() + Duration::from_secs(1);
    loop {
        let noted = asker.gateway.memory.tasks.noted.notified();
        if let exposed @ Some(_) = expose(asker, server, holder, None) {
            return exposed;
        }
        timeout_at(deadline, noted).await.ok()?;
    }
}

/// In either era's form.
pub(crate) fn announced_id<'a>(result: &Object<'a>) -> Option<Cow<'a, str>> {
    let is_task = result.string("resultType").is_some_and(|kind| kind == "task");
    if is_task { result.string("taskId") } else { result.object("task")?.string("taskId") }
}

/// The reverse of [`expose`], for what a client sends.
pub(crate) fn conceal<'a>(visitor: &Visitor, holder: &Object<'a>) -> Option<Edit<'a>> {
    let own_id = |id: &str| visitor.gateway.memory.tasks.find(visitor, id).map(|task| task.own_id.clone());
    let mut edit = holder.clone().edit();
    rename_related(holder, &mut edit, &|id| {
        own_id(id).or_else(|| is_sole_user(visitor).then(|| id.to_owned()))
    })?;
    Some(edit)
}

/// A client's answer to a question, naming its task as the server knows it.
pub(crate) fn restore(visitor: &Visitor, answer: Document) -> Document {
    let restored = answer.json().as_object().and_then(|given| conceal(visitor, &given)?.to_document().ok());
    restored.unwrap_or(answer)
}

/// Without tokens there is one user, so a task that we have not seen cannot be another's.
pub(crate) fn is_sole_user(visitor: &Visitor) -> bool {
    visitor.endpoint.name.is_none() && !visitor.endpoint.authenticator.needs_token()
}

fn rename<'a>(holder: &Object<'a>, new_id: &impl Fn(&str) -> Option<String>) -> Option<Edit<'a>> {
    let mut edit = renamed(holder, new_id)?;
    if let Some(task) = holder.object("task") {
        edit.nest("task", renamed(&task, new_id)?);
    }
    rename_related(holder, &mut edit, new_id)?;
    Some(edit)
}

fn rename_related<'a>(
    holder: &Object<'a>,
    edit: &mut Edit<'a>,
    new_id: &impl Fn(&str) -> Option<String>,
) -> Option<()> {
    if let Some((related, given)) =
        holder.object("_meta").and_then(|given| Some((given.object(meta::RELATED_TASK)?, given)))
    {
        let mut meta = given.edit();
        meta.nest(meta::RELATED_TASK, renamed(&related, new_id)?);
        edit.nest("_meta", meta);
    }
    Some(())
}

fn renamed<'a>(holder: &Object<'a>, new_id: &impl Fn(&str) -> Option<String>) -> Option<Edit<'a>> {
    let mut edit = holder.clone().edit();
    if let Some(old) = holder.string("taskId")
        && let new = new_id(&old)?
        && new != old
    {
        edit.set_string("taskId", &new);
    }
    Some(edit)
}

/// The ids that a task may be known by, the plainest first.
fn spellings(visitor: &Visitor, server: &str, own_id: &str) -> impl Iterator<Item = String> {
    let plain = (0..SPELLINGS).map(move |number| match number {
        0 => own_id.to_owned(),
        1 => format!("{server}:{own_id}"),
        _ => format!("{server}:{number}:{own_id}"),
    });
    plain.map(|id| visitor.gateway.marked(id))
}
