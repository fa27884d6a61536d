//! Reads everything that a server offers, page by page.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use futures_util::future::join_all;
use std::time::Instant;

use tokio::time::timeout;
use tollhouse_wire::names::{List, TASKS_EXTENSION};
use tollhouse_wire::{Document, Era, Json, code};

use crate::failure::Failure;
use crate::handshake::{Greeting, Opened, ask};

const MAX_PAGES: usize = 1000;
const REMEMBERED_SIBLINGS: usize = 16;
const MAX_LIST_SIZE: usize = 64 << 20;

#[derive(Debug)]
pub struct Listing {
    /// Differs between any two listings, so that what is derived from one can be cached by it.
    pub id: u64,
    pub(crate) greeting: Greeting,
    /// By [`List`].
    lists: [Pages; 4],
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Item {
    /// Its name, URI or URI template.
    pub key: String,
    pub definition: Document,
}

#[derive(Debug, Clone, Default)]
struct Pages {
    items: Vec<Item>,
    /// The shortest `ttlMs` of any page. Nothing, if the server was not asked.
    lifetime: Option<u64>,
    is_private: bool,
}

/// One reading of a server's lists, which has just ended.
pub struct Reading<'a> {
    pub server: &'a str,
    pub config: &'a tollhouse_config::Server,
    pub transport: &'static str,
    pub revision: tollhouse_wire::Revision,
    pub started: Instant,
    pub failure: Option<&'a Failure>,
}

impl Listing {
    pub fn items(&self, list: List) -> &[Item] {
        &self.lists[list as usize].items
    }

    /// For how many milliseconds the server lets the list be cached, if it has that list.
    pub fn lifetime(&self, list: List) -> Option<u64> {
        self.lists[list as usize].lifetime
    }

    pub fn is_private(&self, list: List) -> bool {
        self.lists[list as usize].is_private
    }

    /// The era in which it was read.
    pub fn era(&self) -> Era {
        self.greeting.revision.era()
    }

    /// Whether it runs tool calls as tasks, in the way of its era.
    pub fn has_tasks(&self) -> bool {
        match self.era() {
            Era::Session => {
                self.capability("tasks").and_then(|tasks| tasks.get("requests")?.get("tools")?.get("call"))
            }
            Era::Stateless => self.capability("extensions").and_then(|listed| listed.get(TASKS_EXTENSION)),
        }
        .is_some()
    }

    /// What the server declared under `capabilities.NAME`.
    pub fn capability(&self, name: &str) -> Option<Json<'_>> {
        self.greeting.capability(name)
    }

    pub fn instructions(&self) -> Option<String> {
        Some(self.greeting.result.json().get("instructions")?.as_str()?.into_owned())
    }

    /// Gives back one of `known` if the server offers just that, so that no change is announced.
    pub(crate) async fn read(opened: &Opened, known: &[Option<Arc<Self>>]) -> Result<Arc<Self>, Failure> {
        let (link, started) = (&opened.link.0, Instant::now());
        let listing = Self::read_lists(opened, known).await;
        (link.connector.context.on_listing)(Reading {
            server: &link.connector.name,
            config: &link.connector.config(),
            transport: link.transport_name(),
            revision: opened.greeting.revision,
            started,
            failure: listing.as_ref().err(),
        });
        listing
    }

    async fn read_lists(opened: &Opened, known: &[Option<Arc<Self>>]) -> Result<Arc<Self>, Failure> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let (greeting, connector) = (&opened.greeting, &opened.link.0.connector);
        let is_declared = |list: List| greeting.capability(list.capability()).is_some();
        let has_tools = is_declared(List::Tools) || !List::ALL.into_iter().any(is_declared);
        let limit = connector.config().timeout.min(connector.config().start_timeout);
        let reads = List::ALL.map(async |list| {
            let is_offered = if list == List::Tools { has_tools } else { is_declared(list) };
            if !is_offered || !connector.context.lists.contains(&list) {
                return Ok(Pages::default());
            }
            match timeout(limit, read_pages(opened, list)).await.unwrap_or(Err(Failure::TimedOut(limit))) {
                Err(Failure::Refused { error, .. }) if error.code == code::METHOD_NOT_FOUND => {
                    Ok(Pages::default())
                }
                // Tools are what most servers are for, so they are served even if a lesser list is broken.
                Err(failure)
                    if list != List::Tools && (has_tools || matches!(failure, Failure::Refused { .. })) =>
                {
                    let earlier = known.iter().flatten().next();
                    if earlier.is_none() {
                        tracing::warn!(server = connector.name, "`{}` failed: {failure}", list.method());
                    }
                    Ok(earlier.map(|earlier| earlier.lists[list as usize].clone()).unwrap_or_default())
                }
                read => read,
            }
        });
        let mut lists: [Pages; 4] = Default::default();
        for (slot, read) in lists.iter_mut().zip(join_all(reads).await) {
            *slot = read?;
        }
        let is_same = |known: &&Arc<Self>| known.greeting == *greeting && known.lists == lists;
        let mut siblings = connector.context.siblings.as_ref().map(|siblings| siblings.lock());
        let others: Vec<Arc<Self>> =
            siblings.iter().flat_map(|siblings| siblings.iter().filter_map(Weak::upgrade)).collect();
        if let Some(same) = known.iter().flatten().chain(&others).find(is_same) {
            return Ok(same.clone());
        }
        let listing =
            Arc::new(Self { id: NEXT_ID.fetch_add(1, Ordering::Relaxed), greeting: greeting.clone(), lists });
        if let Some(siblings) = &mut siblings {
            **siblings =
                [&listing].into_iter().chain(&others).take(REMEMBERED_SIBLINGS).map(Arc::downgrade).collect();
        }
        Ok(listing)
    }
}

