//! A session's record, which is all that another replica needs to serve it.
//!
//! Releases run side by side. So a new member has a default, and those that are unknown here are kept. A change that
//! an older release must not pass over needs a new format on the shelf.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tollhouse_cluster::NodeId;
use tollhouse_upstream::{Capabilities, Ticket};
use tollhouse_wire::{Era, Message, Revision};

use crate::asker::Visitor;
use crate::record::client_info;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Particulars {
    pub(crate) user: Arc<str>,
    pub(crate) endpoint: Option<String>,
    pub(crate) revision: String,
    /// As JSON text.
    pub(crate) capabilities: Arc<str>,
    /// Its name and version.
    pub(crate) client: Option<(Arc<str>, Box<str>)>,
    /// The lists that the client was told we have.
    #[serde(default)]
    pub(crate) declared: [bool; 4],
    /// The replica that has its standing stream, its subscriptions and its processes.
    #[serde(default)]
    pub(crate) home: NodeId,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) log_level: Option<Box<str>>,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub(crate) subscriptions: BTreeSet<String>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) tickets: BTreeMap<String, Box<Ticket>>,
    #[serde(flatten)]
    unknown: BTreeMap<String, Value>,
}

impl Particulars {
    /// `request` is the client's `initialize`.
    pub(crate) fn of(visitor: &Visitor, request: &Message) -> Self {
        let params = request.params();
        let asked = params.string("protocolVersion").and_then(|asked| Revision::parse(&asked));
        let revision = asked.filter(|asked| asked.era() == Era::Session).unwrap_or(Era::Session.newest());
        Self {
            user: visitor.caller.user.clone(),
            endpoint: visitor.endpoint.name.clone(),
            revision: revision.as_str().to_owned(),
            capabilities: Capabilities::new(params.get("capabilities")).text().clone(),
            client: client_info(&params, "clientInfo")
                .map(|client| (client.name.clone(), client.version.clone())),
            declared: [false; 4],
            home: visitor.gateway.cluster.as_ref().map(|cluster| cluster.id()).unwrap_or_default(),
            log_level: None,
            subscriptions: BTreeSet::new(),
            tickets: BTreeMap::new(),
            unknown: BTreeMap::new(),
        }
    }

    /// A session is tied to its user and its endpoint, and not to a token, which gets replaced.
    pub(crate) fn belongs_to(&self, visitor: &Visitor) -> bool {
        self.endpoint == visitor.endpoint.name && self.user == visitor.caller.user
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn what_a_later_release_has_added_is_written_back_and_an_owner_is_required() {
        let ticket = json!({"session": "s", "revision": "2025-11-25", "list_changes": 1, "is_heard": true, "later": [1]});
        let mut stored = json!({
            "user": "ann", "endpoint": null, "revision": "2025-06-18", "capabilities": "{}", "client": ["c", "1"],
            "declared": [true, false, false, false], "home": 7, "log_level": "info", "subscriptions": ["a://b"],
            "tickets": {"k": ticket}, "later": {"a": 1},
        });
        let read: Particulars = serde_json::from_str(&stored.to_string()).unwrap();
        assert_eq!(serde_json::to_value(read).unwrap(), stored);
        stored.as_object_mut().unwrap().remove("user");
        assert!(serde_json::from_value::<Particulars>(stored).is_err());
    }
}
