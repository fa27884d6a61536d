//! Metrics as both exporters take them, under OpenTelemetry's names.

use std::collections::BTreeMap;
use std::time::Duration;

/// In seconds.
pub(crate) const BOUNDS: [f64; 14] =
    [0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0, 30.0, 60.0, 120.0, 300.0];

pub(crate) type Labels = Vec<(&'static str, String)>;

#[derive(Clone, Default)]
pub(crate) struct Histogram {
    /// By [`BOUNDS`], and then the rest. Each holds only what the one before does not.
    pub(crate) buckets: [u64; BOUNDS.len() + 1],
    pub(crate) sum: f64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Shape {
    Counter,
    UpDownCounter,
    Gauge,
    /// A gauge of seconds.
    Time,
    /// Of seconds.
    Histogram,
}

pub(crate) struct Family {
    pub(crate) name: &'static str,
    pub(crate) help: &'static str,
    pub(crate) shape: Shape,
    /// A plain number is the `sum`.
    pub(crate) series: BTreeMap<Labels, Histogram>,
}

impl Histogram {
    pub(super) fn add(&mut self, duration: Duration) {
        let seconds = duration.as_secs_f64();
        self.buckets[BOUNDS.iter().take_while(|bound| seconds > **bound).count()] += 1;
        self.sum += seconds;
    }

    /// For things that take no time. A provider may claim any number.
    pub(super) fn add_many(&mut self, count: u64) {
        self.buckets[0] += count.min(u32::MAX.into());
    }

    pub(super) fn merge(&mut self, other: &Self) {
        self.buckets.iter_mut().zip(other.buckets).for_each(|(own, more)| *own += more);
        self.sum += other.sum;
    }

    pub(crate) fn count(&self) -> u64 {
        self.buckets.iter().sum()
    }
}

impl Family {
    pub(super) fn new(name: &'static str, shape: Shape, help: &'static str) -> Self {
        Self { name, help, shape, series: BTreeMap::new() }
    }

    /// A counter takes how many there were, and a histogram how long they took.
    pub(super) fn add(&mut self, labels: &[(&'static str, &str)], counted: &Histogram) {
        if self.shape == Shape::Histogram {
            self.at(labels).merge(counted)
        } else {
            self.add_count(labels, counted.count())
        }
    }

    #[expect(clippy::cast_precision_loss, reason = "Prometheus keeps every sample as a float")]
    pub(super) fn add_count(&mut self, labels: &[(&'static str, &str)], count: u64) {
        self.at(labels).sum += count as f64;
    }

    pub(super) fn at(&mut self, labels: &[(&'static str, &str)]) -> &mut Histogram {
        self.series
            .entry(labels.iter().map(|(name, value)| (*name, (*value).to_owned())).collect())
            .or_default()
    }

    pub(crate) fn is_in_seconds(&self) -> bool {
        matches!(self.shape, Shape::Time | Shape::Histogram)
    }
}
