//! Who hears of changes to which resource of a session-era server, which knows of one subscriber only: us.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::party::Audience;

#[derive(Default)]
pub(crate) struct Subscribers {
    by_uri: Mutex<HashMap<String, Vec<Arc<dyn Audience>>>>,
    /// Held while the server is told, so that one's leaving cannot overtake another's joining.
    pub(crate) telling: tokio::sync::Mutex<()>,
}

impl Subscribers {
    pub(crate) fn add(&self, uri: &str, audience: Arc<dyn Audience>) {
        self.by_uri.lock().entry(uri.to_owned()).or_default().push(audience);
    }

    /// The caller still holds `audience`, so nothing is dropped under the lock.
    pub(crate) fn remove(&self, uri: &str, audience: &Arc<dyn Audience>) {
        let mut by_uri = self.by_uri.lock();
        let Some(audiences) = by_uri.get_mut(uri) else { return };
        if let Some(index) = audiences.iter().position(|other| Arc::ptr_eq(other, audience)) {
            audiences.swap_remove(index);
        }
        if audiences.is_empty() {
            by_uri.remove(uri);
        }
    }

    pub(crate) fn has_any(&self, uri: &str) -> bool {
        self.by_uri.lock().contains_key(uri)
    }

    /// An update may be for a resource below the one subscribed to.
    pub(super) fn of(&self, updated: &str) -> Vec<Arc<dyn Audience>> {
        let covers = |uri: &str| {
            updated.strip_prefix(uri).is_some_and(|rest| {
                rest.is_empty() || uri.ends_with('/') || rest.starts_with(['/', '#', '?'])
            })
        };
        let by_uri = self.by_uri.lock();
        let mut found: Vec<_> = by_uri
            .iter()
            .filter(|(uri, _)| covers(uri))
            .flat_map(|(_, audiences)| audiences.clone())
            .collect();
        found.sort_unstable_by_key(|audience| Arc::as_ptr(audience).cast::<()>());
        found.dedup_by(|left, right| Arc::ptr_eq(left, right));
        found
    }
}
