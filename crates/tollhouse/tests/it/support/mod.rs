mod balancer;
mod browser;
mod client;
mod collector;
mod gateway;
mod provider;
mod real;
mod receiver;
mod redis;
mod scripted;
mod scripted_http;
mod site;
mod store;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

pub use balancer::Balancer;
pub use browser::{Browser, REDIRECT_URI, Shown};
pub use client::{Client, ERAS, Era, Events, Reply};
pub use collector::Collector;
pub use gateway::{Gateway, Output, Project};
use parking_lot::{Condvar, Mutex};
pub use provider::{Forger, Provider, VERIFIER, authorization_url, encode, form_of, jwt_part, now};
pub use real::{
    SDKS, Sdk, conformance_server, conformance_suite, example_hook, ledger_server, llm_sdks, model_server,
    node_program, node_server, sdk_python, task_process, task_server, time_server,
};
pub use receiver::{Pki, Receiver, signature};
pub use redis::Redis;
pub use scripted::{Exchange, Peer, SERVER_KINDS, Script, tool};
pub use site::{Ground, Site, Target};
pub use store::Store;

/// Reached only when a test is failing.
pub const PATIENCE: Duration = Duration::from_mins(1);

pub fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).unwrap().to_owned()
}

/// The `auth` of two users whose tokens are their names.
pub fn ann_and_bob() -> serde_json::Value {
    serde_json::json!({"type": "tokens", "tokens": [{"token": "ann", "subject": "ann"}, {"token": "bob", "subject": "bob"}]})
}

#[track_caller]
pub fn assert_has(text: impl ToString, fragment: &str) {
    let text = text.to_string();
    assert!(text.contains(fragment), "expected {fragment:?} in:\n{text}");
}

#[track_caller]
pub fn assert_lacks(text: impl ToString, fragment: &str) {
    let text = text.to_string();
    assert!(!text.contains(fragment), "did not expect {fragment:?} in:\n{text}");
}

/// For a state that announces itself in no way, such as a process being gone.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// For a program that cannot pick a port itself and tell which.
pub fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// For a program that is started again on its port. It is below those that the kernel and workloads pick.
pub fn steady_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(6400);
    let mut ports = std::iter::repeat_with(|| NEXT.fetch_add(1, Ordering::Relaxed));
    ports.find(|port| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap()
}

/// A process that is ended when this is dropped.
pub struct Service(pub std::process::Child);

impl Drop for Service {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub fn is_running(pid: impl std::fmt::Display) -> bool {
    let state =
        std::process::Command::new("ps").args(["-o", "stat=", "-p", &pid.to_string()]).output().unwrap();
    state.stdout.trim_ascii().first().is_some_and(|state| *state != b'Z')
}

/// Things that happened on other threads, which a test can wait for.
pub struct Journal<T>(Arc<(Mutex<Vec<T>>, Condvar)>);

impl<T: Clone + std::fmt::Debug> Journal<T> {
    pub fn push(&self, entry: T) {
        self.0.0.lock().push(entry);
        self.0.1.notify_all();
    }

    pub fn all(&self) -> Vec<T> {
        self.0.0.lock().clone()
    }

    /// The first `count` entries that are wanted.
    #[track_caller]
    pub fn wait_for_many(&self, count: usize, is_wanted: impl Fn(&T) -> bool) -> Vec<T> {
        let mut entries = self.0.0.lock();
        let is_short = |entries: &mut Vec<T>| entries.iter().filter(|entry| is_wanted(entry)).count() < count;
        let waited = self.0.1.wait_while_for(&mut entries, is_short, PATIENCE);
        assert!(!waited.timed_out(), "timed out; so far: {:#?}", *entries);
        entries.iter().filter(|entry| is_wanted(entry)).take(count).cloned().collect()
    }

    #[track_caller]
    pub fn wait_for(&self, is_wanted: impl Fn(&T) -> bool) -> T {
        self.wait_for_many(1, is_wanted).remove(0)
    }
}

impl<T> Default for Journal<T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<T> Clone for Journal<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}
