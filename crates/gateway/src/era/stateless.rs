//! Clients of revision 2026-07-28.

use std::sync::Arc;

use http::StatusCode;
use serde_json::{Value, json};
use tollhouse_auth::Caller;
use tollhouse_wire::names::{meta, method};
use tollhouse_wire::{Era, Frame, Json, Message, Object, Revision, RpcError, code};

use super::{introduction, server_info};
use crate::answer::{Reply, caching_members};
use crate::endpoint::Endpoint;
use crate::pipeline::{self, Asker};

const SESSION_METHODS: [&str; 5] =
    [method::INITIALIZE, method::PING, "logging/setLevel", "resources/subscribe", "resources/unsubscribe"];

pub(crate) async fn handle(endpoint: Arc<Endpoint>, caller: Arc<Caller>, request: Message) -> Reply {
    let id = request.id().text();
    let revision = match revision_of(&request) {
        Ok(revision) => revision,
        Err(error) => return Reply::rejected(StatusCode::BAD_REQUEST, id, &error),
    };
    let asker = Asker { seat: endpoint.stateless_seat(&caller), endpoint, caller, revision };
    match &*request.method() {
        method::DISCOVER => return Reply::ok(Frame::result(id, &Box::pin(discovery(&asker)).await)),
        removed if SESSION_METHODS.contains(&removed) => {
            let message = format!("Method not found: revision {revision} has no `{removed}`");
            return Reply::error(id, RpcError::new(code::METHOD_NOT_FOUND, message), Era::Stateless);
        }
        _ => {}
    }
    pipeline::handle(asker, request).await
}

pub(crate) fn unsupported_revision(requested: &str) -> RpcError {
    let supported = Revision::NEWEST_FIRST.map(Revision::as_str);
    // Naming the one that was asked for would have the client try it again and again.
    let supported: Vec<_> = supported.into_iter().filter(|supported| *supported != requested).collect();
    RpcError::new(code::UNSUPPORTED_REVISION, "Unsupported protocol version")
        .with_data(&json!({"supported": supported, "requested": format!("{requested:.100}")}))
}

fn revision_of(request: &Message) -> Result<Revision, RpcError> {
    let given = request.params().object("_meta").unwrap_or_else(Object::empty);
    let missing = |key: &str, kind: &str| {
        RpcError::new(
            code::INVALID_PARAMS,
            format!("Without a session, `params._meta` must hold `{key}`, {kind}"),
        )
    };
    let requested =
        given.string(meta::PROTOCOL_VERSION).ok_or_else(|| missing(meta::PROTOCOL_VERSION, "a string"))?;
    let revision = Revision::parse(&requested).filter(|revision| revision.era() == Era::Stateless);
    let revision = revision.ok_or_else(|| unsupported_revision(&requested))?;
    if !given.get(meta::CLIENT_CAPABILITIES).is_some_and(Json::is_object) {
        return Err(missing(meta::CLIENT_CAPABILITIES, "an object"));
    }
    Ok(revision)
}

async fn discovery(asker: &Asker) -> String {
    let mut result = introduction(asker).await;
    result.insert("supportedVersions".into(), json!(Revision::NEWEST_FIRST.map(Revision::as_str)));
    result.insert("_meta".into(), json!({meta::SERVER_INFO: server_info(asker)}));
    let members = Value::from(result).to_string();
    format!("{{{}{}", caching_members(asker.endpoint.is_personal()), &members[1..])
}
