//! The sources in their order, and finding a name in them.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tollhouse_config::registry::{Registry, Source};
use tollhouse_config::{Secret, Storage, read_source};
use tollhouse_registry::{Cache, Fetcher, Kind, Reading, latest_of, location_of};

use super::{Found, wait_for};
use crate::{home, terminal};

/// Its file in the state folder.
pub(super) const NOTES: &str = "registry";
pub(super) const OFFICIAL_NAME: &str = "mcp-official";
const OFFICIAL_URL: &str = "https://registry.modelcontextprotocol.io";
/// Names a mirror of it, or if it is empty does without it.
const MIRROR: &str = "TOLLHOUSE_OFFICIAL_REGISTRY";
const FRESH: Duration = Duration::from_hours(1);
const LISTED_CANDIDATES: usize = 20;

/// What this machine knows beside the catalogs.
#[derive(Serialize, Deserialize)]
pub(super) struct Notes {
    pub(super) sources: Vec<Added>,
    /// By [`Found::key`].
    pub(super) runs: BTreeMap<String, u64>,
    /// By the same, what the user has agreed to.
    pub(super) answers: BTreeMap<String, Vec<String>>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Added {
    pub(super) name: String,
    /// As a source in the configuration has them.
    pub(super) settings: Value,
    /// The name of the secret that is its token or its password.
    pub(super) secret: Option<String>,
    pub(super) allows_private: bool,
}

pub(in crate::commands) struct Library {
    pub(super) shelves: Vec<Shelf>,
    pub(super) wants_refresh: bool,
}

#[derive(Clone)]
pub(in crate::commands) struct Shelf {
    pub(in crate::commands) source: Source,
    secret: Option<String>,
    pub(super) allows_private: bool,
    /// For a managed source.
    storage: Option<Storage>,
}

impl Default for Notes {
    fn default() -> Self {
        let official = Added {
            name: OFFICIAL_NAME.to_owned(),
            settings: json!({"api": {"endpoint": OFFICIAL_URL}}),
            secret: None,
            allows_private: false,
        };
        Self { sources: vec![official], runs: BTreeMap::new(), answers: BTreeMap::new() }
    }
}

impl Notes {
    pub(super) fn read() -> Result<Self> {
        Ok(home::workloads()?.notes(NOTES)?)
    }

    pub(super) fn change(change: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        home::workloads()?.change_notes(NOTES, change)
    }
}

impl Library {
    /// The user's sources, or the one of them that is named.
    pub(in crate::commands) fn open(only: Option<&str>) -> Result<Self> {
        Self::beside(&Registry::default(), &Storage::default(), only)
    }

    /// A configuration's own sources come first.
    pub(super) fn beside(registry: &Registry, storage: &Storage, only: Option<&str>) -> Result<Self> {
        let own = registry.sources.iter().filter(|source| source.endpoints.is_none()).map(|source| {
            Ok(Shelf {
                source: source.clone(),
                secret: None,
                allows_private: registry.allow_private,
                storage: Some(storage.clone()),
            })
        });
        let added = Notes::read()?.sources;
        let mut shelves: Vec<Shelf> = own
            .chain(
                added
                    .iter()
                    .filter(|added| added.name != OFFICIAL_NAME || !official_url().is_empty())
                    .map(Shelf::of),
            )
            .collect::<Result<_>>()?;
        if let Some(only) = only {
            let names: Vec<_> = shelves.iter().map(|shelf| shelf.source.name.clone()).collect();
            let place = names.iter().position(|name| name == only);
            shelves =
                vec![shelves.swap_remove(place.with_context(|| {
                    format!("there is no source `{only}`; there are: {}", names.join(", "))
                })?)];
        }
        Ok(Self { shelves, wants_refresh: false })
    }

    /// In the first source that has it. One that cannot be read ends the search, or a stranger's entry could stand in
    /// for its own. That does not go for the official one at the end.
    pub(in crate::commands) fn find(&self, name: &str) -> Result<Option<Found>> {
        for (place, shelf) in self.shelves.iter().enumerate() {
            let Reading { entries, left_out, .. } = match shelf.latest(self.wants_refresh) {
                Ok(reading) => reading,
                Err(fault) if shelf.is_open_to_all() && place + 1 == self.shelves.len() => {
                    terminal::print_warning(&format!("{fault:#}"));
                    continue;
                }
                Err(fault) => bail!("{fault:#}. It may have `{name}`; to do without it, name another source"),
            };
            let is_meant =
                |whole: &str| whole == name || whole.split_once('/').is_some_and(|(_, short)| short == name);
            let mut matches: Vec<_> = entries
                .into_iter()
                .filter(|entry| entry.kind == Kind::Server && is_meant(&entry.name))
                .collect();
            if let Some(lost) = left_out
                .iter()
                .find(|lost| is_meant(lost) && matches.iter().all(|entry| entry.name != **lost))
            {
                bail!(
                    "the source `{}` has `{lost}` as deleted or with a fault; for another server, give its whole name or its source",
                    shelf.source.name
                );
            }
            if matches.len() > 1 {
                let names: Vec<_> =
                    matches.iter().take(LISTED_CANDIDATES).map(|entry| &*entry.name).collect();
                bail!(
                    "`{name}` could mean {} servers of the source `{}`; give one in full: {}",
                    matches.len(),
                    shelf.source.name,
                    names.join(", ")
                );
            }
            if let Some(entry) = matches.pop() {
                return Ok(Some(Found { is_by_short_name: entry.name != name, entry, shelf: shelf.clone() }));
            }
        }
        Ok(None)
    }

