//! One version of a server, a skill or a plugin. It is stored in this form, so a new member needs a default.

use std::borrow::Cow;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Value, json};

use super::extension::tags_of;
use super::rules::{self, LONGEST_SUMMARY};
use super::{Fault, OFFICIAL, Weight, extension_of, items, older, text};

/// In `_meta`: the texts that were fitted for the API, as they were.
const UNFITTED: &str = "dev.tollhouse/unfitted";
const SUMMARIES: [&str; 2] = ["description", "title"];
const LARGEST: usize = 1 << 20;
/// So that a file or a page that holds it can still be read.
const DEEPEST: usize = 56;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Server,
    Skill,
    Plugin,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Status {
    Active,
    Deprecated,
    Archived,
    Deleted,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entry {
    pub kind: Kind,
    /// With its namespace.
    pub name: String,
    pub version: String,
    pub tags: Vec<String>,
    pub(crate) status: Status,
    /// In microseconds since 1970, or 0 if its source does not say.
    pub(crate) published_at: i64,
    pub(crate) updated_at: i64,
    pub(crate) is_called_latest: bool,
    /// Its name, title and description, in lower case.
    words: String,
    is_unfit: bool,
    json: Box<RawValue>,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Server, Self::Skill, Self::Plugin];

    pub fn as_str(self) -> &'static str {
        ["server", "skill", "plugin"][self as usize]
    }

    pub fn plural(self) -> &'static str {
        ["servers", "skills", "plugins"][self as usize]
    }
}

impl Entry {
    /// `item` may be in any spelling, or as the API lists it. There is no entry if a fault is fatal.
    pub fn read(kind: Kind, mut item: Value) -> (Option<Self>, Vec<Fault>) {
        let is_wrapped = kind == Kind::Server && item["server"].is_object() && item["name"].is_null();
        let mut data = if is_wrapped { item["server"].take() } else { item.take() };
        let inner =
            if kind == Kind::Server { older::respell(&mut data) } else { json!({"status": data["status"]}) };
        let noted = item["_meta"].get(OFFICIAL).unwrap_or(&inner);
        restore_summaries(&mut data);
        let mut faults = rules::check(kind, &data);
        let json =
            to_raw_value(&data).ok().filter(|json| json.get().len() <= LARGEST && !is_deeper(&data, DEEPEST));
        if json.is_none() {
            let message = "the entry is larger than 1 MiB, or nested more than 56 levels deep".to_owned();
            faults.push(Fault {
                weight: Weight::Fatal,
                path: Vec::new(),
                message,
                help: "shorten its `_meta`",
            });
        }
        faults.iter_mut().filter(|_| is_wrapped).for_each(|fault| fault.path.insert(0, "server".to_owned()));
        let Some(json) = json.filter(|_| faults.iter().all(|fault| fault.weight != Weight::Fatal)) else {
            return (None, faults);
        };

        let field = |key: &str| data[key].as_str().unwrap_or_default();
        let name = if kind == Kind::Server {
            field("name").to_owned()
        } else {
            format!("{}/{}", field("namespace"), field("name"))
        };
        let statuses = [&noted["status"], &extension_of(&data, None)["status"]];
        let status = statuses.into_iter().find_map(|status| match &*status.as_str()?.to_ascii_lowercase() {
            "deleted" => Some(Status::Deleted),
            "archived" if kind != Kind::Server => Some(Status::Archived),
            "deprecated" => Some(Status::Deprecated),
            _ => None,
        });
        let time = |key: &str| noted[key].as_str().and_then(instant).unwrap_or(0);
        let entry = Self {
            kind,
            words: [&name, field("title"), field("description")].join("\n").to_lowercase(),
            name,
            version: field("version").to_owned(),
            tags: tags_of(&data),
            status: status.unwrap_or(Status::Active),
            published_at: time("publishedAt"),
            updated_at: time("updatedAt"),
            is_called_latest: noted["isLatest"] == true,
            is_unfit: kind == Kind::Server && SUMMARIES.iter().any(|key| fitted(&data, key).is_some()),
            json,
        };
        (Some(entry), faults)
    }

    pub fn data(&self) -> Value {
        serde_json::from_str(self.text()).unwrap_or_default()
    }

    pub fn is_deprecated(&self) -> bool {
        self.status != Status::Active
    }

    /// What its publisher says of it: `tier`, `tools` and the like.
    pub fn extension(&self) -> Value {
        extension_of(&self.data(), None).clone()
    }

    /// Whether its name, title or description holds `word`, which is in lower case.
    pub fn mentions(&self, word: &str) -> bool {
        self.words.contains(word)
    }

    pub(crate) fn text(&self) -> &str {
        self.json.get()
    }

    /// The API's schema bounds a server's description and title, which many catalogs do not.
    pub(crate) fn for_api(&self) -> Cow<'_, str> {
        if !self.is_unfit {
            return self.text().into();
        }
        let mut data = self.data();
        for key in SUMMARIES {
            if let Some(fitted) = fitted(&data, key) {
                data["_meta"][UNFITTED][key] = std::mem::replace(&mut data[key], fitted.into());
            }
        }
        data.to_string().into()
    }
}

fn is_deeper(value: &Value, levels: usize) -> bool {
    let mut inner =
        items(value).iter().chain(value.as_object().into_iter().flat_map(serde_json::Map::values));
    inner.any(|inner| levels == 0 || is_deeper(inner, levels - 1))
}

/// Nothing, if it can stay as it is.
fn fitted(server: &Value, key: &str) -> Option<String> {
    match text(&server[key]) {
        Some(text) if text.chars().count() <= LONGEST_SUMMARY => None,
        Some(text) => Some(text.chars().take(LONGEST_SUMMARY - 1).chain(['…']).collect()),
        None if key == "title" && server[key].is_null() => None,
        None => Some(server["name"].as_str()?.chars().take(LONGEST_SUMMARY).collect()),
    }
}

fn restore_summaries(server: &mut Value) {
    let Some(meta) = server.get_mut("_meta").and_then(Value::as_object_mut) else { return };
    let Some(unfitted) = meta.shift_remove(UNFITTED) else { return };
    if meta.is_empty() {
        server.as_object_mut().and_then(|server| server.shift_remove("_meta"));
    }
    for (key, text) in SUMMARIES.into_iter().filter_map(|key| Some((key, unfitted[key].as_str()?))) {
        server[key] = text.into();
    }
}

pub(crate) fn now() -> i64 {
    Timestamp::now().as_microsecond()
}

/// Of a time by RFC 3339.
pub(crate) fn instant(text: &str) -> Option<i64> {
    Some(text.parse::<Timestamp>().ok()?.as_microsecond())
}

pub(crate) fn timestamp(instant: i64) -> String {
    Timestamp::from_microsecond(instant).unwrap_or_default().to_string()
}
