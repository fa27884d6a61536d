//! Idle connections to one origin. Each thread has its own, so a call takes no lock that another wants.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use thread_local::ThreadLocal;

use crate::connection::Connection;

const CAPACITY_PER_THREAD: usize = 128;

/// Oldest first, each with the time it became idle.
type Idle = VecDeque<(Instant, Connection)>;

pub(crate) struct Pool {
    idle: ThreadLocal<Mutex<Idle>>,
    lifetime: Duration,
}

impl Pool {
    pub(crate) fn new(is_tls: bool) -> Self {
        // A call written just as the server closes the connection cannot be sent again. Node and uvicorn close
        // after 5 s and load balancers, which usually end TLS, after 60 s, so we let go first.
        Self { idle: ThreadLocal::new(), lifetime: Duration::from_secs(if is_tls { 50 } else { 4 }) }
    }

    pub(crate) fn take(&self) -> Option<Connection> {
        let mut idle = self.idle.get_or_default().lock();
        self.close_expired(&mut idle);
        while let Some((_, mut connection)) = idle.pop_back() {
            if connection.is_reusable() {
                return Some(connection);
            }
        }
        drop(idle);
        // A thread that has gone quiet would otherwise keep its connections for ever.
        self.idle.iter().for_each(|idle| self.close_expired(&mut idle.lock()));
        None
    }

    pub(crate) fn put(&self, connection: Connection) {
        let mut idle = self.idle.get_or_default().lock();
        if idle.len() < CAPACITY_PER_THREAD {
            idle.push_back((Instant::now(), connection));
        }
    }

    fn close_expired(&self, idle: &mut Idle) {
        while idle.pop_front_if(|(since, _)| since.elapsed() > self.lifetime).is_some() {}
    }
}
