//! The one value through which the gateway is observed. It lasts through reloads.

use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio_util::task::TaskTracker;
use tollhouse_config::{Audit, Capture, Config, Durability, Events, Telemetry};
use tollhouse_wire::TraceContext;

use crate::alerts::Alerts;
use crate::audit::journal::{Journal, Sink, State};
use crate::audit::{DatabaseSink, FileSink, events, record};
use crate::metrics::model::Family;
use crate::metrics::{Gauge, Metrics, ServerState, journal_families, prometheus};
use crate::otlp::Exporter;
use crate::request::{Kind, Leg, Outcome, Request, Upstream};
use crate::trace::{Merging, SpanMaker, Trace};

const SEQUEL_TIMEOUT: Duration = Duration::from_secs(2);

type ServerStates = Box<dyn Fn() -> Vec<ServerState> + Send + Sync>;

pub struct Observer {
    database: Option<Journal<DatabaseSink>>,
    events: Option<(Journal<FileSink>, Events)>,
    retention: Arc<Mutex<Option<Duration>>>,
    telemetry: Telemetry,
    metrics: Arc<Metrics>,
    is_counting: bool,
    exporter: Option<Arc<Exporter>>,
    spans: SpanMaker,
    servers: OnceLock<ServerStates>,
    alerts: Arc<Alerts>,
    /// Work that will make a record after its request has ended. Closing waits a moment for it.
    pub sequels: TaskTracker,
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct SetupError(String);

/// What an answer waits for with `durability: strict`.
#[must_use]
pub struct Receipt([Option<u64>; 2]);

impl Observer {
    /// It checks the settings, and opens and starts nothing.
    pub fn unopened(config: &Config) -> Result<Self, SetupError> {
        let metrics = Arc::new(Metrics::default());
        let exporter = Exporter::new(config, metrics.clone()).map_err(SetupError)?;
        let alerts = Arc::new(Alerts::default());
        alerts.configure(config.alerts.as_ref()).map_err(SetupError)?;
        Ok(Self {
            alerts,
            sequels: TaskTracker::new(),
            database: None,
            events: None,
            retention: Arc::new(Mutex::new(config.audit.retention)),
            is_counting: config.telemetry.prometheus
                || exporter.as_ref().is_some_and(|exporter| exporter.has_metrics()),
            spans: SpanMaker::new(&config.telemetry),
            telemetry: config.telemetry.clone(),
            metrics,
            exporter,
            servers: OnceLock::new(),
        })
    }

    /// Fails if the audit log cannot be written. A collector is not waited for.
    pub async fn open(config: &Config, state_folder: Option<PathBuf>) -> Result<Arc<Self>, SetupError> {
        let mut observer = Self::unopened(config)?;
        if let Some(settings) = config.audit.events.clone() {
            let own = settings.clone();
            observer.events = Some((
                Journal::start("event file", async || FileSink::open(own)).await.map_err(SetupError)?,
                settings,
            ));
        }
        if config.audit.enabled {
            let (storage, retention) = (config.storage.clone(), observer.retention.clone());
            let open = async move || {
                DatabaseSink::open(&storage, state_folder.as_deref(), retention)
                    .await
                    .map_err(|error| error.0)
            };
            observer.database = Some(Journal::start("database", open).await.map_err(SetupError)?);
        }
        observer.alerts.start();
        let observer = Arc::new(observer);
        if let Some(exporter) = observer.exporter.clone() {
            let observer = observer.clone();
            exporter.start(move || observer.families()).map_err(|error| SetupError(error.to_string()))?;
        }
        Ok(observer)
    }

    /// The key that differs, if the change from `old` to `new` takes a restart.
    pub fn fixed_setting(old: &Config, new: &Config) -> Option<&'static str> {
        let telemetry = Telemetry { public: old.telemetry.public, ..new.telemetry.clone() };
        let changes = [
            ("storage", old.storage != new.storage),
            ("audit.enabled", old.audit.enabled != new.audit.enabled),
            ("audit.events", old.audit.events != new.audit.events),
            ("telemetry", old.telemetry != telemetry),
        ];
        changes.into_iter().find(|(_, has_changed)| *has_changed).map(|(key, _)| key)
    }

    /// On failure nothing has changed.
    pub fn reconfigure(&self, config: &Config) -> Result<(), SetupError> {
        self.alerts.configure(config.alerts.as_ref()).map_err(SetupError)?;
        *self.retention.lock() = config.audit.retention;
        Ok(())
    }

    /// `states` is asked whenever the metrics are read.
    pub fn watch_servers(&self, states: impl Fn() -> Vec<ServerState> + Send + Sync + 'static) {
        let _ = self.servers.set(Box::new(states));
    }

    /// Whether a request that is handled now can be expected to get its record.
    pub fn can_record(&self, audit: &Audit) -> bool {
        let is_strict = audit.durability == Durability::Strict;
        let is_stuck = |state: &State| {
            state.is_full(audit.buffer) || (is_strict && state.is_failing.load(Ordering::Relaxed))
        };
        !self.journals().flatten().any(is_stuck)
    }

    /// Whether [`crate::Http`] should have its details.
    pub fn wants_headers(&self) -> bool {
        self.events.is_some() || self.tracer().is_some()
    }

    pub fn wants_message(&self, audit: &Audit, trace: Option<&Trace>) -> bool {
        self.captures(audit)
            || trace.is_some_and(Trace::is_recorded)
            || self.events.as_ref().is_some_and(|(_, events)| events.requests)
    }

