//! What the gateway remembers from one request to the next, beside sessions. All of it is bounded, and lasts
//! through reloads but not through a restart. All but the buckets belongs to one user at one endpoint.

pub(crate) mod finished;
pub(crate) mod links;
pub(crate) mod parked;
pub(crate) mod seal;
pub(crate) mod tasks;

use std::sync::Arc;

use tollhouse_cluster::Cluster;
use tollhouse_policy::Buckets;
use tollhouse_store::Redis;

pub(crate) struct Memory {
    pub(crate) buckets: Arc<Buckets>,
    pub(crate) finished: finished::Finished,
    pub(crate) links: links::Links,
    pub(crate) parked: parked::Parked,
    pub(crate) sealer: seal::Sealer,
    pub(crate) tasks: tasks::Tasks,
}

impl Memory {
    pub(crate) fn new(redis: Option<Redis>, cluster: Option<&Cluster>) -> Option<Self> {
        Some(Self {
            buckets: Arc::new(Buckets::new(redis)),
            finished: finished::Finished::default(),
            links: links::Links::new(),
            parked: parked::Parked::default(),
            sealer: seal::Sealer::new(cluster)?,
            tasks: tasks::Tasks::new(),
        })
    }
}
