//! A client's place at an endpoint: a session, or one user's stateless requests with the same capabilities.

use std::sync::{Arc, Weak};

use arc_swap::ArcSwapOption;
use tollhouse_auth::Caller;
use tollhouse_upstream::{Capabilities, Party, Roaming};
use tollhouse_wire::{Era, Json, Revision};

use crate::asker::Visitor;
use crate::backend::Account;
use crate::catalog::Catalog;
use crate::gateway::Gateway;

pub(crate) struct Seat {
    pub(crate) party: Arc<Party>,
    pub(crate) predates_tasks: bool,
    pub(crate) view: ArcSwapOption<View>,
    /// Told when a session's seat is gone, which is after its last call has ended.
    pub(crate) gateway: Weak<Gateway>,
}

/// The catalog that a seat last had, which holds until the configuration or any server's offer changes.
pub(crate) struct View {
    pub(crate) endpoint_id: u64,
    pub(crate) change_count: u64,
    /// With the edition that it had.
    pub(crate) account: Option<(Arc<Account>, (u64, u64))>,
    pub(crate) catalog: Arc<Catalog>,
    /// False while a server that is worth waiting for has not been listed.
    pub(crate) is_prepared: bool,
}

impl Seat {
    pub(crate) fn stateless(caller: &Caller, capabilities: Json) -> Arc<Self> {
        let party = Party::new(
            caller.user.clone(),
            caller.is_anonymous(),
            None,
            Era::Stateless,
            Capabilities::new(Some(capabilities)),
            None,
        );
        Arc::new(Self { party, predates_tasks: false, view: ArcSwapOption::empty(), gateway: Weak::new() })
    }

    pub(crate) fn for_session(
        visitor: &Visitor,
        id: u128,
        revision: Revision,
        capabilities: Option<Json>,
        roaming: Option<Arc<dyn Roaming>>,
    ) -> Arc<Self> {
        let party = Party::new(
            visitor.caller.user.clone(),
            visitor.caller.is_anonymous(),
            Some(id),
            Era::Session,
            Capabilities::new(capabilities),
            roaming,
        );
        Arc::new(Self {
            party,
            predates_tasks: revision < Revision::V2025_11_25,
            view: ArcSwapOption::empty(),
            gateway: Arc::downgrade(&visitor.gateway),
        })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        if let Some(gateway) = self.gateway.upgrade() {
            let view = self.view.load_full();
            gateway.end_session(&self.party, view.as_ref().and_then(|view| Some(&view.account.as_ref()?.0)));
        }
    }
}
