//! An entry of ours, and how clients spell it.

use serde_json::{Map, Value};

use crate::Problem;

/// A server to offer to a client.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub name: String,
    pub url: String,
    pub is_sse: bool,
    /// A program and its arguments, for clients that cannot connect to a URL.
    pub bridge: Vec<String>,
}

/// How a file's section holds its servers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Listing {
    Map,
    /// A map whose entries repeat their key as `name`.
    NamedMap,
    /// A list whose entries have a `name`.
    List,
}

/// How an entry says where its server is. Each pair is for Streamable HTTP, then for SSE.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Style {
    Remote { url: [&'static str; 2], kind: Option<(&'static str, [&'static str; 2])> },
    Bridge,
}

impl Style {
    /// The members that lead a client to `entry`.
    pub(crate) fn members(self, entry: &Entry) -> Result<Map<String, Value>, Problem> {
        let mut members = Map::new();
        match self {
            Self::Remote { url, kind } => {
                let transport = usize::from(entry.is_sse);
                members.extend(kind.map(|(key, words)| (key.to_owned(), words[transport].into())));
                members.insert(url[transport].to_owned(), entry.url.as_str().into());
            }
            Self::Bridge => {
                let (program, arguments) = entry.bridge.split_first().ok_or(Problem::NoBridge)?;
                members.insert("command".to_owned(), program.as_str().into());
                members.insert("args".to_owned(), arguments.into());
            }
        }
        Ok(members)
    }

    /// The key that would hold the URL if `entry` had the other transport, where that differs.
    pub(crate) fn unused_key(self, entry: &Entry) -> Option<&'static str> {
        match self {
            Self::Remote { url, .. } if url[0] != url[1] => Some(url[usize::from(!entry.is_sse)]),
            _ => None,
        }
    }

    /// Whether `written` leads to the target of `entry`, and nowhere else.
    pub(crate) fn points_at(self, written: &Value, entry: &Entry) -> bool {
        match self {
            Self::Remote { url, .. } => {
                let mut urls = url.iter().filter_map(|key| written.get(key)).peekable();
                written["command"].is_null() && urls.peek().is_some() && urls.all(|url| *url == *entry.url)
            }
            Self::Bridge => self
                .members(entry)
                .is_ok_and(|members| members.iter().all(|(key, value)| written[key] == *value)),
        }
    }
}
