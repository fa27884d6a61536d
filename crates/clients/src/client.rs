//! What can be done to a client's list of servers.

use std::path::{Path, PathBuf};

use serde_json::{Map, Value, json};

use crate::document::Document;
use crate::entry::{Listing, Style};
use crate::folders::Base;
use crate::format::Format;
use crate::format::Step::{self, Index, Key};
use crate::import::{self, Dialect};
use crate::variables::Variables;
use crate::{CLIENTS, Entry, Error, Folders, Problem, file};

#[derive(Debug)]
pub struct Client {
    pub id: &'static str,
    pub title: &'static str,
    pub(crate) base: Base,
    pub(crate) path: &'static str,
    /// Other programs create the file's folder too, so it is no sign of this client.
    pub(crate) shares_folder: bool,
    pub(crate) format: Format,
    /// The text that stands in for a missing or empty file.
    pub(crate) new_file: &'static str,
    /// The top-level key of the servers.
    pub(crate) section: &'static str,
    pub(crate) listing: Listing,
    pub(crate) style: Style,
    /// Members that a new entry needs, and that the user may then change.
    pub(crate) defaults: fn() -> Value,
    pub(crate) dialect: Dialect,
    pub(crate) variables: Variables,
}

/// One server in a file.
struct Listed<'a> {
    place: Step<'a>,
    name: &'a str,
    written: &'a Value,
}

impl Client {
    pub fn find(id: &str) -> Option<&'static Self> {
        CLIENTS.iter().find(|client| client.id == id)
    }

    pub fn file(&self, folders: &Folders) -> PathBuf {
        folders.get(self.base).join(self.path)
    }

    pub fn is_installed(&self, folders: &Folders) -> bool {
        let file = self.file(folders);
        file.exists() || !self.shares_folder && file.parent().is_some_and(Path::is_dir)
    }

    /// The servers in the file, as `mcpServers` entries whose variables are written `${NAME}` and whose
    /// literal `${` is written `$${`. A missing file has none.
    pub fn servers(&self, folders: &Folders) -> Result<Vec<(String, Value)>, Error> {
        self.with_file(folders, |path| {
            let document = self.parse(&file::read(path)?)?;
            let servers = self.listed(document.data())?.into_iter().filter_map(|server| {
                Some((server.name.to_owned(), import::normalise(self, server.written)?))
            });
            Ok(servers.collect())
        })
    }

    /// Writes `entry`. One that has its name is updated if it points where `entry` or `replaces` does, and
    /// is otherwise the user's own: [`Problem::NameTaken`].
    pub fn add(&self, folders: &Folders, entry: &Entry, replaces: Option<&Entry>) -> Result<(), Error> {
        let is_ours = |server: &&Listed| {
            [Some(entry), replaces]
                .into_iter()
                .flatten()
                .any(|ours| self.style.points_at(server.written, ours))
        };
        self.edit(folders, |data, document| {
            let mut namesakes = self.listed(data)?;
            namesakes.retain(|server| server.name == entry.name);
            match namesakes.iter().find(is_ours) {
                Some(server) => self.update(document, server.place, entry),
                None if namesakes.is_empty() => self.insert(document, entry),
                None => Err(Problem::NameTaken(entry.name.clone())),
            }
        })?;
        Ok(())
    }

    /// Deletes the entry of that name if it still points where `entry` does, and says whether it did.
    pub fn remove(&self, folders: &Folders, entry: &Entry) -> Result<bool, Error> {
        self.edit(folders, |data, document| {
            // From the end, so that the other places in a list stay right.
            for server in self.listed(data)?.iter().rev() {
                if server.name == entry.name && self.style.points_at(server.written, entry) {
                    document.remove(&[Key(self.section)], server.place)?;
                }
            }
            Ok(())
        })
    }

    fn insert(&self, document: &mut Document, entry: &Entry) -> Result<(), Problem> {
        let mut members = Map::new();
        if self.listing != Listing::Map {
            members.insert("name".to_owned(), entry.name.as_str().into());
        }
        members.extend(self.style.members(entry)?);
        if let Value::Object(defaults) = (self.defaults)() {
            members.extend(defaults);
        }
        let section = Key(self.section);
        match &document.data()[self.section] {
            Value::Object(_) => document.set(&[section], Key(&entry.name), &members.into()),
            Value::Array(list) => document.set(&[section], Index(list.len()), &members.into()),
            _ if self.listing == Listing::List => document.set(&[], section, &json!([members])),
            _ => document.set(&[], section, &json!({&entry.name: members})),
        }
    }

    fn update(&self, document: &mut Document, place: Step, entry: &Entry) -> Result<(), Problem> {
        let path = [Key(self.section), place];
        for (key, value) in &self.style.members(entry)? {
            document.set(&path, Key(key), value)?;
        }
        self.style.unused_key(entry).map_or(Ok(()), |key| document.remove(&path, Key(key)))
    }

    fn listed<'a>(&self, data: &'a Value) -> Result<Vec<Listed<'a>>, Problem> {
        let is_list = self.listing == Listing::List;
        match &data[self.section] {
            Value::Null => Ok(Vec::new()),
            Value::Object(map) if !is_list => {
                Ok(map.iter().map(|(name, written)| Listed { place: Key(name), name, written }).collect())
            }
            Value::Array(list) if is_list => {
                let named = list.iter().enumerate().filter_map(|(index, written)| {
                    // Continue's `uses` stands for a server that is defined elsewhere.
                    let name = written["name"].as_str().or(written["uses"].as_str())?;
                    Some(Listed { place: Index(index), name, written })
                });
                Ok(named.collect())
            }
            _ => Err(Problem::Shape {
                what: format!("`{}`", self.section),
                expected: if is_list { "list of servers" } else { "map of names to servers" },
            }),
        }
    }

    /// Gives `change` the file's data and the document to edit, and says whether the file changed.
    fn edit(
        &self,
        folders: &Folders,
        change: impl Fn(&Value, &mut Document) -> Result<(), Problem>,
    ) -> Result<bool, Error> {
        self.with_file(folders, |path| {
            file::rewrite(path, |bytes| {
                let mut document = self.parse(bytes)?;
                change(&document.data().clone(), &mut document)?;
                Ok(document.into_edited())
            })
        })
    }

    fn parse(&self, bytes: &[u8]) -> Result<Document, Problem> {
        let bytes = if bytes.trim_ascii().is_empty() { self.new_file.as_bytes() } else { bytes };
        Document::parse(bytes, self.format, self.section)
    }

    fn with_file<T>(
        &self,
        folders: &Folders,
        work: impl FnOnce(&Path) -> Result<T, Problem>,
    ) -> Result<T, Error> {
        let file = self.file(folders);
        work(&file).map_err(|problem| Error { file, problem })
    }
}
