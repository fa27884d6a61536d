//! Clients of revisions 2024-11-05 to 2025-11-25.

use std::sync::Arc;

use serde_json::Value;
use tollhouse_auth::Caller;
use tollhouse_wire::names::method;
use tollhouse_wire::{Era, Frame, Message, Revision, RpcError, code};
use uuid::Uuid;

use super::{introduction, server_info};
use crate::answer::Reply;
use crate::endpoint::Endpoint;
use crate::gateway::Gateway;
use crate::pipeline::{self, Asker};
use crate::seat::Seat;

pub(crate) struct Session {
    pub(crate) id: Uuid,
    pub(crate) revision: Revision,
    endpoint: Option<String>,
    seat: Arc<Seat>,
}

impl Session {
    /// `request` is the client's `initialize`.
    pub(crate) fn open(
        gateway: &Arc<Gateway>,
        endpoint: &Endpoint,
        caller: &Caller,
        request: &Message,
    ) -> Arc<Self> {
        let asked = request.params().string("protocolVersion").and_then(|asked| Revision::parse(&asked));
        let id = Uuid::new_v4();
        Arc::new(Self {
            id,
            revision: asked.filter(|asked| asked.era() == Era::Session).unwrap_or(Era::Session.newest()),
            endpoint: endpoint.name.clone(),
            seat: Seat::for_session(gateway, caller, id.as_u128()),
        })
    }

    /// A session is tied to its user and its endpoint, and not to a token, which gets replaced.
    pub(crate) fn belongs_to(&self, endpoint: &Endpoint, caller: &Caller) -> bool {
        self.endpoint == endpoint.name && self.seat.party.user == caller.user
    }

    pub(crate) async fn handle(
        &self,
        endpoint: Arc<Endpoint>,
        caller: Arc<Caller>,
        request: Message,
    ) -> Reply {
        let asker = Asker { endpoint, caller, seat: self.seat.clone(), revision: self.revision };
        let id = request.id().text();
        match &*request.method() {
            method::INITIALIZE => {
                let mut result = Box::pin(introduction(&asker)).await;
                result.insert("protocolVersion".into(), self.revision.as_str().into());
                result.insert("serverInfo".into(), server_info(&asker));
                return Reply::ok(Frame::result(id, &Value::from(result).to_string()));
            }
            method::PING => return Reply::ok(Frame::result(id, "{}")),
            method::DISCOVER => {
                let error = RpcError::new(
                    code::METHOD_NOT_FOUND,
                    "Method not found: a session has no `server/discover`",
                );
                return Reply::error(id, error, Era::Session);
            }
            _ => {}
        }
        pipeline::handle(asker, request).await
    }
}
