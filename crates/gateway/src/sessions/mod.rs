//! The sessions of clients that come by HTTP, and the count that `limits.sessions` bounds.

mod particulars;
mod passport;

use std::collections::HashMap;
use std::sync::Arc;

use dashmap::DashMap;
use futures_util::FutureExt;
use parking_lot::Mutex;
use tollhouse_cluster::Cluster;
use tollhouse_store::Outage;
use tollhouse_store::shelf::MemoryShelf;
use uuid::Uuid;

pub(crate) use self::particulars::Particulars;
pub(crate) use self::passport::{OFFER_PATH, Offer, Passport};
use crate::asker::Visitor;
use crate::duplex::Duplex;
use crate::era::session::Session;
use crate::replicas::Notice;

pub(crate) struct Sessions {
    pub(crate) streamable: tollhouse_cluster::Sessions<Session>,
    /// Those of the 2024-11-05 transport, each of which lasts as long as its stream.
    pub(crate) legacy: DashMap<Uuid, Arc<Duplex>>,
    census: Arc<Mutex<Census>>,
}

#[derive(Default)]
struct Census {
    total: usize,
    by_user: HashMap<Arc<str>, usize>,
}

/// Counts as one session until it is dropped.
pub(crate) struct Place {
    census: Arc<Mutex<Census>>,
    user: Arc<str>,
}

impl Sessions {
    pub(crate) fn new(cluster: Option<&Arc<Cluster>>) -> Self {
        let streamable = match cluster.cloned() {
            Some(cluster) => {
                let shelf = Arc::new(cluster.redis().clone());
                tollhouse_cluster::Sessions::new(
                    shelf,
                    Some(Box::new(move |news| Notice::Session(news).tell(&cluster))),
                )
            }
            None => tollhouse_cluster::Sessions::new(Arc::new(MemoryShelf::default()), None),
        };
        Self { streamable, legacy: DashMap::new(), census: Arc::default() }
    }

    /// At the limit, a user who holds most of the places gives one up, so that nobody can lock the others out.
    pub(crate) fn take_place(&self, visitor: &Visitor) -> Option<Place> {
        let (user, limit) = (&visitor.caller.user, visitor.limits().sessions);
        let hoarder = {
            let census = self.census.lock();
            let is_hoarder =
                |(other, held): &(&Arc<str>, &usize)| *other != user && **held > limit.div_ceil(2);
            (census.total >= limit)
                .then(|| census.by_user.iter().find(is_hoarder).map(|(other, _)| other.clone()))
                .flatten()
        };
        if let Some(id) =
            hoarder.and_then(|hoarder| self.streamable.displace(|record| record.user == hoarder))
        {
            let gateway = visitor.gateway.clone();
            let mut ending = Box::pin(async move { gateway.sessions.streamable.end(id).await });
            if (&mut ending).now_or_never().is_none() {
                tokio::spawn(ending);
            }
        }
        let mut census = self.census.lock();
        (census.total < limit).then(|| {
            census.total += 1;
            *census.by_user.entry(user.clone()).or_default() += 1;
            Place { census: self.census.clone(), user: user.clone() }
        })
    }

    /// Someone else's session looks the same as one that has ended.
    pub(crate) async fn find(&self, id: &[u8], visitor: &Visitor) -> Result<Option<Arc<Session>>, Outage> {
        let Ok(id) = Uuid::try_parse_ascii(id) else { return Ok(None) };
        let bounds = (visitor.limits().session_idle, visitor.limits().session_cache);
        self.streamable
            .find(id, bounds, |record| record.belongs_to(visitor), |sheet| Session::rebuild(visitor, sheet))
            .await
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut census = self.census.lock();
        census.total -= 1;
        match census.by_user.get_mut(&self.user) {
            Some(held @ 2..) => *held -= 1,
            _ => drop(census.by_user.remove(&self.user)),
        }
    }
}
