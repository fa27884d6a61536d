//! Words a request for the server that receives it.

use tollhouse_wire::names::meta;
use tollhouse_wire::{Edit, Era, Message, Object, Revision};

pub(crate) const CLIENT_INFO: &str =
    concat!(r#"{"name":"tollhouse","version":""#, env!("CARGO_PKG_VERSION"), r#""}"#);

/// A request from a client of either era, or one of our own.
#[derive(Debug, Clone, Copy)]
pub struct Request<'a> {
    pub message: &'a Message,
    /// Replaces `params.name`.
    pub own_name: Option<&'a str>,
}

impl<'a> Request<'a> {
    pub fn unchanged(message: &'a Message) -> Self {
        Self { message, own_name: None }
    }

    /// The server sees only ids of ours, since two clients may both pick 1.
    pub(crate) fn text(&self, id: u64, revision: Revision) -> String {
        let params = self.message.params();
        let meta = match revision.era() {
            Era::Stateless => Some(stateless_meta(params.object("_meta"), revision)),
            Era::Session => params.object("_meta").and_then(session_meta),
        };
        let mut params = params.edit();
        if let Some(name) = self.own_name {
            params.set_string("name", name);
        }
        match meta {
            // A stray empty `_meta` breaks some servers.
            Some(meta) if meta.is_empty() => params.remove("_meta"),
            Some(meta) => params.nest("_meta", meta),
            None => &mut params,
        };
        let mut envelope = self.message.envelope().edit();
        envelope.set("id", id.to_string()).nest("params", params).remove("result").remove("error");
        envelope.finish()
    }
}

fn stateless_meta(given: Option<Object<'_>>, revision: Revision) -> Edit<'_> {
    let mut edit = given.unwrap_or_else(Object::empty).edit();
    edit.set_string(meta::PROTOCOL_VERSION, revision.as_str()).supply(meta::CLIENT_CAPABILITIES, "{}");
    edit
}

/// Nothing, if it can stay as it is.
fn session_meta(given: Object<'_>) -> Option<Edit<'_>> {
    const STATELESS_ONLY: [&str; 4] =
        [meta::PROTOCOL_VERSION, meta::CLIENT_INFO, meta::CLIENT_CAPABILITIES, meta::LOG_LEVEL];
    STATELESS_ONLY.iter().any(|key| given.get(key).is_some()).then(|| {
        let mut edit = given.edit();
        for key in STATELESS_ONLY {
            edit.remove(key);
        }
        edit
    })
}
