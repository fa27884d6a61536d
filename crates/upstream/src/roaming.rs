//! A client's session that several replicas serve. They all use one session with each remote server. One of them,
//! the home, listens to what the server says outside any request.

use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use tollhouse_wire::Message;

/// What another replica needs to carry on a session with a server.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Ticket {
    /// Empty if the server gave none.
    pub(crate) session: String,
    pub(crate) revision: String,
    /// How often its lists have changed in this session.
    pub(crate) list_changes: u64,
    /// Whether the home listens.
    pub is_heard: bool,
    /// What a later release has written.
    #[serde(flatten)]
    pub(crate) unknown: Map<String, Value>,
}

pub type Revise<'a> = &'a (dyn Fn(Option<Ticket>) -> Option<Ticket> + Sync);

/// The session's record, as far as servers are concerned. `key` stands for one server with one set of credentials.
pub trait Roaming: Send + Sync {
    fn ticket(&self, key: &str) -> Option<Ticket>;

    /// Gives the ticket that the record holds afterwards. `change` is repeated if another replica writes first.
    fn revise<'a>(&'a self, key: &'a str, change: Revise<'a>) -> BoxFuture<'a, Option<Ticket>>;

    fn is_home(&self) -> bool;

    /// Ready when this replica is not the home.
    fn away(&self) -> BoxFuture<'_, ()>;

    /// Whether another replica has taken the message as belonging to a call of its own.
    fn offer<'a>(&'a self, key: &'a str, message: &'a Message) -> BoxFuture<'a, bool>;
}
