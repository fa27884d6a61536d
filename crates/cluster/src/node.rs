use std::fmt;

use serde::{Deserialize, Serialize};
use tollhouse_store::random;

const DIGITS: usize = 12;

/// One run of one replica.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct NodeId(pub(crate) u64);

impl NodeId {
    pub(crate) fn new() -> Self {
        Self(u64::from_le_bytes(random()) >> (64 - 4 * DIGITS))
    }

    /// An id for clients, by which any replica can tell that it belongs to this node.
    pub fn mark(self, id: impl fmt::Display) -> String {
        format!("{self}.{id}")
    }

    /// The reverse of [`Self::mark`]. A client can write any node here, so it is a hint and proves nothing.
    pub fn unmark(marked: &str) -> Option<(Self, &str)> {
        let (node, id) = marked.split_at_checked(DIGITS)?;
        let number = u64::from_str_radix(node, 16).ok().filter(|_| !node.starts_with('+'))?;
        Some((Self(number), id.strip_prefix('.')?))
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:0DIGITS$x}", self.0)
    }
}
