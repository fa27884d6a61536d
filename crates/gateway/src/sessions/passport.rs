//! What a session needs because there are replicas: its record, and a home.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::{Method, StatusCode};
use serde::{Deserialize, Serialize};
use tollhouse_cluster::{Cluster, NodeId, Sheet};
use tollhouse_upstream::{Revise, Roaming, Ticket};
use tollhouse_wire::Message;

use super::Particulars;

pub(crate) const OFFER_PATH: &str = "/.offer";
/// The record is read at every request, so it must stay small.
const MOST_TICKETS: usize = 128;
const SUBSCRIPTION_BYTES: usize = 64 << 10;

pub(crate) struct Passport {
    pub(crate) sheet: Arc<Sheet<Particulars>>,
    pub(crate) cluster: Arc<Cluster>,
    makes_do: AtomicBool,
}

/// What a server has said to the session's home, for the replica whose call it belongs to.
#[derive(Serialize, Deserialize)]
pub(crate) struct Offer {
    pub(crate) session: u128,
    pub(crate) key: String,
    pub(crate) message: String,
}

impl Passport {
    pub(crate) fn new(sheet: Arc<Sheet<Particulars>>, cluster: Arc<Cluster>) -> Arc<Self> {
        Arc::new(Self { sheet, cluster, makes_do: AtomicBool::new(false) })
    }

    /// Moves the session to `wanted`, or else away from a replica that is leaving or gone.
    pub(crate) async fn home(&self, wanted: Option<NodeId>) -> NodeId {
        self.makes_do.store(false, Ordering::Relaxed);
        loop {
            let home = self.sheet.record().home;
            let next = match wanted {
                Some(wanted) => wanted,
                None if self.cluster.should_replace(home).await => self.cluster.volunteer(),
                None => home,
            };
            let relocate = |record: &mut Particulars| {
                if record.home == home {
                    record.home = next;
                    record.tickets.values_mut().for_each(|ticket| ticket.is_heard = false);
                }
            };
            if next == home || self.sheet.update(relocate).await.is_none_or(|record| record.home == next) {
                return next;
            }
        }
    }

    /// Has this replica act as the home for as long as the store is lost, and no other can be reached.
    pub(crate) fn make_do(&self) {
        self.makes_do.store(true, Ordering::Relaxed);
    }

    pub(crate) fn has_room_for_subscription(&self, uri: &str) -> bool {
        let record = self.sheet.record();
        record.subscriptions.iter().filter(|other| *other != uri).map(String::len).sum::<usize>() + uri.len()
            <= SUBSCRIPTION_BYTES
    }
}

impl Roaming for Passport {
    fn ticket(&self, key: &str) -> Option<Ticket> {
        let record = self.sheet.record();
        let mut ticket = Ticket::clone(record.tickets.get(key)?);
        ticket.is_heard &= self.cluster.is_reliable(record.home);
        Some(ticket)
    }

    fn revise<'a>(&'a self, key: &'a str, change: Revise<'a>) -> BoxFuture<'a, Option<Ticket>> {
        let revise = move |record: &mut Particulars| {
            let revised = change(record.tickets.remove(key).map(|ticket| *ticket));
            let revised = revised.filter(|_| record.tickets.len() < MOST_TICKETS);
            record.tickets.extend(revised.map(|ticket| (key.to_owned(), Box::new(ticket))));
        };
        self.sheet.update(revise).map(move |record| Some(Ticket::clone(record?.tickets.get(key)?))).boxed()
    }

    fn is_home(&self) -> bool {
        let stands_in = || self.makes_do.load(Ordering::Relaxed) && self.cluster.redis().is_lost();
        (self.sheet.record().home == self.cluster.id() || stands_in()) && !self.cluster.has_left()
    }

    fn away(&self) -> BoxFuture<'_, ()> {
        self.sheet.until(|_| !self.is_home()).boxed()
    }

    fn offer<'a>(&'a self, key: &'a str, message: &'a Message) -> BoxFuture<'a, bool> {
        async move {
            let offer = Offer {
                session: self.sheet.id.as_u128(),
                key: key.to_owned(),
                message: message.text().to_owned(),
            };
            let Ok(body) = serde_json::to_vec(&offer).map(Bytes::from) else { return false };
            // One after another, since two must not both ask the question.
            for node in self.cluster.others() {
                let Ok(request) =
                    http::Request::builder().method(Method::POST).uri(OFFER_PATH).body(body.clone().into())
                else {
                    break;
                };
                if let Ok(line) = self.cluster.reach(node, Duration::ZERO).await
                    && line.send(request).await.is_ok_and(|answer| answer.status() == StatusCode::ACCEPTED)
                {
                    return true;
                }
            }
            false
        }
        .boxed()
    }
}
