//! Counts requests. Several metrics have labels in common, so a request is counted once under all of its labels,
//! on its own thread, and the metrics are derived when they are read. That is one table look-up where an SDK's
//! instruments would each take one.

mod families;
pub(crate) mod model;
pub(crate) mod prometheus;

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use thread_local::ThreadLocal;
use tollhouse_wire::names::method;

pub(crate) use self::families::{action, journal_families};
use self::model::{Family, Histogram};
use crate::request::{Kind, Leg, Outcome, Request, Tokens, Upstream};

/// Beyond this many label sets on one thread, further names count as [`OTHER`].
const NAMED_SERIES: usize = 2000;
const LONGEST_LABEL: usize = 128;
/// In place of a name that a caller may have made up.
const OTHER: &str = "other";
const SEPARATOR: char = '\u{1f}';

#[derive(Default)]
pub(crate) struct Metrics {
    tallies: ThreadLocal<Mutex<Tally>>,
    gauges: Mutex<Vec<([String; 3], Gauge)>>,
    pub(crate) spans_dropped: AtomicU64,
    pub(crate) export_failures: AtomicU64,
}

#[derive(Default)]
struct Tally {
    /// By the kind of thing counted and then its labels, each after [`SEPARATOR`].
    series: HashMap<Box<str>, Histogram>,
    key: String,
}

#[derive(Clone, Default)]
pub struct Gauge(Arc<AtomicI64>);

/// Counts on its gauge until it is dropped.
pub struct InFlight(Gauge);

pub struct ServerState {
    pub name: String,
    pub health: &'static str,
    pub is_up: bool,
    pub is_breaker_open: bool,
    /// How often it was found to speak another revision than before.
    pub reclassifications: u64,
}

impl Metrics {
    pub(crate) fn count(&self, request: &Request) {
        let mut tally = self.tallies.get_or_default().lock();
        for check in request.checks {
            // A policy may have thousands of rules.
            let rule =
                if matches!(check.name, "hook" | "guard" | "message_policy") { check.rule } else { "" };
            let mode = if check.is_enforced { "enforce" } else { "observe" };
            tally
                .add(&[families::CHECK, check.name, rule, check.verdict, check.reason, mode], check.duration);
            if check.lacked_store() {
                tally.add(
                    &[families::UNCOUNTED, request.upstream.name, check.verdict, check.reason],
                    check.duration,
                );
            }
            for (index, bucket) in check.buckets.iter().enumerate() {
                let is_first = if index == 0 { "first" } else { "" };
                tally.add(
                    &[families::BUCKET, request.upstream.name, check.verdict, bucket, is_first],
                    check.duration,
                );
            }
        }
        for tokens in request.tokens {
            tally.add_tokens(tokens, &request.shown(tokens.model));
        }
        if request.kind == Kind::Model {
            let labels = [families::MODEL, request.upstream.name, request.method, request.outcome.as_str()];
            tally.add(&labels, request.duration);
        }
        if matches!(request.kind, Kind::Aside | Kind::Model) {
            return;
        }
        let method = match method::ALL.iter().find(|known| **known == request.method) {
            _ if request.opens_legacy_stream() => "sse_connection",
            Some(known) => known,
            None if request.method.is_empty() => "",
            None => "unknown",
        };
        let http_method = request.http.map_or("", |http| match http.method.as_str() {
            known @ ("POST" | "GET" | "DELETE") => known,
            _ => OTHER,
        });
        let (name, own_name) = (request.target_name(), request.own_name());
        let is_named = request.target.is_listed || name.is_empty();
        let Upstream { name: server, transport, .. } = request.upstream;
        let kind =
            if request.outcome == Outcome::Unauthenticated { families::SIGN_IN } else { families::REQUEST };
        let mut status = itoa::Buffer::new();
        let (status, version) =
            (status.format(request.status), request.http.map_or("", |http| http.version()));
        let labels = |name| {
            [kind, http_method, version, status, method, name, server, transport, request.outcome.as_str()]
        };
        tally.add_named(is_named.then_some(&labels(&name)), &labels(OTHER), request.duration);
        if let Some(leg) = request.leg {
            let caller = if request.caller.is_some_and(|caller| !caller.subject.is_empty()) {
                "true"
            } else {
                "false"
            };
            let labels = |name, argument| {
                leg_labels(request.upstream, leg, [method, request.target.kind, name, argument, caller])
            };
            let argument = leg
                .argument
                .as_ref()
                .map_or("", |(name, is_declared)| if *is_declared { name } else { OTHER });
            let unnamed = labels(OTHER, if argument.is_empty() { "" } else { OTHER });
            tally.add_named(is_named.then_some(&labels(&own_name, argument)), &unnamed, leg.duration);
        }
    }

