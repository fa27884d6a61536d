//! Idle connections to one origin.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::connection::Connection;

const CAPACITY: usize = 256;

pub(crate) struct Pool {
    /// Oldest first.
    idle: Mutex<VecDeque<(Instant, Connection)>>,
    lifetime: Duration,
}

impl Pool {
    pub(crate) fn new(is_tls: bool) -> Self {
        // A call written just as the server closes the connection cannot be sent again. Node and uvicorn close
        // after 5 s and load balancers, which usually end TLS, after 60 s, so we let go first.
        Self { idle: Mutex::default(), lifetime: Duration::from_secs(if is_tls { 50 } else { 4 }) }
    }

    pub(crate) fn take(&self) -> Option<Connection> {
        loop {
            let (_, mut connection) = {
                let mut idle = self.idle.lock();
                while idle.front().is_some_and(|(since, _)| since.elapsed() > self.lifetime) {
                    idle.pop_front();
                }
                idle.pop_back()?
            };
            if connection.is_reusable() {
                return Some(connection);
            }
        }
    }

    pub(crate) fn put(&self, connection: Connection) {
        let mut idle = self.idle.lock();
        if idle.len() < CAPACITY {
            idle.push_back((Instant::now(), connection));
        }
    }
}
