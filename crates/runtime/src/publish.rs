//! Ports of this machine that lead to an isolated server's.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio_util::task::AbortOnDropHandle;
use tollhouse_config::Published;

use crate::error::Result;
use crate::{Error, Route};

const MOST_CONNECTIONS: usize = 512;
const REMEMBERED_COPIES: usize = 16;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Of several running copies, the newest that listens gets the connection.
#[derive(Default)]
pub(crate) struct Publisher {
    listening: Mutex<Vec<AbortOnDropHandle<()>>>,
    routes: Arc<Mutex<Vec<Route>>>,
}

impl Publisher {
    pub(crate) fn listen(&self, ports: &[Published]) -> Result<()> {
        let mut listening = self.listening.lock();
        for Published { outside, inside } in ports.iter().skip(listening.len()) {
            let bound = std::net::TcpListener::bind(outside).and_then(|listener| {
                listener.set_nonblocking(true).and_then(|()| TcpListener::from_std(listener))
            });
            let listener = bound.map_err(|cause| {
                Error(format!("cannot publish {outside}: {cause}; free that port, or choose another"))
            })?;
            listening.push(AbortOnDropHandle::new(tokio::spawn(forward(
                listener,
                *inside,
                self.routes.clone(),
            ))));
        }
        Ok(())
    }

    pub(crate) fn add(&self, route: &Route) {
        let mut routes = self.routes.lock();
        routes.retain(|route| !matches!(route, Route::Relay(relay) if relay.is_closed()));
        routes.insert(0, route.clone());
        routes.truncate(REMEMBERED_COPIES);
    }
}

async fn forward(listener: TcpListener, port: u16, routes: Arc<Mutex<Vec<Route>>>) {
    let room = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    while let Ok(permit) = room.clone().acquire_owned().await {
        let Ok((mut client, _)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let routes = routes.lock().clone();
        tokio::spawn(async move {
            for route in routes {
                if let Ok(mut server) = route.dial(port).await {
                    let _ = tokio::io::copy_bidirectional(&mut client, &mut server).await;
                    break;
                }
            }
            drop(permit);
        });
    }
}
