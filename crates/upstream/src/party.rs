//! Who is using a server, and how what the server says gets back to them.

use std::sync::{Arc, Weak};
use std::time::Instant;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tollhouse_wire::{Document, Era, Message, RpcError, code};

use crate::capabilities::Capabilities;
use crate::roaming::Roaming;

/// A client, as far as keeping callers apart needs to know.
pub struct Party {
    /// Equal for the same person, whichever token they present.
    pub user: Arc<str>,
    /// The client's session with us, if it has one.
    pub session: Option<u128>,
    /// Its user stands for anyone at all.
    is_anonymous: bool,
    pub era: Era,
    pub capabilities: Capabilities,
    /// There if replicas share its session.
    pub(crate) roaming: Option<Arc<dyn Roaming>>,
    /// Hears what belongs to no call, while the client keeps a stream open for that.
    standing: Mutex<Option<Weak<dyn Audience>>>,
}

/// Receives what a server says on the way to an answer, or on a subscription.
pub trait Audience: Send + Sync {
    /// It must not wait, since one link may serve many.
    fn notify(&self, server: &str, notification: &Message);

    /// For progress that comes after its call was answered with a task. `token` is the one that call had.
    fn notify_of_task_progress(&self, _server: &str, _progress: &Message, _token: &Document) {}

    /// The question has a `method` and maybe `params`. Dropping the future withdraws it.
    fn ask(
        self: Arc<Self>,
        _server: String,
        _question: Document,
    ) -> BoxFuture<'static, Result<Document, RpcError>> {
        Box::pin(std::future::ready(Err(RpcError::new(
            code::INVALID_REQUEST,
            "A subscription takes no requests",
        ))))
    }

    /// When it last had a question open, which is now if it has one.
    fn last_asking(&self) -> Option<Instant> {
        None
    }
}

/// Whose instance it is.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum Holder {
    /// Nobody in particular: it is shared, or it only reads the server's lists.
    Everyone,
    User(Arc<str>),
    Session(u128),
}

/// How a server is addressed. It may offer different things in each dialect.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Dialect {
    pub(crate) era: Era,
    /// The client capabilities that it is told of when it is greeted and listed, as JSON text.
    pub(crate) capabilities: Arc<str>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Key {
    pub(crate) holder: Holder,
    pub(crate) dialect: Dialect,
}

impl Party {
    pub fn new(
        user: Arc<str>,
        is_anonymous: bool,
        session: Option<u128>,
        era: Era,
        capabilities: Capabilities,
        roaming: Option<Arc<dyn Roaming>>,
    ) -> Arc<Self> {
        Arc::new(Self { user, session, is_anonymous, era, capabilities, roaming, standing: Mutex::new(None) })
    }

    pub fn standing(&self) -> Option<Arc<dyn Audience>> {
        self.standing.lock().as_ref()?.upgrade()
    }

    pub fn set_standing(&self, audience: Weak<dyn Audience>) {
        *self.standing.lock() = Some(audience);
    }

    /// Nothing tells stateless requests apart, so those of one person count as one client's.
    pub(crate) fn is_same_client(&self, other: &Self) -> bool {
        self.user == other.user
            && self.session == other.session
            && (self.session.is_some() || !self.is_anonymous)
    }
}

impl Dialect {
    pub(crate) fn plain(era: Era) -> Self {
        Self { era, capabilities: "{}".into() }
    }

    pub(crate) fn for_everyone(&self) -> Key {
        Key { holder: Holder::Everyone, dialect: self.clone() }
    }
}
