//! A file of entries, in whichever format it has.

use std::collections::HashSet;

use serde_json::{Map, Value, json};
use tollhouse_config::{Diagnostic, Located, decode_text};

use super::{Entry, Fault, Kind, Status, Weight, legacy, now, salvage, text, timestamp};
use crate::Error;

const SCHEMA: &str = "https://raw.githubusercontent.com/stacklok/toolhive-core/main/registry/types/data/upstream-registry.schema.json";

#[derive(Default)]
pub struct Catalog {
    pub entries: Vec<Entry>,
    pub faults: Vec<Fault>,
    /// The names of the servers that were skipped or are deleted.
    pub(crate) left_out: Vec<String>,
    /// All but the entries, in the upstream format.
    frame: Map<String, Value>,
    known: HashSet<(Kind, String, String)>,
}

impl Catalog {
    /// `name` is what messages call it.
    pub fn parse(name: &str, bytes: &[u8]) -> Result<Self, Error> {
        let data = salvage(bytes).ok_or(()).or_else(|()| {
            // This way is slower, and knows where a fault is.
            let located = Located::parse(name, &decode_text(bytes).map_err(Error)?);
            located.map(|located| located.data).map_err(|report| {
                let first = report.iter().next();
                let place = first
                    .and_then(Diagnostic::position)
                    .map(|at| format!("line {}, column {}: ", at.line, at.column));
                Error(format!("{}{}", place.unwrap_or_default(), first.map_or("", |fault| fault.message())))
            })
        });
        Self::read(data?)
    }

    /// A server.json, a list of them, a page of the API, or either of ToolHive's catalogs.
    pub fn read(mut file: Value) -> Result<Self, Error> {
        let mut catalog = Self::default();
        let has = |holder: &Value, keys: &[&str]| keys.iter().any(|key| holder.get(key).is_some());
        if file.is_array() {
            catalog.add_list(Kind::Server, &[], file)?;
        } else if has(&file["data"], &["servers", "skills", "plugins"]) {
            for kind in Kind::ALL {
                let list = file["data"].get_mut(kind.plural()).map(Value::take);
                catalog.add_list(kind, &["data", kind.plural()], list.unwrap_or_default())?;
            }
            catalog.frame = file.as_object().cloned().unwrap_or_default();
        } else if file["servers"].is_array() || (file["servers"].is_null() && file["metadata"]["count"] == 0)
        {
            catalog.add_list(Kind::Server, &["servers"], file["servers"].take())?;
        } else if file["servers"].is_object() || file["remote_servers"].is_object() {
            catalog.add_legacy(file);
        } else if has(&file, &["name", "server", "packages", "remotes"]) {
            catalog.add(if has(&file, &["namespace"]) { Kind::Skill } else { Kind::Server }, &[], file);
        } else {
            return Err(Error(
                "it is no catalog: it has neither `data.servers`, nor `servers`, nor a server's `name`"
                    .to_owned(),
            ));
        }
        Ok(catalog)
    }

    /// One line for each entry that was left out.
    pub fn skipped(&self) -> Vec<String> {
        let mut fatal: Vec<_> = self.faults.iter().filter(|fault| fault.weight == Weight::Fatal).collect();
        let entry = |fault: &Fault| {
            fault
                .path
                .iter()
                .position(|step| step.parse::<usize>().is_ok())
                .map_or(2, |at| at + 1)
                .min(fault.path.len())
        };
        fatal.dedup_by(|later, first| later.path[..entry(later)] == first.path[..entry(first)]);
        fatal.iter().map(|fault| format!("/{}: {}", fault.path.join("/"), fault.message)).collect()
    }

    /// In ToolHive's upstream format.
    pub fn to_file(&self) -> Value {
        let mut file = json!({"$schema": SCHEMA, "version": "1.0.0", "meta": {}, "data": {"servers": []}});
        for (key, value) in self
            .frame
            .iter()
            .filter(|(key, value)| value.is_object() || !["meta", "data"].contains(&key.as_str()))
        {
            file[key] = value.clone();
        }
        if !file["meta"]["last_updated"].is_string() {
            file["meta"]["last_updated"] = timestamp(now() / 1_000_000 * 1_000_000).into();
        }
        for kind in Kind::ALL {
            let list: Vec<_> =
                self.entries.iter().filter(|entry| entry.kind == kind).map(Entry::data).collect();
            if kind == Kind::Server || !list.is_empty() || file["data"].get(kind.plural()).is_some() {
                file["data"][kind.plural()] = list.into();
            }
        }
        file
    }

    pub(crate) fn add(&mut self, kind: Kind, path: &[&str], item: Value) {
        let name = text(&item["name"]).or(text(&item["server"]["name"])).map(|name| format!("{name:.200}"));
        let (entry, mut faults) = Entry::read(kind, item);
        if let Some(name) =
            name.filter(|_| entry.as_ref().is_none_or(|entry| entry.status == Status::Deleted))
        {
            for fault in faults.iter_mut().filter(|fault| fault.weight == Weight::Fatal) {
                fault.message = format!("{}, in `{name}`", fault.message);
            }
            self.left_out.extend((kind == Kind::Server).then_some(name));
        }
        if let Some(entry) = entry.filter(|entry| entry.status != Status::Deleted) {
            if self.known.insert((kind, entry.name.clone(), entry.version.clone())) {
                self.entries.push(entry);
            } else {
                let message = format!("version {} of `{}` has come before", entry.version, entry.name);
                faults.push(Fault {
                    weight: Weight::Fatal,
                    path: vec!["version".to_owned()],
                    message,
                    help: "keep one of the two",
                });
            }
        }
        for mut fault in faults {
            fault.path.splice(..0, path.iter().map(|step| (*step).to_owned()));
            self.faults.push(fault);
        }
    }

    fn add_list(&mut self, kind: Kind, path: &[&str], list: Value) -> Result<(), Error> {
        let list = match list {
            Value::Array(list) => list,
            Value::Null => Vec::new(),
            _ => return Err(Error(format!("`{}` must be a list", path.join(".")))),
        };
        for (index, item) in list.into_iter().enumerate() {
            self.add(kind, &[path, &[&index.to_string()]].concat(), item);
        }
        Ok(())
    }

    fn add_legacy(&mut self, file: Value) {
        let Value::Object(members) = file else { return };
        for (key, value) in members {
            match (key.as_str(), value) {
                ("servers" | "remote_servers", Value::Object(entries)) => {
                    for (name, entry) in entries {
                        self.add(Kind::Server, &[&key, &name], legacy::to_server(&name, entry));
                    }
                }
                ("$schema" | "version" | "servers" | "remote_servers", _) | (_, Value::Null) => {}
                ("last_updated", time) => {
                    drop(self.frame.insert("meta".to_owned(), json!({"last_updated": time})))
                }
                ("groups", groups) => {
                    drop(self.frame.insert("data".to_owned(), json!({"servers": [], "groups": groups})))
                }
                (_, other) => drop(self.frame.insert(key, other)),
            }
        }
    }
}
