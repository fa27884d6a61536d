//! A client's place at an endpoint: a session, or all of one user's stateless requests.

use std::sync::{Arc, Weak};

use arc_swap::ArcSwapOption;
use tollhouse_auth::Caller;
use tollhouse_upstream::Party;
use tollhouse_wire::Era;

use crate::catalog::Catalog;
use crate::gateway::Gateway;

pub(crate) struct Seat {
    pub(crate) party: Party,
    pub(crate) view: ArcSwapOption<View>,
    /// Told when a session's seat is gone, which is after its last call has ended.
    gateway: Weak<Gateway>,
}

/// The catalog that a seat last had, which holds until any server's offer changes.
pub(crate) struct View {
    pub(crate) change_count: u64,
    pub(crate) catalog: Arc<Catalog>,
    /// False while a server that is worth waiting for has not been listed.
    pub(crate) is_prepared: bool,
}

impl Seat {
    pub(crate) fn stateless(caller: &Caller) -> Arc<Self> {
        let party = Party { user: caller.user.clone(), session: None, era: Era::Stateless };
        Arc::new(Self { party, view: ArcSwapOption::empty(), gateway: Weak::new() })
    }

    pub(crate) fn for_session(gateway: &Arc<Gateway>, caller: &Caller, id: u128) -> Arc<Self> {
        let party = Party { user: caller.user.clone(), session: Some(id), era: Era::Session };
        Arc::new(Self { party, view: ArcSwapOption::empty(), gateway: Arc::downgrade(gateway) })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        if let Some(gateway) = self.gateway.upgrade() {
            gateway.end_session(&self.party);
        }
    }
}
