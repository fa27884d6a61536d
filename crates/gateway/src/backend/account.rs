//! Whose credentials a server gets.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use aws_lc_rs::digest::{self, SHA256};
use dashmap::DashMap;
use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderName};
use parking_lot::Mutex;
use tollhouse_auth::{self as auth, Caller, Denied, Source};
use tollhouse_upstream::{Credentials, Failure, Rebuff, Unstamped};

/// What one request brings: its caller, and those of its headers that some server is to get.
pub(crate) struct Pass {
    pub(crate) caller: Arc<Caller>,
    pub(crate) headers: HeaderMap,
}

/// One user at one endpoint, with one set of passed headers. Nothing of a server's is shared between two.
pub(crate) struct Account {
    pub(super) id: u64,
    /// Unlike the id, it is the same on every replica.
    pub(super) name: String,
    /// For what the gateway asks of a server by itself, such as its lists.
    latest: ArcSwap<Pass>,
    last_used: Mutex<Instant>,
    /// The same user without passed headers, for the servers that get none.
    pub(super) plain: Option<Arc<Self>>,
}

#[derive(Default)]
pub(crate) struct Accounts(DashMap<Vec<u8>, Arc<Account>>);

/// A request's pass, and the account that it belongs to.
#[derive(Clone)]
pub(crate) struct Bearer {
    pub(crate) pass: Arc<Pass>,
    pub(crate) account: Arc<Account>,
}

/// One server's credentials for one holder.
pub(super) struct Stamper {
    source: Arc<Source>,
    passed: Arc<[HeaderName]>,
    holder: Holder,
    last_secret: Mutex<Option<String>>,
}

pub(super) enum Holder {
    Call(Arc<Pass>),
    Account(Arc<Account>),
}

impl Accounts {
    pub(crate) fn enter(&self, scope: &str, pass: Pass) -> Bearer {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let lasting = || pass.headers.iter().filter(|(name, _)| !is_correlation(name));
        let mut key = digest::Context::new(&SHA256);
        for part in [scope.as_bytes()]
            .into_iter()
            .chain(lasting().flat_map(|(name, value)| [name.as_str().as_bytes(), value.as_bytes()]))
        {
            key.update(&part.len().to_le_bytes());
            key.update(part);
        }
        let standing = || {
            Arc::new(Pass {
                caller: pass.caller.clone(),
                headers: lasting().map(|(name, value)| (name.clone(), value.clone())).collect(),
            })
        };
        let plain = lasting().next().map(|_| {
            self.enter(scope, Pass { caller: pass.caller.clone(), headers: HeaderMap::new() }).account
        });
        let key = key.finish();
        let open = || {
            Arc::new(Account {
                id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
                name: hex::encode(key),
                latest: ArcSwap::new(standing()),
                last_used: Mutex::new(Instant::now()),
                plain,
            })
        };
        let account = self.0.entry(key.as_ref().to_vec()).or_insert_with(open).clone();
        *account.last_used.lock() = Instant::now();
        // Two clients of one user that take turns must not replace each other's token at every request.
        let latest = account.caller();
        if pass.caller.id > latest.id || latest.has_lapsed() {
            account.latest.store(standing());
        }
        Bearer { pass: Arc::new(pass), account }
    }

    pub(crate) fn expire(&self) {
        self.0.retain(|_, account| Arc::strong_count(account) > 1);
    }
}

impl Account {
    pub(crate) fn caller(&self) -> Arc<Caller> {
        self.latest.load().caller.clone()
    }

    /// Differs between accounts, and when one gets a newer token.
    pub(crate) fn edition(&self) -> (u64, u64) {
        (self.id, self.latest.load().caller.id)
    }

    pub(super) fn idle_time(&self) -> Duration {
        self.last_used.lock().elapsed()
    }
}

impl Stamper {
    pub(super) fn new(source: &Arc<Source>, passed: &Arc<[HeaderName]>, holder: Holder) -> Self {
        Self { source: source.clone(), passed: passed.clone(), holder, last_secret: Mutex::default() }
    }

    fn pass(&self) -> Arc<Pass> {
        match &self.holder {
            Holder::Call(pass) => pass.clone(),
            Holder::Account(account) => account.latest.load_full(),
        }
    }
}

impl Credentials for Stamper {
    fn stamp<'a>(
        &'a self,
        Unstamped { method, target, headers, body }: Unstamped<'a>,
    ) -> BoxFuture<'a, Result<Option<String>, Failure>> {
        Box::pin(async move {
            let pass = self.pass();
            let passed = pass.headers.iter().filter(|(name, _)| self.passed.contains(name));
            headers.extend(passed.map(|(name, value)| (name.clone(), value.clone())).collect::<HeaderMap>());
            let stamp = self.source.stamp(&pass.caller).await.map_err(failure_of)?;
            stamp.apply(method, target, headers, body).map_err(|fault| failure_of(fault.into()))?;
            self.last_secret.lock().clone_from(&stamp.secret);
            Ok(stamp.secret)
        })
    }

    fn last_secret(&self) -> Option<String> {
        self.last_secret.lock().clone()
    }

    fn take_rebuff<'a>(
        &'a self,
        Rebuff { status, headers, secret, is_retry }: Rebuff<'a>,
    ) -> BoxFuture<'a, Result<bool, Failure>> {
        let rebuff = auth::Rebuff {
            status,
            headers,
            secret,
            is_retry,
            is_call: matches!(self.holder, Holder::Call(_)),
        };
        Box::pin(
            async move { self.source.take_rebuff(&self.pass().caller, &rebuff).await.map_err(failure_of) },
        )
    }
}

pub(super) fn failure_of(denied: Denied) -> Failure {
    match denied {
        Denied::Failed(fault) => Failure::Credentials(fault.to_string()),
        Denied::Unconnected(scopes) => Failure::Unconnected(scopes),
    }
}

/// Such a header differs at every request, and says nothing about who is calling.
fn is_correlation(name: &HeaderName) -> bool {
    let name = name.as_str();
    matches!(name, "baggage" | "traceparent" | "tracestate" | "sentry-trace")
        || name.starts_with("x-b3-")
        || ["request-id", "correlation-id", "trace-id", "idempotency-key"]
            .iter()
            .any(|ending| name.ends_with(ending))
}
