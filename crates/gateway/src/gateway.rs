//! What lasts through reloads, and the gateway's life: start, reload, drain, stop.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tollhouse_auth::{Premises, Realms};
use tollhouse_cluster::Cluster;
use tollhouse_config::Config;
use tollhouse_observe::Observer;
use tollhouse_policy::Archive;
use tollhouse_upstream::{Context, Party};

use crate::backend::{Accounts, Backend, Of};
use crate::http::Annex;
use crate::memory::Memory;
use crate::record::observe_listing;
use crate::replicas::Company;
use crate::sessions::Sessions;
use crate::snapshot::{SetupError, Snapshot, message_limits};

/// For the last answers to reach their clients.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);
const LAST_ARRIVALS: Duration = Duration::from_millis(250);

pub struct Gateway {
    snapshot: ArcSwap<Snapshot>,
    pub(crate) sessions: Sessions,
    pub(crate) memory: Memory,
    /// Requests in flight. It is closed when the gateway starts to drain.
    pub(crate) calls: TaskTracker,
    pub(crate) connections: TaskTracker,
    /// Ends the streams that would otherwise stay open, once the calls are done.
    pub(crate) closing: CancellationToken,
    /// Servers that a reload took out, which may still have calls in flight.
    retiring: Mutex<Vec<Backend>>,
    context: Context,
    pub(crate) premises: Premises,
    /// There if it is one of several replicas.
    pub(crate) cluster: Option<Arc<Cluster>>,
    /// Cancelled when other replicas take the new connections.
    pub(crate) handed_over: CancellationToken,
    pub(crate) accounts: Accounts,
    pub(crate) observer: Arc<Observer>,
    archive: Arc<Archive>,
    annex: OnceLock<Arc<dyn Annex>>,
}

impl Gateway {
    /// Nothing is started or contacted before [`Self::start`].
    pub fn new(
        config: Config,
        observer: Arc<Observer>,
        premises: Premises,
        company: Company,
    ) -> Result<Arc<Self>, SetupError> {
        let mut context = Context::new(message_limits(&config), config.health.clone());
        let told = observer.clone();
        context.on_listing = Arc::new(move |reading| observe_listing(&told, &reading));
        let (told, audit) = (observer.clone(), config.audit.clone());
        context.on_refusal = Arc::new(move |server, refusal| {
            let detail = refusal.to_string();
            tracing::warn!(server, "{detail}");
            told.observe_refusal(server, &refusal.target(), &detail, &audit);
        });
        let redis = company.redis();
        let cluster = if let Company::Replica(cluster) = company { Some(cluster) } else { None };
        let memory = Memory::new(redis, cluster.as_deref()).ok_or(SetupError::NoRandomness)?;
        let realms = Realms::new(&config, &premises, None)?;
        let archive = Archive::new(&config.storage, premises.vault.state_folder());
        Ok(Arc::new(Self {
            snapshot: ArcSwap::from_pointee(Snapshot::new(
                config,
                realms,
                &context,
                &observer,
                (&memory.buckets, &archive),
                &[],
            )?),
            sessions: Sessions::new(cluster.as_ref()),
            cluster,
            handed_over: CancellationToken::new(),
            memory,
            calls: TaskTracker::new(),
            connections: TaskTracker::new(),
            closing: CancellationToken::new(),
            retiring: Mutex::default(),
            context,
            premises,
            accounts: Accounts::default(),
            archive,
            annex: OnceLock::new(),
            observer,
        }))
    }

    /// Opens the database now if sign-ins or message policies are kept there, so that a fault shows at the start.
    pub async fn open_database(&self) -> Result<(), tollhouse_store::StoreError> {
        if self.snapshot().realms.needs_vault() {
            self.premises.vault.keys().await?;
        }
        if self.snapshot().config.judging().is_some() {
            self.archive.open().await?;
        }
        Ok(())
    }

    /// It serves while the configuration has `registry`.
    pub fn add_registry(&self, annex: Arc<dyn Annex>) {
        self.annex.get_or_init(|| annex);
    }

    /// The URLs of the LLM proxy start with these.
    pub fn model_paths(&self) -> Vec<String> {
        let snapshot = self.snapshot();
        let providers = snapshot.config.llm.iter().flat_map(|llm| &llm.providers);
        providers.filter(|(_, provider)| provider.proxy).map(|(name, _)| format!("/llm/{name}")).collect()
    }

    pub(crate) fn annex(&self, path: &str) -> Option<Arc<dyn Annex>> {
        self.annex
            .get()
            .filter(|annex| annex.has_route(path) && self.snapshot().config.registry.is_some())
            .cloned()
    }

    /// The gateway's public URL, if it has one.
    pub fn base_url(&self) -> Option<String> {
        self.snapshot().realms.base_url().map(str::to_owned)
    }

    /// Starts every server, all at once and in the background.
    pub fn start(self: &Arc<Self>) {
        let gateway = Arc::downgrade(self);
        self.observer.watch_servers(move || {
            gateway
                .upgrade()
                .map(|gateway| gateway.snapshot().backends.iter().map(Backend::state).collect())
                .unwrap_or_default()
        });
        self.snapshot().backends.iter().for_each(Backend::start);
        tokio::spawn(self.closing.clone().run_until_cancelled_owned(self.clone().expire()));
        tokio::spawn(self.closing.clone().run_until_cancelled_owned(self.clone().sweep_sessions()));
        if let Some(cluster) = &self.cluster {
            tokio::spawn(self.clone().keep_company(cluster.clone()));
        }
    }

    /// Waits until every server has started or failed once, or has been starting for too long to wait for.
    pub async fn ready(&self) {
        join_all(self.snapshot.load_full().backends.iter().map(Backend::awaited)).await;
    }

