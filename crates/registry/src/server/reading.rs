//! The read API: a registry's sources as one list, by name and then by the version's text.

use std::borrow::Cow;
use std::ops::Bound;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::json;
use tollhouse_config::registry::Claims;

use super::access::Access;
use super::holdings::{Holdings, Listing, weight_of};
use super::routes::{Answer, Outcome, Refusal};
use super::state::State;
use crate::format::{OFFICIAL, instant, timestamp};
use crate::{Entry, Kind};

/// A page ends early once it is this large.
const LARGEST_PAGE: usize = 16 << 20;

pub(super) struct Query<'a>(Vec<(Cow<'a, str>, Cow<'a, str>)>);

/// What one caller sees of one registry.
struct Sight<'a> {
    /// In the order of priority, each with its source's claims.
    sources: Vec<(&'a Holdings, &'a Claims)>,
    access: Access<'a>,
    kind: Kind,
}

pub(super) fn serve(state: &State, access: Access, view: &str, path: &[&str], query: &Query) -> Outcome {
    let view = &state.view(view).ok_or_else(|| Refusal::missing("registry", view))?.it;
    access.require_sight(&view.claims, "this registry")?;
    let (kind, rest) = match path {
        ["servers", rest @ ..] => (Kind::Server, rest),
        ["x", "dev.toolhive", "skills", rest @ ..] => (Kind::Skill, rest),
        ["x", "dev.toolhive", "plugins", rest @ ..] => (Kind::Plugin, rest),
        _ => return Err(Refusal::no_route()),
    };
    let sources = view.sources.iter().filter_map(|name| Some(&state.source(name)?.it));
    let sight = Sight {
        sources: sources.filter_map(|source| Some((state.holdings(source)?, &source.claims))).collect(),
        access,
        kind,
    };
    // A proxy in front may have decoded the name's `%2F`.
    let (name, version) = match rest {
        [] => return sight.page(query),
        [_, _] if kind != Kind::Server => (rest, Some("latest")),
        [name @ .., "versions"] => (name, None),
        [name @ .., "versions", version] => (name, Some(*version)),
        _ => return Err(Refusal::no_route()),
    };
    let name = name.join("/");
    let listing = sight.find(&name).ok_or_else(|| Refusal::missing(kind.as_str(), &name))?;
    match version {
        Some(version) => Ok(Answer::ok(&item(
            listing,
            listing.version(version).ok_or_else(|| Refusal::missing("version", version))?,
        ))),
        None if weight_of(listing.versions()) > 4 * LARGEST_PAGE => Err(Refusal(
            400,
            "its versions are too large for one reply; ask for one, or list them in pages".to_owned(),
        )),
        None => Ok(list(
            kind,
            &listing.versions().iter().rev().map(|entry| item(listing, entry)).collect::<Vec<_>>(),
            None,
        )),
    }
}

impl<'a> Query<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        Self(url::form_urlencoded::parse(text.as_bytes()).collect())
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(key, value)| key == name && !value.is_empty()).map(|(_, value)| &**value)
    }

    fn read<T>(
        &self,
        name: &str,
        wanted: &str,
        read: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>, Refusal> {
        self.get(name)
            .map(|text| read(text).ok_or_else(|| Refusal(400, format!("`{name}` must be {wanted}"))))
            .transpose()
    }
}

