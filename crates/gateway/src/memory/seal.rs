//! The `requestState` that clients get. It opens only for the same user and request, and only for a while.

use std::sync::Arc;

use aws_lc_rs::aead::NONCE_LEN;
use aws_lc_rs::digest::{self, Digest, SHA256};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jiff::Timestamp;
use quick_cache::sync::Cache;
use tollhouse_cluster::{Cluster, NodeId};
use tollhouse_config::Secret;
use tollhouse_store::{Keys, random};
use tollhouse_wire::names::method;
use tollhouse_wire::{Document, Json, Message, quote};

use crate::asker::Visitor;

const REMEMBERED: usize = 100_000;

pub(crate) struct Sealer {
    keys: Arc<Keys>,
    /// There if replicas have the same keys.
    node: Option<NodeId>,
    /// The nonces of those that have not come back yet.
    unused: Cache<[u8; NONCE_LEN], ()>,
}

pub(crate) struct Opened {
    /// The only one that may get it.
    pub(crate) server: String,
    pub(crate) continuation: Continuation,
    pub(crate) usage: Use,
}

pub(crate) enum Use {
    First,
    Repeated,
    /// Any replica may have had it. The text names it to the store.
    Unknown(String),
}

/// How a request goes on when it comes back with answers.
pub(crate) enum Continuation {
    /// With a stateless-era server's own state.
    State(Document),
    /// Where it stopped, by the ticket of its parked call.
    Parked(u64),
}

impl Sealer {
    pub(super) fn new(cluster: Option<&Cluster>) -> Option<Self> {
        let keys = match cluster {
            Some(cluster) => cluster.redis().keys().clone(),
            None => Arc::new(Keys::only(&Secret::new(hex::encode(random::<32>()))).ok()?),
        };
        Some(Self { keys, node: cluster.map(Cluster::id), unused: Cache::new(REMEMBERED) })
    }

    /// That of a parked call is marked with this node, and opens nowhere else.
    pub(crate) fn seal(
        &self,
        visitor: &Visitor,
        request: &Message,
        server: &str,
        continuation: &Continuation,
    ) -> Option<String> {
        let until = Timestamp::now().checked_add(visitor.limits().question_timeout).ok()?.as_millisecond();
        let (member, node) = match continuation {
            Continuation::State(state) => (format!(r#""state":{}"#, state.text()), None),
            Continuation::Parked(ticket) => (format!(r#""ticket":{ticket}"#), self.node),
        };
        let content = format!(r#"{{"until":{until},"server":{},{member}}}"#, quote(server)).into_bytes();
        let sealed = self.keys.seal(binding(visitor, request, node).as_ref(), content)?;
        if node == self.node {
            self.unused.insert(*sealed.last_chunk()?, ());
        }
        let text = URL_SAFE_NO_PAD.encode(sealed);
        Some(node.map_or_else(|| text.clone(), |node| node.mark(&text)))
    }

    pub(crate) fn open(&self, visitor: &Visitor, request: &Message, sealed: &str) -> Option<Opened> {
        let (node, sealed) = NodeId::unmark(sealed).map_or((None, sealed), |(_, sealed)| (self.node, sealed));
        let bytes = URL_SAFE_NO_PAD.decode(sealed).ok()?;
        let content = self.keys.unseal(binding(visitor, request, node).as_ref(), &bytes)?;
        let content = Document::assembled(str::from_utf8(&content).ok()?).ok()?;
        let (member, nonce) = (|key| content.json().get(key), bytes.last_chunk::<NONCE_LEN>()?);
        if member("until")?.as_i64()? < Timestamp::now().as_millisecond() {
            return None;
        }
        let state = member("state").map(|state| Continuation::State(state.to_document()));
        Some(Opened {
            server: member("server")?.as_str()?.into_owned(),
            continuation: state
                .or_else(|| member("ticket")?.text().parse().ok().map(Continuation::Parked))?,
            usage: match self.unused.remove(nonce) {
                Some(_) => Use::First,
                None if node == self.node => Use::Repeated,
                None => Use::Unknown(hex::encode(nonce)),
            },
        })
    }
}

fn binding(visitor: &Visitor, request: &Message, node: Option<NodeId>) -> Digest {
    let (method, params) = (request.method(), request.params());
    let subject = method::subject_key(&method).and_then(|key| params.string(key)).unwrap_or_default();
    let mut hash = digest::Context::new(&SHA256);
    for part in ["request state", &node.unwrap_or_default().to_string(), &visitor.scope(), &method, &subject]
    {
        hash.update(quote(part).as_bytes());
    }
    // A client may send none, null or `{}` alike.
    if let Some(arguments) = params.object("arguments").filter(|arguments| !arguments.is_empty()) {
        feed(arguments.json(), &mut hash);
    }
    hash.finish()
}

/// Goes by meaning, since a client that builds its retry anew may order keys and escape text otherwise.
fn feed(value: Json, hash: &mut digest::Context) {
    if let Some(object) = value.as_object() {
        let mut members: Vec<_> = object.iter().collect();
        members.sort_unstable_by(|(left, _), (right, _)| left.cmp(right));
        hash.update(b"{");
        for (key, member) in members {
            hash.update(quote(&key).as_bytes());
            feed(member, hash);
        }
        hash.update(b"}");
    } else if let Some(items) = value.as_array() {
        hash.update(b"[");
        items.for_each(|item| feed(item, hash));
        hash.update(b"]");
    } else {
        hash.update(value.as_str().map_or_else(|| value.text().to_owned(), |text| quote(&text)).as_bytes());
        hash.update(b",");
    }
}
