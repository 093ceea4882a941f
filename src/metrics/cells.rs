//! Storage for counters and histograms: one stripe of cells for each thread.
//!
//! A thread writes only its own stripe, so counting takes no lock and moves no cache line between
//! cores. A reader adds the stripes up.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

/// The number of stripes. Further threads share them, which is slower but still exact.
pub const STRIPES: usize = 32;

/// This thread's stripe, below [`STRIPES`].
#[inline]
pub fn stripe() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    thread_local! {
        static STRIPE: usize = NEXT.fetch_add(1, Relaxed) % STRIPES;
    }
    STRIPE.with(|stripe| *stripe)
}

const CELLS_PER_LINE: usize = 16;

/// 128 bytes, because x86-64 prefetches cache lines in pairs and some ARM lines are this long.
#[derive(Default)]
#[repr(align(128))]
struct Line([AtomicU64; CELLS_PER_LINE]);

/// Hands out the cells of one table, in which each stripe is a run of whole lines.
pub(super) struct Table {
    lines: Arc<[Line]>,
    lines_per_stripe: usize,
    taken: usize,
}

impl Table {
    pub(super) fn new(cells: usize) -> Self {
        let lines_per_stripe = cells.div_ceil(CELLS_PER_LINE);
        Self {
            lines: (0..STRIPES * lines_per_stripe)
                .map(|_| Line::default())
                .collect(),
            lines_per_stripe,
            taken: 0,
        }
    }

    pub(super) fn take(&mut self, count: usize) -> Cells {
        let first = self.taken;
        self.taken += count;
        assert!(self.taken <= self.lines_per_stripe * CELLS_PER_LINE);
        Cells {
            lines: Arc::clone(&self.lines),
            lines_per_stripe: self.lines_per_stripe,
            first,
        }
    }
}

/// One metric's neighbouring cells, in every stripe.
pub(super) struct Cells {
    lines: Arc<[Line]>,
    lines_per_stripe: usize,
    first: usize,
}

impl Cells {
    #[inline]
    pub(super) fn add(&self, index: usize, amount: u64) {
        self.cell(stripe(), index).fetch_add(amount, Relaxed);
    }

    pub(super) fn sum(&self, index: usize) -> u64 {
        (0..STRIPES)
            .map(|stripe| self.cell(stripe, index).load(Relaxed))
            .fold(0, u64::wrapping_add)
    }

    #[inline]
    fn cell(&self, stripe: usize, index: usize) -> &AtomicU64 {
        let cell = self.first + index;
        &self.lines[stripe * self.lines_per_stripe + cell / CELLS_PER_LINE].0[cell % CELLS_PER_LINE]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stripes_share_no_cache_line() {
        let cells = Table::new(21).take(21);
        let mut owners = std::collections::HashMap::new();
        for stripe in 0..STRIPES {
            for index in 0..21 {
                let line = std::ptr::from_ref(cells.cell(stripe, index)).addr() / 128;
                assert_eq!(*owners.entry(line).or_insert(stripe), stripe);
            }
        }
    }
}