impl<'a> Sight<'a> {
    fn find(&self, name: &str) -> Option<&'a Listing> {
        let seen = |(holdings, claims): &(&'a Holdings, &Claims)| {
            holdings.of(self.kind).get(name).filter(|listing| self.sees(listing, claims))
        };
        self.sources.iter().find_map(seen)
    }

    fn sees(&self, listing: &Listing, of_source: &Claims) -> bool {
        self.access.sees(listing.claims.as_ref().unwrap_or(of_source))
    }

    /// Of the sources in which the caller sees a name, the first supplies it.
    fn listings(&self, from: &str) -> impl Iterator<Item = &'a Listing> {
        let seen = |(holdings, claims): &(&'a Holdings, &'a Claims)| {
            let (claims, later) =
                (*claims, holdings.of(self.kind).range::<str, _>((Bound::Included(from), Bound::Unbounded)));
            later.filter(move |(_, listing)| self.sees(listing, claims)).peekable()
        };
        let mut sources: Vec<_> = self.sources.iter().map(seen).collect();
        std::iter::from_fn(move || {
            let (name, listing) = sources
                .iter_mut()
                .filter_map(|source| source.peek().copied())
                .min_by_key(|(name, _)| *name)?;
            for source in &mut sources {
                source.next_if(|(other, _)| *other == name);
            }
            Some(listing)
        })
    }

    fn page(&self, query: &Query) -> Outcome {
        let (usual, most) = if self.kind == Kind::Server { (30, 1000) } else { (50, 100) };
        let limit = query
            .read("limit", "a number above 0", |text| text.parse::<usize>().ok().filter(|limit| *limit > 0))?
            .unwrap_or(usual)
            .min(most);
        // An unescaped `+` arrives as a space.
        let since =
            query.read("updated_since", "a time by RFC 3339", |text| instant(&text.replace(' ', "+")))?;
        let cursor = query.read("cursor", "a `nextCursor`, unchanged", |text| {
            let text = String::from_utf8(BASE64_STANDARD.decode(text.replace(' ', "+")).ok()?).ok()?;
            text.split_once(',').map(|(name, version)| (name.to_owned(), version.to_owned()))
        })?;
        let after = cursor.as_ref().map_or(("", ""), |(name, version)| (name, version));
        let word = query.get("search").map(str::to_lowercase);
        let version = query.get("version").or((self.kind != Kind::Server).then_some("latest"));
        let statuses = query.get("status").filter(|_| self.kind != Kind::Server);
        let is_wanted = |entry: &&Entry| {
            word.as_ref().is_none_or(|word| entry.mentions(word))
                && (&*entry.name, &*entry.version) > after
                && since.is_none_or(|since| entry.updated_at > since)
                && statuses.is_none_or(|statuses| {
                    statuses.split(',').any(|status| json!(entry.status) == status.trim())
                })
        };
        let (mut items, mut size, mut last) = (Vec::new(), 0, None::<&Entry>);
        for listing in self.listings(after.0) {
            let versions = version.map_or(listing.versions(), |version| {
                listing.version(version).map_or(&[], std::slice::from_ref)
            });
            let mut wanted: Vec<_> = versions.iter().filter(is_wanted).collect();
            wanted.sort_by_key(|entry| &entry.version);
            for entry in wanted {
                if items.len() == limit || size > LARGEST_PAGE {
                    let cursor =
                        last.map(|last| BASE64_STANDARD.encode(format!("{},{}", last.name, last.version)));
                    return Ok(list(self.kind, &items, cursor));
                }
                items.push(item(listing, entry));
                (size, last) = (size + entry.text().len(), Some(entry));
            }
        }
        Ok(list(self.kind, &items, None))
    }
}

fn item(listing: &Listing, entry: &Entry) -> String {
    if entry.kind != Kind::Server {
        return entry.text().to_owned();
    }
    let is_latest = listing.latest().is_some_and(|latest| std::ptr::eq(latest, entry));
    let noted = json!({"status": entry.status, "publishedAt": timestamp(entry.published_at), "updatedAt": timestamp(entry.updated_at), "isLatest": is_latest});
    format!(r#"{{"server":{},"_meta":{{"{OFFICIAL}":{noted}}}}}"#, entry.for_api())
}

fn list(kind: Kind, items: &[String], cursor: Option<String>) -> Answer {
    let mut metadata = json!({"count": items.len()});
    if let Some(cursor) = cursor {
        metadata["nextCursor"] = cursor.into();
    }
    Answer::ok(&format!(r#"{{"{}":[{}],"metadata":{metadata}}}"#, kind.plural(), items.join(",")))
}
