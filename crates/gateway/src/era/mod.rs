//! The adapters between each era's way of opening a conversation and the pipeline, which has no such thing.

pub(crate) mod session;
pub(crate) mod stateless;

use serde_json::{Map, Value, json};
use tollhouse_wire::names::{List, meta};
use tollhouse_wire::{Json, Message};

use crate::pipeline::Asker;

/// The revision that a request names in `_meta`, which marks it as one of the stateless era.
pub(crate) fn declared_revision(message: &Message) -> Option<Json<'_>> {
    message.params().get("_meta")?.get(meta::PROTOCOL_VERSION)
}

/// The members that the results of `initialize` and `server/discover` have in common.
async fn introduction(asker: &Asker) -> Map<String, Value> {
    let catalog = asker.endpoint.whole_catalog(&asker.seat).await;
    let is_offered = |list: &List| catalog.may_offer(list.capability()) || !catalog.entries(*list).is_empty();
    let capabilities = List::ALL.into_iter().filter(is_offered).map(|list| (list.capability(), json!({})));
    let mut members = Map::from_iter([("capabilities".to_owned(), capabilities.collect())]);
    if let Some(instructions) = catalog.instructions(&asker.caller, &asker.endpoint.rules) {
        members.insert("instructions".into(), instructions.into());
    }
    members
}

fn server_info(asker: &Asker) -> Value {
    json!({"name": asker.endpoint.title, "version": env!("CARGO_PKG_VERSION")})
}
