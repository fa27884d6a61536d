//! Which server a resource belongs to, learned from the results that name it. URIs are never rewritten.

use std::borrow::Cow;
use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};
use tollhouse_wire::{Json, Object};

use crate::asker::Visitor;
use crate::replicas::Notice;

const REMEMBERED: usize = 100_000;
const PER_RESULT: usize = 1000;

/// By scope and the URI's hash, since a URI may be as long as a message.
pub(crate) struct Links {
    owners: Cache<(String, u64), Arc<str>>,
    /// The scopes and servers for which an MCP App has been shown.
    apps: Cache<(String, String), ()>,
}

/// What other replicas are told.
#[derive(Serialize, Deserialize)]
pub(crate) struct Learned {
    scope: String,
    server: String,
    uris: Vec<u64>,
    shows_app: bool,
}

impl Links {
    pub(super) fn new() -> Self {
        Self { owners: Cache::new(REMEMBERED), apps: Cache::new(REMEMBERED) }
    }

    /// `holder` is a result, or the definition of the tool that gave it.
    pub(crate) fn learn(&self, visitor: &Visitor, server: &str, holder: &Object) {
        let text = holder.json().text();
        if !text.contains(r#""uri""#) && !text.contains("resourceUri") {
            return;
        }
        let in_messages = holder.items("messages").filter_map(|message| message.get("content"));
        let blocks = holder.items("content").chain(holder.items("contents")).chain(in_messages);
        let uris = blocks.filter_map(|block| block.get("resource").unwrap_or(block).get("uri")?.as_str());
        let uris = uris.chain(app_uri(holder.json())).take(PER_RESULT).map(|uri| hash(&uri)).collect();
        self.share(
            visitor,
            Learned { scope: visitor.scope(), server: server.to_owned(), uris, shows_app: false },
        );
        // A task's result lies one level down.
        if let Some(inner) = holder.object("result").filter(|inner| inner.get("result").is_none()) {
            self.learn(visitor, server, &inner);
        }
    }

    pub(crate) fn note_app(&self, visitor: &Visitor, server: &str) {
        self.share(
            visitor,
            Learned { scope: visitor.scope(), server: server.to_owned(), uris: Vec::new(), shows_app: true },
        );
    }

    pub(crate) fn take_in(&self, Learned { scope, server, uris, shows_app }: &Learned) {
        for uri in uris {
            self.owners.insert((scope.clone(), *uri), server.as_str().into());
        }
        if *shows_app {
            self.apps.insert((scope.clone(), server.clone()), ());
        }
    }

    fn share(&self, visitor: &Visitor, learned: Learned) {
        if learned.shows_app || !learned.uris.is_empty() {
            self.take_in(&learned);
            visitor.gateway.tell(|| Notice::Learned(learned));
        }
    }

    pub(crate) fn has_open_app(&self, visitor: &Visitor, server: &str) -> bool {
        self.apps.get(&(visitor.scope(), server.to_owned())).is_some()
    }

    pub(crate) fn owner(&self, visitor: &Visitor, uri: &str) -> Option<Arc<str>> {
        self.owners.get(&(visitor.scope(), hash(uri)))
    }
}

fn hash(uri: &str) -> u64 {
    digest(&SHA256, uri.as_bytes()).as_ref().first_chunk().map_or(0, |start| u64::from_be_bytes(*start))
}

/// The MCP App that a tool or a result is shown in.
pub(crate) fn app_uri(holder: Json<'_>) -> Option<Cow<'_, str>> {
    let meta = holder.get("_meta")?;
    meta.get("ui").and_then(|ui| ui.get("resourceUri")).or_else(|| meta.get("ui/resourceUri"))?.as_str()
}
