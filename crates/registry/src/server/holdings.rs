//! A source's entries, by kind and name.

use std::collections::BTreeMap;

use tollhouse_config::registry::Claims;

use crate::{Entry, Kind, latest_of};

#[derive(Default)]
pub(super) struct Holdings([BTreeMap<String, Listing>; 3]);

/// All versions of one name.
#[derive(Default)]
pub(super) struct Listing {
    /// Only those that were published have their own.
    pub(super) claims: Option<Claims>,
    /// In the order of their publication.
    versions: Vec<Entry>,
    latest: usize,
}

/// About the bytes that they take.
pub(super) fn weight_of(entries: &[Entry]) -> usize {
    entries.iter().map(|entry| entry.text().len() + 256).sum()
}

impl Holdings {
    pub(super) fn new(mut entries: Vec<Entry>) -> Self {
        let mut holdings = Self::default();
        entries.sort_by_key(|entry| entry.published_at);
        for entry in entries {
            holdings.insert(entry, None);
        }
        holdings
    }

    pub(super) fn of(&self, kind: Kind) -> &BTreeMap<String, Listing> {
        &self.0[kind as usize]
    }

    pub(super) fn all(&self) -> impl Iterator<Item = (Kind, &String, &Listing)> {
        Kind::ALL
            .into_iter()
            .flat_map(|kind| self.of(kind).iter().map(move |(name, listing)| (kind, name, listing)))
    }

    pub(super) fn find(&self, entry: &Entry) -> Option<&Entry> {
        self.of(entry.kind).get(&entry.name)?.version(&entry.version)
    }

    /// It must have no version of this text.
    pub(super) fn insert(&mut self, entry: Entry, claims: Option<Claims>) {
        let listing = self.0[entry.kind as usize].entry(entry.name.clone()).or_default();
        let place = listing.versions.partition_point(|other| other.published_at <= entry.published_at);
        listing.claims = claims;
        // Most names have one version.
        listing.versions.reserve_exact(usize::from(listing.versions.is_empty()));
        listing.versions.insert(place, entry);
        let is_last = place + 1 == listing.versions.len();
        listing.choose_latest(is_last);
    }

    pub(super) fn remove(&mut self, kind: Kind, name: &str, version: &str) {
        let listings = &mut self.0[kind as usize];
        let Some(listing) = listings.get_mut(name) else { return };
        let Some(place) = listing.versions.iter().position(|entry| entry.version == version) else { return };
        listing.versions.remove(place);
        listing.choose_latest(false);
        if listing.versions.is_empty() {
            listings.remove(name);
        }
    }
}

impl Listing {
    pub(super) fn versions(&self) -> &[Entry] {
        &self.versions
    }

    pub(super) fn latest(&self) -> Option<&Entry> {
        self.versions.get(self.latest)
    }

    /// `latest` is one too.
    pub(super) fn version(&self, version: &str) -> Option<&Entry> {
        if version == "latest" {
            self.latest()
        } else {
            self.versions.iter().find(|entry| entry.version == version)
        }
    }

    fn choose_latest(&mut self, is_only_last_new: bool) {
        let latest = if is_only_last_new {
            latest_of(self.latest().into_iter().chain(self.versions.last()))
        } else {
            latest_of(&self.versions)
        };
        self.latest = latest.and_then(|latest| self.versions.element_offset(latest)).unwrap_or(0);
    }
}