    /// Puts `config` in force for every request from now on. Sessions, calls in flight and the instances of
    /// unchanged servers go on. On failure nothing has changed.
    pub async fn reload(&self, config: Config) -> Result<(), SetupError> {
        let old = self.snapshot.load_full();
        // Otherwise a file meant for loopback, which needs no `auth`, could come into force on an open port.
        if config.listen != old.config.listen || config.tls.is_some() != old.tls.is_some() {
            return Err(SetupError::NeedsRestart);
        }
        if let Some(key) = Observer::fixed_setting(&old.config, &config) {
            return Err(SetupError::FixedSetting(key));
        }
        if config.judging().is_some() {
            self.archive.open().await?;
        }
        let realms = Realms::new(&config, &self.premises, Some(&old.realms))?;
        let new = Arc::new(Snapshot::new(
            config,
            realms,
            &self.context,
            &self.observer,
            (&self.memory.buckets, &self.archive),
            &old.backends,
        )?);
        self.observer.reconfigure(&new.config)?;
        self.context.reconfigure(message_limits(&new.config), new.config.health.clone());
        for backend in &new.backends {
            if backend.is_among(&old.backends) {
                backend.carry_on(new.config.health != old.config.health)
            } else {
                backend.start()
            }
        }
        self.snapshot.store(new.clone());
        old.endpoints.iter().for_each(|endpoint| endpoint.replaced.cancel());
        self.context.changes.announce();

        let mut retiring = self.retiring.lock();
        retiring.retain(|backend| !backend.is_stopped());
        for backend in old.backends.iter().filter(|backend| !backend.is_among(&new.backends)) {
            backend.retire();
            retiring.push(backend.clone());
        }
        Ok(())
    }

    /// Waits for the requests in flight to be answered, up to `limits.drain_timeout`. New ones are refused, unless
    /// there are other replicas: then they are served until the balancer sends no more.
    pub async fn drain(&self) {
        let limits = self.snapshot().config.limits.clone();
        let deadline = Instant::now() + limits.drain_timeout;
        if let Some(cluster) = &self.cluster {
            cluster.begin_leaving().await;
            if cluster.volunteer() != cluster.id() {
                sleep(limits.drain_notice.min(limits.drain_timeout)).await;
                self.handed_over.cancel();
                // Those that were accepted at the last moment have yet to send their request.
                sleep(LAST_ARRIVALS).await;
            }
        }
        self.calls.close();
        self.finish_calls(deadline).await;
        self.closing.cancel();
        self.connections.close();
        let _ = timeout(FLUSH_TIMEOUT, self.connections.wait()).await;
        if self.handed_over.is_cancelled() {
            self.finish_calls(deadline).await;
            let _ = timeout(FLUSH_TIMEOUT, self.connections.wait()).await;
        }
    }

    async fn finish_calls(&self, deadline: Instant) {
        if timeout_at(deadline, self.calls.wait()).await.is_err() {
            tracing::warn!("{} calls did not finish within `limits.drain_timeout`", self.calls.len());
            // Their clients then get an error, and not just a closed connection.
            self.stop_servers();
            let _ = timeout(FLUSH_TIMEOUT, self.calls.wait()).await;
        }
    }

    pub(crate) fn refuses_calls(&self) -> bool {
        self.calls.is_closed() && !self.handed_over.is_cancelled()
    }

    /// Ends every process tree and remote session, and lets the requests that this fails make their records.
    pub async fn shutdown(&self) {
        self.cluster.as_ref().inspect(|cluster| cluster.leave());
        self.calls.close();
        self.closing.cancel();
        self.stop_servers();
        self.memory.parked.clear();
        self.connections.close();
        let ended =
            timeout(FLUSH_TIMEOUT, async { tokio::join!(self.calls.wait(), self.connections.wait()) });
        let _ = tokio::join!(self.context.shutdown(), ended);
        tollhouse_auth::finish_refreshes().await;
        if let Some(cluster) = &self.cluster {
            cluster.say_goodbye().await;
        }
    }

    pub(crate) fn snapshot(&self) -> Guard<Arc<Snapshot>> {
        self.snapshot.load()
    }

    /// Whether a client that connects now is served, and without waiting for a server to start.
    pub(crate) fn is_ready(&self) -> bool {
        let snapshot = self.snapshot();
        !self.calls.is_closed()
            && self.cluster.as_ref().is_none_or(|cluster| cluster.is_ready())
            && !snapshot.backends.iter().any(Backend::is_awaited)
            && self.observer.can_record(&snapshot.config.audit)
    }

    pub(crate) fn end_session(&self, party: &Party, account: Of) {
        self.snapshot().backends.iter().for_each(|backend| backend.end_session(party, account));
    }

    fn stop_servers(&self) {
        let retiring = std::mem::take(&mut *self.retiring.lock());
        self.snapshot().backends.iter().chain(&retiring).for_each(Backend::stop);
    }

    /// Clients often vanish, without ending their session or coming back for their call.
    async fn expire(self: Arc<Self>) {
        loop {
            sleep(sweep_pause(self.snapshot().config.limits.question_timeout)).await;
            self.memory.parked.expire();
            self.memory.finished.expire();
            self.accounts.expire();
        }
    }

    async fn sweep_sessions(self: Arc<Self>) {
        loop {
            let lifetime = self.snapshot().config.limits.session_idle;
            sleep(sweep_pause(lifetime)).await;
            self.sessions.streamable.sweep(lifetime).await;
        }
    }
}

fn sweep_pause(lifetime: Duration) -> Duration {
    (lifetime / 8).clamp(Duration::from_millis(50), Duration::from_secs(5))
}
