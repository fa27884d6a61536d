use std::sync::Arc;

use tollhouse_wire::Era;

/// Who is using a server, as far as keeping callers apart needs to know.
#[derive(Debug, Clone)]
pub struct Party {
    /// Equal for the same person, whichever token they present.
    pub user: Arc<str>,
    /// The client's session with us, if it has one.
    pub session: Option<u128>,
    pub era: Era,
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
pub(crate) enum Dialect {
    Stateless,
    Session,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Key {
    pub(crate) holder: Holder,
    pub(crate) dialect: Dialect,
}

impl Dialect {
    pub(crate) fn for_everyone(&self) -> Key {
        Key { holder: Holder::Everyone, dialect: self.clone() }
    }
}
