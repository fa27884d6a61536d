//! Reads everything that a server offers, page by page.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::future::join_all;
use tokio::time::timeout;
use tollhouse_wire::names::List;
use tollhouse_wire::{Document, Json, code};

use crate::connector::Connector;
use crate::failure::Failure;
use crate::handshake::{Opened, ask};

const MAX_PAGES: usize = 1000;
const MAX_LIST_SIZE: usize = 64 << 20;

#[derive(Debug)]
pub struct Listing {
    /// Differs between any two listings, so that what is derived from one can be cached by it.
    pub id: u64,
    greeting: Document,
    lists: [Vec<Item>; 4],
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Item {
    /// Its name, URI or URI template.
    pub key: String,
    pub definition: Document,
}

impl Listing {
    /// `greeting` is the result of `initialize` or `server/discover`, and `lists` follow [`List::ALL`].
    pub fn new(greeting: Document, lists: [Vec<Item>; 4]) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        Self { id: NEXT_ID.fetch_add(1, Ordering::Relaxed), greeting, lists }
    }

    pub fn items(&self, list: List) -> &[Item] {
        &self.lists[list as usize]
    }

    /// What the server declared under `capabilities.NAME`.
    pub fn capability(&self, name: &str) -> Option<Json<'_>> {
        declared(&self.greeting, name)
    }

    pub fn instructions(&self) -> Option<String> {
        Some(self.greeting.json().get("instructions")?.as_str()?.into_owned())
    }

    /// Order does not count, since some servers list from a hash map.
    fn has_items(&self, lists: &[Vec<Item>; 4]) -> bool {
        self.lists
            .iter()
            .zip(lists)
            .all(|(own, other)| own == other || own.iter().collect::<HashSet<_>>() == other.iter().collect())
    }

    /// Gives back one of `known` if the server offers just that, so that no change is announced.
    pub(crate) async fn read(
        connector: &Connector,
        opened: &Opened,
        known: &[Option<Arc<Self>>],
    ) -> Result<Arc<Self>, Failure> {
        let greeting = &opened.greeting.result;
        let declares_nothing = List::ALL.iter().all(|list| declared(greeting, list.capability()).is_none());
        let reads = List::ALL.map(async |list| {
            let is_offered =
                declared(greeting, list.capability()).is_some() || (declares_nothing && list == List::Tools);
            if !is_offered || !connector.context.lists.contains(&list) {
                return Ok(Vec::new());
            }
            let limit = connector.config.timeout.min(connector.config.start_timeout);
            let read = timeout(limit, read_pages(connector, opened, list)).await;
            match read.unwrap_or(Err(Failure::TimedOut(limit))) {
                Err(Failure::Refused { error, .. }) if error.code == code::METHOD_NOT_FOUND => Ok(Vec::new()),
                // Tools are what most servers are for, so they are served even if a lesser list is broken.
                Err(failure) if list != List::Tools && failure != Failure::SessionForgotten => {
                    tracing::warn!(server = connector.name, "`{}` failed: {failure}", list.method());
                    Ok(known
                        .iter()
                        .flatten()
                        .next()
                        .map(|known| known.items(list).to_vec())
                        .unwrap_or_default())
                }
                read => read,
            }
        });
        let mut lists: [Vec<Item>; 4] = Default::default();
        for (slot, read) in lists.iter_mut().zip(join_all(reads).await) {
            *slot = read?;
        }
        let same =
            known.iter().flatten().find(|known| known.greeting == *greeting && known.has_items(&lists));
        Ok(same.cloned().unwrap_or_else(|| Arc::new(Self::new(greeting.clone(), lists))))
    }
}

fn declared<'a>(greeting: &'a Document, capability: &str) -> Option<Json<'a>> {
    greeting.json().get("capabilities")?.get(capability).filter(|declared| !declared.is_null())
}

async fn read_pages(connector: &Connector, opened: &Opened, list: List) -> Result<Vec<Item>, Failure> {
    let (server, method) = (&connector.name, list.method());
    let (mut items, mut keys, mut cursors, mut size) = (Vec::new(), HashSet::new(), HashSet::new(), 0);
    let mut params = "{}".to_owned();
    loop {
        // An empty cursor is a real one by the specification, but some servers mark their last page with it.
        let may_be_past_end = params == r#"{"cursor":""}"#;
        let page = match ask(&opened.link.0, method, &params, opened.greeting.revision).await {
            Err(Failure::Refused { .. }) if may_be_past_end => return Ok(items),
            page => page?,
        };
        size += page.text().len();
        for definition in page.result().items(list.result_key()) {
            match definition.get(list.item_key()).and_then(Json::as_str).filter(|key| !key.is_empty()) {
                Some(key) if keys.insert(key.to_string()) => {
                    items.push(Item { key: key.into_owned(), definition: definition.to_document() });
                }
                Some(_repeated) => {}
                None => {
                    tracing::warn!(server, "left out an item of `{method}` that has no `{}`", list.item_key())
                }
            }
        }
        let cursor = page.result().get("nextCursor").filter(|cursor| !cursor.is_null()).map(Json::text);
        let Some(cursor) = cursor else { return Ok(items) };
        if !cursors.insert(cursor.to_owned()) || cursors.len() == MAX_PAGES || size > MAX_LIST_SIZE {
            if !may_be_past_end {
                tracing::warn!(server, "`{method}` does not end; using its first {} items", items.len());
            }
            return Ok(items);
        }
        params = format!(r#"{{"cursor":{cursor}}}"#);
    }
}
