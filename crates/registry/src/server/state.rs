//! All that the registry knows, and its lines in the ledger.
//!
//! A line's content is a byte for the format and then JSON, which for a synced catalog is compressed.

use std::collections::{BTreeMap, HashMap};
use std::io::{Read, Write};
use std::sync::Arc;

use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tollhouse_config::registry::{Claims, Registry, Source, View};
use tollhouse_config::{read_source, read_view};
use tollhouse_store::Line;

use super::OwnEndpoint;
use super::holdings::Holdings;
use crate::fetch::identity_of;
use crate::format::now;
use crate::{Catalog, Entry, Error, Kind, Reading};

const FORMAT: u8 = 1;

#[derive(Default)]
pub(super) struct State {
    pub(super) settings: Registry,
    configured_sources: BTreeMap<String, Arc<Defined<Source>>>,
    configured_views: BTreeMap<String, Arc<Defined<View>>>,
    made_sources: BTreeMap<String, Arc<Defined<Source>>>,
    made_views: BTreeMap<String, Arc<Defined<View>>>,
    synced: HashMap<String, Arc<Synced<Holdings>>>,
    own_endpoints: HashMap<String, Holdings>,
    pub(super) published: Holdings,
}

/// A source or a registry.
pub(super) struct Defined<T> {
    pub(super) it: T,
    pub(super) making: Making,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Making {
    /// What the API was sent. Null for one of the configuration's.
    pub(super) body: Value,
    pub(super) is_trusted: bool,
    pub(super) created_at: i64,
    pub(super) updated_at: i64,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Synced<Entries> {
    /// Of the source, so that another of its name does not come by these entries.
    pub(super) identity: String,
    pub(super) digest: String,
    pub(super) at: i64,
    pub(super) entries: Entries,
}

#[derive(Serialize, Deserialize)]
struct Published<E, C> {
    entry: E,
    claims: C,
}

/// Nothing stands for a removal.
pub(super) enum Change {
    Source(String, Option<Arc<Defined<Source>>>),
    View(String, Option<Arc<Defined<View>>>),
    Synced(String, Option<Arc<Synced<Holdings>>>),
    Entry(Kind, String, String, Option<Box<(Entry, Claims)>>),
}

impl State {
    pub(super) fn configure(&mut self, settings: &Registry, endpoints: &[OwnEndpoint]) {
        fn defined<T>(name: String, it: T) -> (String, Arc<Defined<T>>) {
            let making =
                Making { is_trusted: true, created_at: now(), updated_at: now(), ..Making::default() };
            (name, Arc::new(Defined { it, making }))
        }
        self.configured_sources =
            settings.sources.iter().map(|source| defined(source.name.clone(), source.clone())).collect();
        self.configured_views =
            settings.views().into_iter().map(|view| defined(view.name.clone(), view)).collect();
        let listed = |source: &Source| {
            Some((source.name.clone(), own_entries(&source.endpoints.as_ref()?.namespace, source, endpoints)))
        };
        self.own_endpoints = settings.sources.iter().filter_map(listed).collect();
        self.settings = settings.clone();
    }

    pub(super) fn apply(&mut self, changes: Vec<Change>) {
        for change in changes {
            match change {
                Change::Source(name, Some(source)) => drop(self.made_sources.insert(name, source)),
                Change::Source(name, None) => drop(self.made_sources.remove(&name)),
                Change::View(name, Some(view)) => drop(self.made_views.insert(name, view)),
                Change::View(name, None) => drop(self.made_views.remove(&name)),
                Change::Synced(name, Some(synced)) => drop(self.synced.insert(name, synced)),
                Change::Synced(name, None) => drop(self.synced.remove(&name)),
                Change::Entry(kind, name, version, published) => {
                    self.published.remove(kind, &name, &version);
                    if let Some((entry, claims)) = published.map(|published| *published) {
                        self.published.insert(entry, Some(claims));
                    }
                }
            }
        }
    }

    /// One of the configuration's hides one of the same name that the API has made.
    pub(super) fn source(&self, name: &str) -> Option<&Arc<Defined<Source>>> {
        self.configured_sources.get(name).or(self.made_sources.get(name))
    }

    pub(super) fn view(&self, name: &str) -> Option<&Arc<Defined<View>>> {
        self.configured_views.get(name).or(self.made_views.get(name))
    }

    pub(super) fn sources(&self) -> impl Iterator<Item = &Arc<Defined<Source>>> {
        merged(&self.configured_sources, &self.made_sources)
    }

    pub(super) fn views(&self) -> impl Iterator<Item = &Arc<Defined<View>>> {
        merged(&self.configured_views, &self.made_views)
    }

    /// What `/v0.1` serves.
    pub(super) fn default_view(&self) -> &str {
        self.settings
            .registries
            .first()
            .filter(|_| !self.configured_views.contains_key("default"))
            .map_or("default", |first| &first.name)
    }

    pub(super) fn managed(&self) -> Option<&Source> {
        self.sources().map(|source| &source.it).find(|source| source.managed.is_some())
    }

    pub(super) fn synced(&self, source: &Source) -> Option<&Arc<Synced<Holdings>>> {
        self.synced.get(&source.name).filter(|synced| synced.identity == self.identity(source))
    }

    /// What was synced for the operator is never a caller's, and what passed one filter has not passed another.
    pub(super) fn identity(&self, source: &Source) -> String {
        format!(
            "{} {}",
            identity_of(source),
            if self.configured_sources.contains_key(&source.name) { "configured" } else { "made" }
        )
    }

    pub(super) fn holdings(&self, source: &Source) -> Option<&Holdings> {
        match source {
            Source { managed: Some(_), .. } => Some(&self.published),
            Source { endpoints: Some(_), .. } => self.own_endpoints.get(&source.name),
            _ => self.synced(source).map(|synced| &synced.entries),
        }
    }
}

impl<T> Defined<T> {
    pub(super) fn is_configured(&self) -> bool {
        self.making.body.is_null()
    }

    /// With the members that sources and registries share.
    pub(super) fn described(&self, mut described: Value) -> Value {
        described["creationType"] = if self.is_configured() { "CONFIG" } else { "API" }.into();
        described["createdAt"] = crate::format::timestamp(self.making.created_at).into();
        described["updatedAt"] = crate::format::timestamp(self.making.updated_at).into();
        described
    }
}

impl Change {
    pub(super) fn read((name, content): Line) -> Result<Self, Error> {
        let unreadable =
            || Error(format!("the registry's `{name}` was stored by a later release; upgrade Tollhouse"));
        let json = match content.split_first() {
            None => None,
            Some((&FORMAT, json)) => Some(json),
            Some(_) => return Err(unreadable()),
        };
        let (what, key) = name.split_once(' ').unwrap_or_default();
        let making = |json: &[u8]| serde_json::from_slice::<Making>(json).ok();
        let source = |json| {
            making(json).and_then(|making| {
                Some(Arc::new(Defined { it: read_source(key, making.body.clone()).ok()?, making }))
            })
        };
        let view = |json| {
            making(json).and_then(|making| {
                Some(Arc::new(Defined { it: read_view(key, making.body.clone()).ok()?, making }))
            })
        };
        let published = |json| {
            serde_json::from_slice(json).ok().map(|Published { entry, claims }| Box::new((entry, claims)))
        };
        let change = || {
            Some(match what {
                "source" => Self::Source(key.to_owned(), unless_removed(json, source)?),
                "registry" => Self::View(key.to_owned(), unless_removed(json, view)?),
                "synced" => Self::Synced(key.to_owned(), unless_removed(json, unpack)?),
                _ => {
                    let (kind, (name, version)) =
                        (Kind::ALL.into_iter().find(|kind| kind.as_str() == what)?, key.split_once(' ')?);
                    Self::Entry(kind, name.to_owned(), version.to_owned(), unless_removed(json, published)?)
                }
            })
        };
        change().ok_or_else(unreadable)
    }
}

/// `what` is `source`, `registry` or `synced`.
pub(super) fn removal(what: &str, name: &str) -> Line {
    (format!("{what} {name}"), Vec::new())
}

pub(super) fn line(what: &str, name: &str, content: &impl Serialize) -> Line {
    (format!("{what} {name}"), [&[FORMAT][..], &serde_json::to_vec(content).unwrap_or_default()].concat())
}

/// Without claims, its removal.
pub(super) fn entry_line(entry: &Entry, claims: Option<&Claims>) -> Line {
    let (what, name) = (entry.kind.as_str(), format!("{} {}", entry.name, entry.version));
    claims.map_or_else(|| removal(what, &name), |claims| line(what, &name, &Published { entry, claims }))
}

pub(super) fn synced_line(name: &str, synced: &Synced<Vec<Entry>>) -> Result<Line, Error> {
    let pack = || {
        let mut packer = GzEncoder::new(vec![FORMAT], Compression::fast());
        packer.write_all(&serde_json::to_vec(synced)?)?;
        packer.finish()
    };
    Ok((
        format!("synced {name}"),
        pack().map_err(|error| Error(format!("cannot pack the catalog: {error}")))?,
    ))
}

fn unpack(packed: &[u8]) -> Option<Arc<Synced<Holdings>>> {
    let mut json = Vec::new();
    GzDecoder::new(packed).read_to_end(&mut json).ok()?;
    let Synced { identity, digest, at, entries } = serde_json::from_slice(&json).ok()?;
    Some(Arc::new(Synced { identity, digest, at, entries: Holdings::new(entries) }))
}

#[expect(clippy::option_option, reason = "the outer one is for `?`")]
fn unless_removed<'a, T>(
    json: Option<&'a [u8]>,
    read: impl FnOnce(&'a [u8]) -> Option<T>,
) -> Option<Option<T>> {
    json.map_or(Some(None), |json| read(json).map(Some))
}

fn merged<'a, T>(
    configured: &'a BTreeMap<String, T>,
    made: &'a BTreeMap<String, T>,
) -> impl Iterator<Item = &'a T> {
    configured
        .values()
        .chain(made.iter().filter(|(name, _)| !configured.contains_key(*name)).map(|(_, one)| one))
}

fn own_entries(namespace: &str, source: &Source, endpoints: &[OwnEndpoint]) -> Holdings {
    let mut catalog = Catalog::default();
    for OwnEndpoint { name, url, servers } in endpoints {
        let name = name.replace(|c: char| !c.is_ascii_alphanumeric() && !"._-".contains(c), "-");
        let server = json!({
            "name": format!("{namespace}/{name}"),
            "description": format!("A Tollhouse endpoint with: {}", servers.join(", ")),
            "version": "1.0.0",
            "remotes": [{"type": "streamable-http", "url": url}],
        });
        catalog.add(Kind::Server, &[], server);
    }
    let mut entries = Reading::of(catalog, &source.filter).entries;
    for entry in &mut entries {
        (entry.published_at, entry.updated_at) = (now(), now());
    }
    Holdings::new(entries)
}
