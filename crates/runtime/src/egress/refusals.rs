//! Reports refusals at a pace that a server cannot use to fill the audit log.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const WINDOW: Duration = Duration::from_mins(1);
const MOST_IN_WINDOW: usize = 100;

/// The server chose `host`, so it may hold a secret.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Refusal {
    pub host: String,
    /// Nothing, if it only asked for the host's address.
    pub port: Option<u16>,
    pub cause: &'static str,
}

impl Refusal {
    pub fn target(&self) -> String {
        self.port.map_or_else(|| self.host.clone(), |port| format!("{}:{port}", self.host))
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "a connection to {} was refused, since {}; `permissions.hosts` or a profile's `allow_host` lists what may be reached",
            self.target(),
            self.cause
        )
    }
}

pub(super) struct Refusals {
    report: Arc<dyn Fn(Refusal) + Send + Sync>,
    recent: Mutex<(Instant, HashSet<Refusal>)>,
}

impl Refusals {
    pub(super) fn new(report: Arc<dyn Fn(Refusal) + Send + Sync>) -> Self {
        Self { report, recent: Mutex::new((Instant::now(), HashSet::new())) }
    }

    pub(super) fn note(&self, mut refusal: Refusal) {
        let (since, seen) = &mut *self.recent.lock();
        if since.elapsed() > WINDOW {
            (*since, *seen) = (Instant::now(), HashSet::new());
        }
        if seen.len() >= MOST_IN_WINDOW {
            refusal = Refusal {
                host: "*".to_owned(),
                port: None,
                cause: "there are too many refusals to record in this minute",
            };
        }
        if seen.insert(refusal.clone()) {
            (self.report)(refusal);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_and_floods_are_reported_once() {
        let reported = Arc::new(Mutex::new(Vec::new()));
        let told = reported.clone();
        let refusals = Refusals::new(Arc::new(move |refusal| told.lock().push(refusal.host)));
        for port in 0..1000 {
            refusals.note(Refusal { host: "a".into(), port: Some(port / 2), cause: "" });
        }
        assert_eq!(*reported.lock(), [vec!["a"; MOST_IN_WINDOW], vec!["*"]].concat());
    }
}