/// Order does not count, since some servers list from a hash map. Nor does a lifetime that counts down.
impl PartialEq for Pages {
    fn eq(&self, other: &Self) -> bool {
        self.is_private == other.is_private
            && (self.items == other.items
                || self.items.iter().collect::<HashSet<_>>() == other.items.iter().collect())
    }
}

async fn read_pages(opened: &Opened, list: List) -> Result<Pages, Failure> {
    let (server, method) = (&opened.link.0.connector.name, list.method());
    let (mut pages, mut keys, mut cursors, mut size) = (Pages::default(), HashSet::new(), HashSet::new(), 0);
    let mut params = "{}".to_owned();
    loop {
        // An empty cursor is a real one by the specification, but some servers mark their last page with it.
        let may_be_past_end = params == r#"{"cursor":""}"#;
        let page = match ask(&opened.link.0, method, &params, opened.greeting.revision).await {
            Err(Failure::Refused { .. }) if may_be_past_end => return Ok(pages),
            page => page?,
        };
        size += page.text().len();
        let result = page.result();
        let lifetime =
            result.get("ttlMs").and_then(Json::as_i64).and_then(|given| given.try_into().ok()).unwrap_or(0);
        pages.lifetime = Some(pages.lifetime.map_or(lifetime, |shortest| shortest.min(lifetime)));
        pages.is_private |= result.string("cacheScope").is_some_and(|scope| scope == "private");
        for definition in result.items(list.result_key()) {
            match definition.get(list.item_key()).and_then(Json::as_str).filter(|key| !key.is_empty()) {
                Some(key) if keys.insert(key.to_string()) => {
                    pages.items.push(Item { key: key.into_owned(), definition: definition.to_document() });
                }
                Some(_repeated) => {}
                None => {
                    tracing::warn!(server, "left out an item of `{method}` that has no `{}`", list.item_key())
                }
            }
        }
        let Some(cursor) = result.get("nextCursor").filter(|cursor| !cursor.is_null()).map(Json::text) else {
            return Ok(pages);
        };
        if !cursors.insert(cursor.to_owned()) || cursors.len() == MAX_PAGES || size > MAX_LIST_SIZE {
            if !may_be_past_end {
                tracing::warn!(
                    server,
                    "`{method}` does not end; using its first {} items",
                    pages.items.len()
                );
            }
            return Ok(pages);
        }
        params = format!(r#"{{"cursor":{cursor}}}"#);
    }
}
