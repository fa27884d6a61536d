//! Clients of revision 2026-07-28.

use http::{HeaderMap, StatusCode};
use serde_json::{Value, json};
use tollhouse_wire::names::{meta, method};
use tollhouse_wire::{Era, Frame, LogLevel, Message, Revision, RpcError, code};

use super::introduction::{introduction, server_info};
use super::{listen, stopping};
use crate::answer::{Caching, Reply};
use crate::asker::{Asker, Visitor};
use crate::pipeline;
use crate::record::Record;
use crate::running::Running;

const SESSION_METHODS: [&str; 7] = [
    method::INITIALIZE,
    method::PING,
    method::SET_LOG_LEVEL,
    method::SUBSCRIBE,
    method::UNSUBSCRIBE,
    "tasks/list",
    method::TASK_RESULT,
];

/// `headers` are given if the request came by HTTP.
pub(crate) fn start(
    visitor: Visitor,
    request: Message,
    headers: Option<HeaderMap>,
    mut record: Box<Record>,
) -> Running {
    let id = request.id().text();
    let in_flight = visitor.gateway.calls.token();
    // A retry belongs to a call that is already in flight.
    if visitor.gateway.refuses_calls() && request.params().string("requestState").is_none() {
        return Running::answered(record, stopping(&request));
    }
    let asker = match asker(visitor, &request) {
        Ok(asker) => asker,
        Err(error) => return Running::answered(record, Reply::rejected(StatusCode::BAD_REQUEST, id, &error)),
    };
    record.seat(&asker);
    match &*request.method() {
        method::LISTEN => return listen::start(asker, request.clone(), record),
        method::DISCOVER => {
            let (id, request) = (id.to_owned(), request.clone());
            return Running::new(|_| async move {
                let reply = match pipeline::admit_own(&asker, request, &mut record).await {
                    Ok(_) => Reply::ok(Frame::result(&id, &discovery(&asker).await)),
                    Err(refusal) => refusal,
                };
                let reply = pipeline::release(&asker, reply, &mut record).await;
                Some(record.finish(reply).await)
            });
        }
        removed if SESSION_METHODS.contains(&removed) => {
            let message = format!("Method not found: revision {} has no `{removed}`", asker.revision);
            return Running::answered(
                record,
                Reply::error(id, RpcError::new(code::METHOD_NOT_FOUND, message), Era::Stateless),
            );
        }
        _ => {}
    }
    Running::new(|outbox| async move {
        let _in_flight = in_flight;
        let reply = pipeline::handle(&asker, request, outbox, headers, &mut record).await;
        Some(record.finish(reply).await)
    })
}

pub(crate) fn unsupported_revision(requested: &str) -> RpcError {
    let supported = Revision::NEWEST_FIRST.map(Revision::as_str);
    // Naming the one that was asked for would have the client try it again and again.
    let supported: Vec<_> = supported.into_iter().filter(|supported| *supported != requested).collect();
    RpcError::new(code::UNSUPPORTED_REVISION, "Unsupported protocol version")
        .with_data(&json!({"supported": supported, "requested": format!("{requested:.100}")}))
}

pub(crate) fn asker(visitor: Visitor, request: &Message) -> Result<Asker, RpcError> {
    let given = request.meta();
    let needs = |key: &str, kind: &str| {
        RpcError::new(code::INVALID_PARAMS, format!("`{key}` in `params._meta` must be {kind}"))
    };
    let requested =
        given.string(meta::PROTOCOL_VERSION).ok_or_else(|| needs(meta::PROTOCOL_VERSION, "a string"))?;
    let revision = Revision::parse(&requested).filter(|revision| revision.era() == Era::Stateless);
    let revision = revision.ok_or_else(|| unsupported_revision(&requested))?;
    let capabilities = given.get(meta::CLIENT_CAPABILITIES).filter(|capabilities| capabilities.is_object());
    let capabilities = capabilities.ok_or_else(|| needs(meta::CLIENT_CAPABILITIES, "an object"))?;
    if given.get(meta::LOG_LEVEL).is_some_and(|level| {
        !level.is_null() && level.as_str().and_then(|name| LogLevel::parse(&name)).is_none()
    }) {
        return Err(needs(meta::LOG_LEVEL, "a log level, such as `info`"));
    }
    Ok(Asker {
        seat: visitor.endpoint.stateless_seat(&visitor.caller, capabilities),
        visitor,
        revision,
        session: None,
    })
}

async fn discovery(asker: &Asker) -> String {
    let mut result = introduction(asker).await;
    result.insert("supportedVersions".into(), json!(Revision::NEWEST_FIRST.map(Revision::as_str)));
    result.insert("_meta".into(), json!({meta::SERVER_INFO: server_info(asker)}));
    let members = Value::from(result).to_string();
    format!("{{{}{}", Caching::default().members(asker), &members[1..])
}
