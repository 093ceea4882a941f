//! LFRR's history and order: how recently and how often a title was requested.
//!
//! The paper scores a title by the mean distance from now to its last n requests, and a missing
//! request is very old. Now is the same for all titles, so that order is the order of the count of
//! requests and then of the sum of their times, and it changes only on a request.
//!
//! Lee, Shim, Bae and Lee, "Design and Evaluation of a Web Cache Architecture for Audio-On-Demand
//! Systems", 2000.

use smallvec::SmallVec;

use super::{LfrrSettings, Seconds};

const INLINE_REQUESTS: usize = 4;

/// The greater of two titles is the likelier to be requested again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Standing {
    requests: usize,
    summed_microseconds: i64,
}

/// The times of a title's latest requests, in microseconds, oldest first.
#[derive(Default)]
pub struct Requests(SmallVec<[i64; INLINE_REQUESTS]>);

impl Requests {
    /// The most that one history owns beyond its own size.
    pub fn heap_bytes(settings: LfrrSettings) -> u64 {
        if settings.history <= INLINE_REQUESTS {
            return 0;
        }
        let slots = u32::try_from(settings.history).unwrap_or(u32::MAX);
        u64::from(slots).next_power_of_two() * size_of::<i64>() as u64
    }

    pub fn note(&mut self, now: Seconds, settings: LfrrSettings) {
        if self.0.len() >= settings.history.max(1) {
            self.0.remove(0);
        }
        self.0.push((now * 1e6) as i64);
    }

    pub fn standing(&self) -> Standing {
        Standing {
            requests: self.0.len(),
            summed_microseconds: self.0.iter().copied().fold(0, i64::saturating_add),
        }
    }
}
