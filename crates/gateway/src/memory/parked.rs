//! Calls to session-era servers that wait for a stateless client to come back with an answer.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tokio_util::task::task_tracker::TaskTrackerToken;

use crate::asker::Visitor;
use crate::pipeline::OpenCall;

#[derive(Default)]
pub(crate) struct Parked(Mutex<Lot>);

#[derive(Default)]
struct Lot {
    calls: HashMap<u64, Place>,
    last_ticket: u64,
}

struct Place {
    call: OpenCall,
    user: Arc<str>,
    until: Instant,
    /// A drain waits for it as for any call in flight.
    _in_flight: TaskTrackerToken,
}

impl Parked {
    /// Gives a ticket, or the call back if there is no room.
    pub(crate) fn park(&self, visitor: &Visitor, call: OpenCall) -> Result<u64, Box<OpenCall>> {
        let (limits, user) = (visitor.limits(), visitor.caller.user.clone());
        let mut lot = self.0.lock();
        let own = lot.calls.values().filter(|place| place.user == user).count();
        let has_share = visitor.endpoint.authenticator.needs_token();
        if lot.calls.len() >= limits.parked_calls || (has_share && own >= limits.parked_calls.div_ceil(4)) {
            return Err(Box::new(call));
        }
        lot.last_ticket += 1;
        let (ticket, until) = (lot.last_ticket, Instant::now() + limits.question_timeout);
        lot.calls.insert(ticket, Place { call, user, until, _in_flight: visitor.gateway.calls.token() });
        Ok(ticket)
    }

    /// A ticket works once, so a repeated retry cannot answer a later question.
    pub(crate) fn take(&self, ticket: u64) -> Option<OpenCall> {
        self.0.lock().calls.remove(&ticket).map(|place| place.call)
    }

    /// Dropping a call cancels it at its server.
    pub(crate) fn expire(&self) {
        let now = Instant::now();
        let expired: Vec<_> = self.0.lock().calls.extract_if(|_, place| place.until <= now).collect();
        drop(expired);
    }
}
