//! The gateway's part in a cluster: what replicas tell each other.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tollhouse_cluster::{Cluster, Hearing, News};
use tollhouse_config::Storage;
use tollhouse_store::{Redis, StoreError};
use tollhouse_wire::Document;
use uuid::Uuid;

use crate::gateway::Gateway;
use crate::memory::links::Learned;

/// Whom a gateway shares its state with.
pub enum Company {
    Alone,
    /// It shares limits and sign-ins, and its one client is its own.
    Guest(Redis),
    Replica(Arc<Cluster>),
}

/// One that a release does not know is passed over.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Notice {
    Session(News),
    /// `request` is the id's JSON text.
    Cancelled {
        session: u128,
        request: String,
    },
    Learned(Learned),
    Connected {
        server: String,
        owner: String,
    },
    Revoked,
}

impl Company {
    pub async fn join(storage: &Storage, serves_http: bool) -> Result<Self, StoreError> {
        Ok(match storage.redis_url() {
            None => Self::Alone,
            Some(url) if serves_http => Self::Replica(Cluster::join(storage, url).await?),
            Some(url) => Self::Guest(Redis::start(storage, url, None).await?),
        })
    }

    pub fn redis(&self) -> Option<Redis> {
        match self {
            Self::Alone => None,
            Self::Guest(redis) => Some(redis.clone()),
            Self::Replica(cluster) => Some(cluster.redis().clone()),
        }
    }
}

impl Notice {
    pub(crate) fn tell(&self, cluster: &Cluster) {
        cluster.tell(self.written());
    }

    fn written(&self) -> Bytes {
        serde_json::to_vec(self).unwrap_or_default().into()
    }
}

impl Gateway {
    pub(crate) fn tell(&self, notice: impl FnOnce() -> Notice) {
        self.cluster.as_ref().inspect(|cluster| notice().tell(cluster));
    }

    /// With replicas, an id by which any of them can tell that it belongs to this one.
    pub(crate) fn marked(&self, id: String) -> String {
        match &self.cluster {
            Some(cluster) => cluster.id().mark(id),
            None => id,
        }
    }

    pub(crate) async fn keep_company(self: Arc<Self>, cluster: Arc<Cluster>) {
        let pass_on_revocations = async {
            loop {
                self.premises.revocations.made_here().await;
                cluster.tell_in_turn(Notice::Revoked.written()).await;
            }
        };
        tokio::join!(cluster.run(|hearing| self.hear(hearing)), pass_on_revocations).1
    }

    /// For an owner who has just connected an account.
    pub(crate) fn forget_account(&self, server: &str, owner: &str) {
        self.snapshot()
            .backends
            .iter()
            .filter(|backend| backend.name() == server)
            .for_each(|backend| backend.forget(owner));
    }

    fn hear(&self, hearing: Hearing) {
        let Hearing::Notice(text) = hearing else {
            self.premises.revocations.hear();
            return self.sessions.streamable.distrust_news();
        };
        match serde_json::from_slice(&text) {
            Ok(Notice::Session(news)) => self.sessions.streamable.hear(news),
            Ok(Notice::Cancelled { session, request }) => {
                let session = self.sessions.streamable.at_hand(Uuid::from_u128(session));
                if let (Some(session), Ok(request)) = (session, Document::assembled(&request)) {
                    session.cancel(request.json());
                }
            }
            Ok(Notice::Learned(learned)) => self.memory.links.take_in(&learned),
            Ok(Notice::Connected { server, owner }) => self.forget_account(&server, &owner),
            Ok(Notice::Revoked) => self.premises.revocations.hear(),
            Err(_) => {}
        }
    }
}
