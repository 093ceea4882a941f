//! Counters, gauges and histograms, alone or one for each value of a label.

use std::marker::PhantomData;
use std::ops::Index;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use super::cells::{Cells, Table};
use super::labels::Label;
use super::text::Series;

pub(super) trait Instrument {
    /// The Prometheus type.
    const KIND: &'static str;
    /// The cells it takes in each stripe.
    const CELLS: usize;
    fn new(table: &mut Table) -> Self;
    fn write(&self, series: &mut Series);
}

/// A total that only grows.
pub struct Counter(Cells);

impl Counter {
    #[inline]
    pub fn inc(&self) {
        self.add(1);
    }

    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.add(0, amount);
    }

    pub fn get(&self) -> u64 {
        self.0.sum(0)
    }
}

impl Instrument for Counter {
    const KIND: &'static str = "counter";
    const CELLS: usize = 1;

    fn new(table: &mut Table) -> Self {
        Self(table.take(Self::CELLS))
    }

    fn write(&self, series: &mut Series) {
        series.sample("", None, self.get());
    }
}

/// A present level. All threads write the one value, so it has a cache line to itself.
#[repr(align(128))]
pub struct Gauge(AtomicI64);

impl Gauge {
    pub fn inc(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    pub fn dec(&self) {
        self.0.fetch_sub(1, Relaxed);
    }

    pub fn set(&self, value: u64) {
        self.0
            .store(i64::try_from(value).unwrap_or(i64::MAX), Relaxed);
    }

    pub fn get(&self) -> u64 {
        u64::try_from(self.0.load(Relaxed)).unwrap_or(0)
    }
}

impl Instrument for Gauge {
    const KIND: &'static str = "gauge";
    const CELLS: usize = 0;

    fn new(_: &mut Table) -> Self {
        Self(AtomicI64::new(0))
    }

    fn write(&self, series: &mut Series) {
        series.sample("", None, self.get());
    }
}

/// Inclusive upper bounds, from a hit in memory to an origin that times out.
const BOUNDS_MICROSECONDS: [u64; 17] = [
    100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 2_500_000, 5_000_000, 10_000_000, 30_000_000,
];
const SUM_CELL: usize = 0;
const FIRST_BUCKET_CELL: usize = 1;

/// A distribution of durations.
pub struct Histogram(Cells);

impl Histogram {
    #[inline]
    pub fn observe(&self, duration: Duration) {
        // Whole microseconds: a sum of nanoseconds would wrap within months under heavy load.
        let microseconds = u64::try_from(duration.as_nanos().div_ceil(1000)).unwrap_or(u64::MAX);
        let bucket = BOUNDS_MICROSECONDS.partition_point(|&bound| bound < microseconds);
        self.0.add(FIRST_BUCKET_CELL + bucket, 1);
        self.0.add(SUM_CELL, microseconds);
    }
}

impl Instrument for Histogram {
    const KIND: &'static str = "histogram";
    /// The sum, the bounded buckets and the unbounded one.
    const CELLS: usize = BOUNDS_MICROSECONDS.len() + 2;

    fn new(table: &mut Table) -> Self {
        Self(table.take(Self::CELLS))
    }

    fn write(&self, series: &mut Series) {
        let seconds = |microseconds: u64| microseconds as f64 / 1e6;
        let bounds = BOUNDS_MICROSECONDS
            .iter()
            .map(|&bound| seconds(bound).to_string());
        // The count comes from the same reads as the buckets, so they agree during updates too.
        let mut count = 0;
        for (bucket, bound) in bounds.chain(["+Inf".to_owned()]).enumerate() {
            count += self.0.sum(FIRST_BUCKET_CELL + bucket);
            series.sample("_bucket", Some(("le", &bound)), count);
        }
        series.sample("_sum", None, seconds(self.0.sum(SUM_CELL)));
        series.sample("_count", None, count);
    }
}

/// One instrument for each value of a label, indexed by that value.
pub struct Family<L, I> {
    members: Box<[I]>,
    label: PhantomData<L>,
}

impl<L: Label, I> Index<L> for Family<L, I> {
    type Output = I;

    #[inline]
    fn index(&self, label: L) -> &I {
        &self.members[label.index()]
    }
}

impl<L: Label, I: Instrument> Instrument for Family<L, I> {
    const KIND: &'static str = I::KIND;
    const CELLS: usize = I::CELLS * L::VALUES.len();

    fn new(table: &mut Table) -> Self {
        Self {
            members: L::VALUES.iter().map(|_| I::new(table)).collect(),
            label: PhantomData,
        }
    }

    fn write(&self, series: &mut Series) {
        for &value in L::VALUES {
            self[value].write(&mut series.labelled(value.text()));
        }
    }
}

/// The constant 1, labelled with the version.
pub struct BuildInfo;

impl Instrument for BuildInfo {
    const KIND: &'static str = "gauge";
    const CELLS: usize = 0;

    fn new(_: &mut Table) -> Self {
        Self
    }

    fn write(&self, series: &mut Series) {
        series
            .labelled(env!("CARGO_PKG_VERSION"))
            .sample("", None, 1);
    }
}
