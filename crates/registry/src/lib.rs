//! Catalogs of servers. It knows what an entry asks for, and not how a server is started.

mod fetch;
mod format;
mod plan;
mod server;

pub use fetch::{Cache, Fetcher, Reading, location_of};
pub use format::{Catalog, Entry, Fault, Kind, Weight, latest_of};
pub use plan::{
    Mount, Plan, Profile, ProfileOrigin, Question, Setting, Target, Unrunnable, Way, Wishes, ways_of,
};
pub use server::{Answer, Asker, OwnEndpoint, Registry, Request, has_route, published};

/// It names the cause and the remedy, and holds no credential.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub String);

impl From<tollhouse_store::StoreError> for Error {
    fn from(error: tollhouse_store::StoreError) -> Self {
        Self(error.0)
    }
}

fn digest(bytes: &[u8]) -> String {
    hex::encode(&aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, bytes).as_ref()[..16])
}

/// For work that would hold up other requests.
async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    tokio::task::spawn_blocking(work).await.map_err(|_| Error("it was interrupted".to_owned()))?
}