    pub(crate) fn count_listing(&self, server: Upstream, leg: &Leg) {
        self.tallies
            .get_or_default()
            .lock()
            .add(&leg_labels(server, leg, [families::LISTING, "", "", "", "false"]), leg.duration);
    }

    pub(crate) fn gauge(&self, server: Upstream, is_stream: bool) -> Gauge {
        let labels = [server.name, server.transport, if is_stream { "sse" } else { "" }].map(str::to_owned);
        let mut gauges = self.gauges.lock();
        // One that nobody else holds is of an endpoint that a reload has removed.
        gauges.retain(|(_, gauge)| Arc::strong_count(&gauge.0) > 1);
        if let Some((_, gauge)) = gauges.iter().find(|(known, _)| *known == labels) {
            return gauge.clone();
        }
        let gauge = Gauge::default();
        gauges.push((labels, gauge.clone()));
        gauge
    }

    pub(crate) fn families(&self, servers: &[ServerState]) -> Vec<Family> {
        let mut merged: HashMap<Box<str>, Histogram> = HashMap::default();
        for tally in &self.tallies {
            for (key, histogram) in &tally.lock().series {
                merged.entry(key.clone()).or_default().merge(histogram);
            }
        }
        let gauges: Vec<_> = self
            .gauges
            .lock()
            .iter()
            .map(|(labels, gauge)| (labels.clone(), gauge.0.load(Ordering::Relaxed)))
            .collect();
        let series =
            merged.iter().map(|(key, histogram)| (key.split(SEPARATOR).skip(1).collect(), histogram));
        let exports = [&self.spans_dropped, &self.export_failures].map(|count| count.load(Ordering::Relaxed));
        families::derive(series, &gauges, servers, exports)
    }
}

fn leg_labels<'a>(
    server: Upstream<'a>,
    leg: &Leg,
    [method, kind, name, argument, caller]: [&'a str; 5],
) -> [&'a str; 11] {
    let error = leg.error_type.unwrap_or_default();
    [
        families::LEG,
        server.name,
        server.origin,
        server.transport,
        leg.revision,
        error,
        method,
        kind,
        name,
        argument,
        caller,
    ]
}

impl Tally {
    fn add(&mut self, labels: &[&str], duration: Duration) {
        self.spell(labels);
        match self.series.get_mut(self.key.as_str()) {
            Some(series) => series.add(duration),
            None => self.series.entry(self.key.as_str().into()).or_default().add(duration),
        }
    }

    fn add_named<const N: usize>(
        &mut self,
        named: Option<&[&str; N]>,
        unnamed: &[&str; N],
        duration: Duration,
    ) {
        let labels = named.filter(|labels| self.has_room(*labels)).unwrap_or(unnamed);
        self.add(labels, duration);
    }

    fn add_tokens(&mut self, tokens: &Tokens, model: &str) {
        let spender = if tokens.is_of_judge { "judge" } else { "caller" };
        for (kind, count) in [("input", tokens.input), ("output", tokens.output)] {
            let labels = |model| [families::TOKENS, tokens.provider, model, spender, kind];
            let model = if self.has_room(&labels(model)) { model } else { OTHER };
            self.spell(&labels(model));
            self.series.entry(self.key.as_str().into()).or_default().add_many(count);
        }
    }

    fn has_room(&mut self, labels: &[&str]) -> bool {
        self.series.len() < NAMED_SERIES || {
            self.spell(labels);
            self.series.contains_key(self.key.as_str())
        }
    }

    fn spell(&mut self, labels: &[&str]) {
        self.key.clear();
        for label in labels {
            self.key.push(SEPARATOR);
            if label.len() <= LONGEST_LABEL && !label.contains(SEPARATOR) {
                self.key.push_str(label);
            } else {
                self.key
                    .push_str(&label[..label.floor_char_boundary(LONGEST_LABEL - 3)].replace(SEPARATOR, " "));
                self.key.push_str("...");
            }
        }
    }
}

impl Gauge {
    pub fn enter(&self) -> InFlight {
        self.0.fetch_add(1, Ordering::Relaxed);
        InFlight(self.clone())
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Ordering::Relaxed);
    }
}
