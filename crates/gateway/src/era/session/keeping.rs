//! A session that has a record: how it is built from that, and kept in step with what other replicas write there.

use std::sync::Arc;

use futures_util::future::{BoxFuture, join_all};
use parking_lot::Mutex;
use tollhouse_cluster::{Live, Sheet};
use tollhouse_store::shelf::Edition;
use tollhouse_upstream::{Roaming, Ticket};
use tollhouse_wire::names::method;
use tollhouse_wire::{Message, quote};

use super::Session;
use crate::asker::{Asker, Visitor};
use crate::backend::{Account, Backend};
use crate::record::Record;
use crate::sessions::{Particulars, Passport, Place};

pub(super) struct Travel {
    pub(super) passport: Arc<Passport>,
    /// Whose credentials its servers get when no request brings any.
    account: Option<Arc<Account>>,
    /// The edition of the record that this replica's links to servers are in step with.
    caught_up: Mutex<Option<Edition>>,
}

impl Session {
    pub(crate) fn of(visitor: &Visitor, sheet: &Arc<Sheet<Particulars>>) -> Arc<Self> {
        let travel = visitor.gateway.cluster.clone().map(|cluster| {
            let passport = Passport::new(sheet.clone(), cluster);
            Box::new(Travel { passport, account: visitor.account().cloned(), caught_up: Mutex::default() })
        });
        Self::new(visitor, sheet.id, &sheet.record(), travel)
    }

    /// Nothing is known here of what the client was told, so a standing stream tells it that every list has changed.
    pub(crate) fn rebuild(visitor: &Visitor, sheet: &Arc<Sheet<Particulars>>) -> Arc<Self> {
        let session = Self::of(visitor, sheet);
        session.told.get_or_init(|| (Mutex::default(), sheet.record().declared));
        session
    }

    /// The lists that the answer to `initialize` has named.
    pub(crate) fn declared(&self) -> [bool; 4] {
        self.told.get().map(|(_, declared)| *declared).unwrap_or_default()
    }

    pub(crate) fn passport(&self) -> Option<&Passport> {
        self.travel.as_ref().map(|travel| &*travel.passport)
    }

    /// Whether a call here is what the server's `message` to the session's home belongs to.
    pub(crate) fn take_offer(&self, key: &str, message: &Message) -> bool {
        self.backends()
            .iter()
            .any(|backend| backend.take_offer(&self.seat.party, self.account(), key, message))
    }

    /// Writes what other replicas must know, if there are any.
    pub(super) async fn note(&self, change: impl Fn(&mut Particulars)) {
        if let Some(passport) = self.passport() {
            passport.sheet.update(change).await;
        }
    }

    pub(super) fn is_behind(&self) -> bool {
        self.travel
            .as_ref()
            .is_some_and(|travel| *travel.caught_up.lock() != Some(travel.passport.sheet.edition()))
    }

    pub(super) async fn catch_up(&self, asker: &Asker, wants_to_hear: bool) {
        let Some(travel) = &self.travel else { return };
        let edition = travel.passport.sheet.edition();
        if !travel.passport.sheet.record().tickets.is_empty() {
            let backends = asker.endpoint.backends.iter();
            join_all(
                backends.map(|backend| backend.catch_up(&self.seat.party, asker.account(), wants_to_hear)),
            )
            .await;
        }
        *travel.caught_up.lock() = Some(edition);
    }

    /// What the home does while the client has a standing stream. It returns when the home has moved.
    pub(super) async fn keep_house(self: &Arc<Self>, asker: &Asker) {
        let Some(passport) = self.passport() else { return std::future::pending().await };
        let upkeep = async {
            let mut seen = passport.sheet.edition();
            self.catch_up(asker, true).await;
            self.resubscribe(asker, passport).await;
            loop {
                passport.sheet.until(|sheet| sheet.edition() != seen).await;
                seen = passport.sheet.edition();
                if let Some(asker) = asker.renewed() {
                    self.catch_up(&asker, false).await;
                }
            }
        };
        tokio::select! {
            () = passport.away() => {}
            () = upkeep => {}
        }
    }

    pub(super) async fn while_at_home(self: Arc<Self>, uri: String, following: BoxFuture<'static, ()>) {
        let Some(passport) = self.passport() else { return following.await };
        tokio::select! {
            () = following => {}
            () = passport.away() => drop(self.state.lock().subscriptions.remove(&uri)),
        }
    }

    /// Those that an earlier home had go through the rules again.
    async fn resubscribe(self: &Arc<Self>, asker: &Asker, passport: &Passport) {
        for uri in &passport.sheet.record().subscriptions {
            if !self.state.lock().subscriptions.contains_key(uri)
                && let Ok(request) =
                    Message::request(method::SUBSCRIBE, &format!(r#"{{"uri":{}}}"#, quote(uri)))
            {
                // A refusal is on the record, and the client has no request that it could answer.
                let _ =
                    self.subscribe(asker, &request, uri, &mut Record::aside(asker, method::SUBSCRIBE)).await;
            }
        }
    }

    fn account(&self) -> Option<&Arc<Account>> {
        self.travel.as_ref()?.account.as_ref()
    }

    fn backends(&self) -> Vec<Backend> {
        let backends = || {
            Some(self.seat.gateway.upgrade()?.snapshot().endpoint(self.endpoint.as_deref())?.backends.clone())
        };
        backends().unwrap_or_default()
    }
}

impl Live for Session {
    type Record = Particulars;
    type Place = Place;

    fn is_in_use(&self) -> bool {
        !self.requests.is_empty() || self.seat.party.standing().is_some()
    }

    fn is_anchored(&self) -> bool {
        self.backends().iter().any(|backend| backend.anchors(&self.seat.party, self.account()))
    }

    /// Its links are closed with its seat, and those that replicas share end no session by that.
    fn close(&self) {
        self.end();
    }

    fn wind_up(&self, record: Arc<Particulars>) {
        let (backends, party, account) = (self.backends(), self.seat.party.clone(), self.account().cloned());
        tokio::spawn(async move {
            let ticket = |key: &str| record.tickets.get(key).map(|ticket| Ticket::clone(ticket));
            join_all(backends.iter().map(|backend| backend.wind_up(&party, account.as_ref(), ticket))).await;
        });
    }

    fn needs_winding_up(record: &Particulars) -> bool {
        !record.tickets.is_empty()
    }
}
