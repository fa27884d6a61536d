//! What a client declared, and how much of it a server is told. It is never told of more.

use std::borrow::Cow;
use std::sync::{Arc, LazyLock};

use serde_json::{Map, Value};
use tollhouse_config::Question;
use tollhouse_wire::names::TASKS_EXTENSION;
use tollhouse_wire::{Era, Json, Object};

/// Each distinct set costs a process, so a set is kept small enough to be compared and stored.
const SIZE_LIMIT: usize = 4096;

/// The texts have their keys sorted, so that clients that declare the same can share an instance.
#[derive(Debug, Clone)]
pub struct Capabilities {
    /// All that can be relayed between the eras.
    relayable: Arc<str>,
    /// A stateless-era server gets the rest with each request, but may list by these.
    extensions: Arc<str>,
    /// Whether it declared the stateless era's tasks.
    pub has_tasks: bool,
}

impl Capabilities {
    pub fn new(declared: Option<Json>) -> Self {
        let declared = declared.and_then(Json::as_object);
        let members = declared.iter().flat_map(Object::iter).filter(|(name, _)| name != "tasks");
        let (mut all, mut size) = (Map::new(), 0);
        for (name, settings) in members.filter(|(_, settings)| settings.is_object()) {
            size += name.len() + settings.text().len();
            if size <= SIZE_LIMIT {
                all.extend(
                    serde_json::from_str::<Value>(settings.text())
                        .map(|settings| (name.into_owned(), settings)),
                );
            }
        }
        // The two eras' tasks are different protocols, so a server hears of them only with a request that is one.
        if let Some(extensions) = all.get_mut("extensions").and_then(Value::as_object_mut) {
            extensions.remove(TASKS_EXTENSION);
        }
        let has_tasks =
            declared.and_then(|declared| declared.get("extensions")?.get(TASKS_EXTENSION)).is_some();
        all.retain(|name, settings| {
            name != "extensions" || settings.as_object().is_some_and(|listed| !listed.is_empty())
        });
        let extensions = all
            .iter()
            .filter(|(name, _)| *name == "extensions")
            .map(|(name, listed)| (name.clone(), listed.clone()));
        Self { extensions: canonical(extensions.collect()), relayable: canonical(all), has_tasks }
    }

    /// What a session's capabilities can be made from again.
    pub fn text(&self) -> &Arc<str> {
        &self.relayable
    }

    /// The settings of one capability, if the client declared it.
    pub fn get(&self, name: &str) -> Option<Value> {
        parsed(&self.relayable).remove(name)
    }

    /// For greeting and listing a server of `era`.
    pub(crate) fn for_dialect(&self, era: Era, may_ask: &[Question]) -> Arc<str> {
        match era {
            Era::Stateless => self.extensions.clone(),
            Era::Session => match self.for_request(may_ask) {
                Cow::Borrowed(_) => self.relayable.clone(),
                Cow::Owned(narrowed) => narrowed.into(),
            },
        }
    }

    pub(crate) fn for_request(&self, may_ask: &[Question]) -> Cow<'_, str> {
        if forbidden(may_ask).next().is_none() {
            return Cow::Borrowed(&self.relayable);
        }
        let mut narrowed = parsed(&self.relayable);
        narrowed.retain(|name, _| forbidden(may_ask).all(|capability| capability != name));
        Value::Object(narrowed).to_string().into()
    }
}

/// The capabilities that a server is not to hear of.
pub(crate) fn forbidden(may_ask: &[Question]) -> impl Iterator<Item = &'static str> {
    Question::ALL.into_iter().filter(|kind| !may_ask.contains(kind)).map(Question::capability)
}

pub(crate) fn with_tasks(capabilities: &str) -> String {
    let mut all = Value::Object(parsed(capabilities));
    all["extensions"][TASKS_EXTENSION] = Map::new().into();
    all.to_string()
}

fn parsed(text: &str) -> Map<String, Value> {
    serde_json::from_str(text).unwrap_or_default()
}

fn canonical(members: Map<String, Value>) -> Arc<str> {
    static NONE: LazyLock<Arc<str>> = LazyLock::new(|| "{}".into());
    if members.is_empty() {
        return NONE.clone();
    }
    let mut object = Value::Object(members);
    object.sort_all_objects();
    object.to_string().into()
}