    pub fn wants_response(&self, audit: &Audit, size: usize, is_error: bool) -> bool {
        self.captures(audit)
            || self
                .events
                .as_ref()
                .is_some_and(|(_, events)| is_error || (events.responses && size <= events.max_data_size))
    }

    /// The first valid one of `given` is the parent. Nothing, if there is none and no spans are exported.
    pub fn trace(&self, given: impl IntoIterator<Item = TraceContext>) -> Option<Trace> {
        Trace::new(given, self.tracer().map(|_| &self.telemetry))
    }

    pub fn gauge(&self, server: Upstream, is_stream: bool) -> Gauge {
        self.metrics.gauge(server, is_stream)
    }

    /// A request that `was_let_in` after [`Self::can_record`] always gets its record. Any other is only counted
    /// while the buffer is full.
    pub fn observe(&self, request: &Request, audit: &Audit, was_let_in: bool) -> Receipt {
        if self.is_counting {
            self.metrics.count(request);
        }
        if let (Some(exporter), Some(trace)) = (self.tracer(), request.trace)
            && trace.is_recorded()
            && request.kind != Kind::Aside
            && request.outcome != Outcome::Unauthenticated
        {
            exporter.push(1 + request.checks.len() + usize::from(request.leg.is_some()), || {
                self.spans.of_request(request, trace)
            });
        }
        for check in request.checks.iter().filter(|check| check.alerts) {
            self.alerts.raise(request, check);
        }
        let content_limit = self.captures(audit).then_some(audit.content_limit);
        Receipt([
            self.database
                .as_ref()
                .and_then(|journal| enter(journal, record::of(request, content_limit), audit, was_let_in)),
            self.events.as_ref().and_then(|(journal, settings)| {
                enter(journal, events::of(request, settings)?, audit, was_let_in)
            }),
        ])
    }

    /// For a connection to `host` that an isolated server was not allowed to make.
    pub fn observe_refusal(&self, server: &str, host: &str, detail: &str, audit: &Audit) {
        if let Some(journal) = &self.database {
            enter(journal, record::of_refusal(server, host, detail), audit, false);
        }
    }

    /// False if a record could not be committed.
    pub async fn committed(&self, receipt: Receipt) -> bool {
        for (state, ticket) in self.journals().zip(receipt.0).filter_map(|(state, ticket)| state.zip(ticket))
        {
            if !state.has_written(ticket).await {
                return false;
            }
        }
        true
    }

    /// For a reading of a server's lists. `cause` says why it failed.
    pub fn observe_listing(&self, server: Upstream, leg: &Leg, cause: &str) {
        if self.is_counting {
            self.metrics.count_listing(server, leg);
        }
        if let Some((exporter, trace)) = self.own_trace() {
            exporter.push(1, || SpanMaker::of_listing(&trace, server, leg, cause));
        }
    }

    pub fn observe_merging(&self, merging: &Merging) {
        if let Some((exporter, trace)) = self.own_trace() {
            exporter.push(4 + merging.servers.len(), || SpanMaker::of_merging(&trace, merging));
        }
    }

    /// The text of `/metrics`.
    pub fn prometheus(&self) -> String {
        prometheus::render(&self.families())
    }

    /// Writes out what is left. It fails if audit records are lost.
    pub async fn close(&self) -> Result<(), SetupError> {
        self.sequels.close();
        let _ = tokio::time::timeout(SEQUEL_TIMEOUT, self.sequels.wait()).await;
        let database =
            async { if let Some(journal) = &self.database { journal.close().await } else { Ok(()) } };
        let events =
            async { if let Some((journal, _)) = &self.events { journal.close().await } else { Ok(()) } };
        let exports = async {
            if let Some(exporter) = &self.exporter {
                exporter.close().await;
            }
        };
        let (database, events, (), ()) = tokio::join!(database, events, exports, self.alerts.close());
        database.and(events).map_err(SetupError)
    }

    fn captures(&self, audit: &Audit) -> bool {
        audit.capture == Capture::Content && self.database.is_some()
    }

    fn journals(&self) -> impl Iterator<Item = Option<&State>> {
        [
            self.database.as_ref().map(|journal| &*journal.state),
            self.events.as_ref().map(|(journal, _)| &*journal.state),
        ]
        .into_iter()
    }

    fn tracer(&self) -> Option<&Exporter> {
        self.exporter.as_deref().filter(|exporter| exporter.has_traces())
    }

    /// For work that no request is the parent of.
    fn own_trace(&self) -> Option<(&Exporter, Trace)> {
        self.tracer().zip(self.trace([]).filter(Trace::is_recorded))
    }

    fn families(&self) -> Vec<Family> {
        let mut families =
            self.metrics.families(&self.servers.get().map(|states| states()).unwrap_or_default());
        let lags = [
            self.database.as_ref().map(Journal::lag),
            self.events.as_ref().map(|(journal, _)| journal.lag()),
        ];
        families
            .extend(journal_families(self.journals().zip(lags).filter_map(|(state, lag)| state.zip(lag))));
        families
    }
}

impl Receipt {
    pub fn is_awaited(&self) -> bool {
        self.0.iter().any(Option::is_some)
    }
}

/// Gives the ticket, if the entry is to be waited for.
fn enter<S: Sink + 'static>(
    journal: &Journal<S>,
    entry: S::Entry,
    audit: &Audit,
    was_let_in: bool,
) -> Option<u64> {
    if !was_let_in && journal.state.is_full(audit.buffer) {
        journal.state.leave_out();
        return None;
    }
    let is_strict = audit.durability == Durability::Strict;
    let ticket = journal.push(entry, is_strict);
    is_strict.then_some(ticket)
}
