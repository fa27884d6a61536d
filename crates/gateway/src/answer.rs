//! What became of a request, and the one place that words it for the caller's revision.

use bytes::Bytes;
use http::StatusCode;
use serde_json::json;
use tollhouse_policy::Refusal;
use tollhouse_upstream::Failure;
use tollhouse_wire::names::{List, method};
use tollhouse_wire::{Era, Frame, Kind, Malformed, Message, RpcError, code};

use crate::pipeline::Asker;
use crate::record::Record;

pub(crate) enum Answer {
    /// A server's own result or error.
    Relayed(Message),
    /// A JSON array of definitions.
    Listed(List, Bytes),
    Refused(Refusal),
    Failed {
        server: String,
        failure: Failure,
    },
    Error(RpcError),
}

/// A response, and its status if it goes by HTTP.
pub(crate) struct Reply {
    pub(crate) frame: Frame,
    pub(crate) status: StatusCode,
}

impl Answer {
    /// `id` is the caller's, as JSON text.
    pub(crate) fn into_reply(self, id: &str, asker: &Asker, record: &Record) -> Reply {
        let era = asker.revision.era();
        match self {
            Self::Relayed(message) if message.kind() == Kind::Result => {
                relay_result(&message, id, asker, &record.method)
            }
            Self::Relayed(message) => relay_error(&message, id, era),
            Self::Listed(list, items) => {
                let members = match era {
                    Era::Session => "",
                    Era::Stateless => caching_members(asker.endpoint.is_personal()),
                };
                Reply::ok(Frame::shared_result(id, members, list.result_key(), items))
            }
            Self::Refused(Refusal { message, http_status }) => {
                let error = RpcError::new(code::FORBIDDEN, message)
                    .with_data(&json!({"decision": record.id.to_string()}));
                let status = StatusCode::from_u16(http_status).unwrap_or(StatusCode::FORBIDDEN);
                Reply { frame: Frame::error(id, &error), status }
            }
            Self::Failed { server, failure } => {
                let outcome = if failure.may_have_run() {
                    "The outcome is unknown: the request may have been carried out, and was not sent again."
                } else {
                    "The request was not carried out."
                };
                let message = format!("Server `{server}` failed: {failure}. {outcome}");
                Reply::error(
                    id,
                    RpcError::new(code::INTERNAL_ERROR, message).with_data(&json!({"server": server})),
                    era,
                )
            }
            Self::Error(error) => Reply::error(id, error, era),
        }
    }
}

impl Reply {
    pub(crate) fn ok(frame: Frame) -> Self {
        Self { frame, status: StatusCode::OK }
    }

    pub(crate) fn error(id: &str, mut error: RpcError, era: Era) -> Self {
        error.code = code_in(era, error.code);
        Self { frame: Frame::error(id, &error), status: status_of(era, error.code) }
    }

    /// For a request that did not get as far as being understood.
    pub(crate) fn rejected(status: StatusCode, id: &str, error: &RpcError) -> Self {
        tracing::debug!("rejected a request: {error}");
        Self { frame: Frame::error(id, error), status }
    }

    pub(crate) fn malformed(malformed: &Malformed) -> Self {
        let status = match malformed.fault {
            tollhouse_wire::Fault::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            _ => StatusCode::BAD_REQUEST,
        };
        Self::rejected(status, malformed.reply_id(), &malformed.to_error())
    }
}

/// The members that the stateless era asks of a result that may be cached, each followed by a comma.
pub(crate) fn caching_members(is_personal: bool) -> &'static str {
    if is_personal {
        r#""resultType":"complete","ttlMs":0,"cacheScope":"private","#
    } else {
        r#""resultType":"complete","ttlMs":0,"cacheScope":"public","#
    }
}

fn relay_result(message: &Message, id: &str, asker: &Asker, method: &str) -> Reply {
    let result = message.result();
    let is_complete = result.string("resultType").is_none_or(|kind| kind == "complete");
    let mut result = result.edit();
    match asker.revision.era() {
        Era::Session if !is_complete => {
            let cause =
                "The server needs input from the client, which it cannot be asked for in this revision";
            return Reply::error(id, RpcError::new(code::INTERNAL_ERROR, cause), Era::Session);
        }
        Era::Session => {}
        Era::Stateless => {
            result.supply("resultType", r#""complete""#);
            if is_complete && method == method::READ_RESOURCE {
                result.supply("ttlMs", "0").supply("cacheScope", r#""private""#);
                // The server may think it public, but a shared cache would hand it out around our rules.
                if asker.endpoint.is_personal() {
                    result.set("cacheScope", r#""private""#);
                }
            }
        }
    }
    let mut envelope = message.envelope().edit();
    Reply::ok(envelope.set("id", id).nest("result", result).remove("error").remove("method").finish().into())
}

fn relay_error(message: &Message, id: &str, era: Era) -> Reply {
    let given = message.error().map_or(code::INTERNAL_ERROR, |error| error.code);
    let code = code_in(era, given);
    let mut envelope = message.envelope().edit();
    if let Some(mut error) = message.envelope().object("error").map(tollhouse_wire::Object::edit) {
        error.set("code", code.to_string()).supply("message", r#""""#);
        envelope.nest("error", error);
    }
    Reply {
        frame: envelope.set("id", id).remove("result").remove("method").finish().into(),
        status: status_of(era, code),
    }
}

fn code_in(era: Era, code: i64) -> i64 {
    match (era, code) {
        (Era::Stateless, code::RESOURCE_NOT_FOUND) => code::INVALID_PARAMS,
        _ => code,
    }
}

/// Clients drop the connection on other statuses, so only those that the specification names are used.
fn status_of(era: Era, code: i64) -> StatusCode {
    match (era, code) {
        (Era::Stateless, code::METHOD_NOT_FOUND) => StatusCode::NOT_FOUND,
        (
            Era::Stateless,
            code::HEADER_MISMATCH | code::MISSING_CLIENT_CAPABILITY | code::UNSUPPORTED_REVISION,
        ) => StatusCode::BAD_REQUEST,
        _ => StatusCode::OK,
    }
}