    pub(in crate::commands) fn require(&self, name: &str) -> Result<Found> {
        self.find(name)?
            .with_context(|| format!("no source has a server `{name}`; `tollhouse search` finds names"))
    }
}

impl Shelf {
    pub(super) fn of(added: &Added) -> Result<Self> {
        let mut settings = added.settings.clone();
        if settings["api"]["endpoint"] == OFFICIAL_URL {
            settings["api"]["endpoint"] = official_url().into();
        }
        let source = read_source(&added.name, settings)
            .map_err(|fault| anyhow!("the source `{}`: {fault}", added.name))?;
        Ok(Self { source, secret: added.secret.clone(), allows_private: added.allows_private, storage: None })
    }

    /// Anyone can publish there, and say what they like of themselves.
    pub(super) fn is_open_to_all(&self) -> bool {
        let (location, mirror) = (location_of(&self.source), official_url());
        location.starts_with(OFFICIAL_URL)
            || (!mirror.is_empty() && location.trim_end_matches('/') == mirror.trim_end_matches('/'))
    }

    pub(super) fn cache(&self) -> Result<Cache> {
        Ok(Cache::of(&self.source, &home::folder()?.join("catalogs")))
    }

    /// The latest version of each name, in the order of the names.
    pub(super) fn latest(&self, wants_refresh: bool) -> Result<Reading> {
        let name = &self.source.name;
        let reading =
            self.reading(wants_refresh).with_context(|| format!("cannot read the source `{name}`"))?;
        reading
            .remark()
            .inspect(|remark| terminal::print_warning(&format!("in the source `{name}`, {remark:.400}")));
        let mut entries = reading.entries;
        entries.sort_by(|one, other| (one.kind, &one.name).cmp(&(other.kind, &other.name)));
        let names = entries.chunk_by(|one, other| (one.kind, &one.name) == (other.kind, &other.name));
        Ok(Reading {
            entries: names.filter_map(|versions| latest_of(versions).cloned()).collect(),
            ..reading
        })
    }

    fn reading(&self, wants_refresh: bool) -> Result<Reading> {
        if let Some(storage) = self.storage.as_ref().filter(|_| self.source.managed.is_some()) {
            let entries =
                wait_for(async || Ok(tollhouse_registry::published(storage, home::folder().ok()).await?))?;
            return Ok(Reading { entries, ..Reading::default() });
        }
        if self.source.file.as_ref().is_some_and(|file| file.url.is_none()) {
            return self.fetch();
        }
        let cache = self.cache()?;
        let old = match cache.get() {
            Some((reading, age)) if age < FRESH && !wants_refresh => return Ok(reading),
            old => old,
        };
        terminal::print_progress(&format!("Reading the source {}", self.source.name), true);
        let fetched = self.fetch();
        terminal::end_progress();
        match (fetched, old) {
            (Ok(reading), _) => {
                cache.put(&reading).unwrap_or_else(|error| {
                    terminal::print_warning(&format!("the catalog could not be cached: {error}"))
                });
                Ok(reading)
            }
            (Err(fault), Some((reading, age))) => {
                terminal::print_warning(&format!(
                    "the source `{}` is read from the cache, which is {} old: {fault}",
                    self.source.name,
                    age_of(age)
                ));
                Ok(reading)
            }
            (Err(fault), None) => Err(fault),
        }
    }

    fn fetch(&self) -> Result<Reading> {
        let mut source = self.source.clone();
        if let Some(secret) = self.secret.as_deref().map(home::secret).transpose()?.map(Secret::new) {
            let login = source.git.iter_mut().flat_map(|git| &mut git.auth).map(|login| &mut login.password);
            let tokens = source
                .api
                .iter_mut()
                .map(|api| &mut api.token)
                .chain(source.file.iter_mut().map(|file| &mut file.token));
            tokens.chain(login).for_each(|place| *place = Some(secret.clone()));
        }
        let fetcher =
            Fetcher { is_trusted: true, allows_private: self.allows_private, wants_only_latest: true };
        wait_for(async || Ok(fetcher.read(&source).await?))
    }
}

fn official_url() -> String {
    std::env::var(MIRROR).unwrap_or_else(|_| OFFICIAL_URL.to_owned())
}

fn age_of(age: Duration) -> String {
    match age.as_secs() / 60 {
        minutes @ ..120 => terminal::counted(minutes.try_into().unwrap_or(0), "minute"),
        minutes @ ..2880 => format!("{} hours", minutes / 60),
        minutes => format!("{} days", minutes / 1440),
    }
}
