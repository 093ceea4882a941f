//! Finds the runs of chunks that are sent often enough to be worth moving to a huge page.
//!
//! `sendfile` pays for each page that it looks up and pins, which is a third of a large hit's cost.

use std::ops::Range;

use foldhash::HashMap;

use super::mapping::HUGE_PAGE_BYTES;
use crate::policy::{Seconds, TitleId};

/// Moving a run costs about as much as it saves in this many sends.
const WORTHWHILE_SENDS: u64 = 16;
/// Shorter hits gain too little to be worth counting.
const LEAST_HIT_BYTES: u64 = 512 << 10;
/// Counting starts over after this long, or with this many runs.
const MEMORY_SECONDS: Seconds = 600.0;
const MOST_RUNS: usize = 4096;

/// A title, and the offset in it of a run of the size of a huge page.
pub(super) type Run = (TitleId, u64);

#[derive(Default)]
pub(super) struct Heat {
    sent_bytes: HashMap<Run, u64>,
    since: Seconds,
    hot: Vec<Run>,
}

impl Heat {
    pub fn note_hit(&mut self, title: TitleId, span: &Range<u64>, now: Seconds) {
        if span.end - span.start < LEAST_HIT_BYTES {
            return;
        }
        if self.sent_bytes.len() >= MOST_RUNS || now - self.since > MEMORY_SECONDS {
            self.sent_bytes.clear();
            self.since = now;
        }
        let first = span.start - span.start % HUGE_PAGE_BYTES;
        for start in (first..span.end).step_by(HUGE_PAGE_BYTES as usize) {
            let sent = self.sent_bytes.entry((title, start)).or_default();
            let before = *sent;
            *sent += span.end.min(start + HUGE_PAGE_BYTES) - span.start.max(start);
            if (before + 1..=*sent).contains(&(WORTHWHILE_SENDS * HUGE_PAGE_BYTES))
                && self.hot.len() < MOST_RUNS
            {
                self.hot.push((title, start));
            }
        }
    }

    pub fn take_hot(&mut self) -> Option<Run> {
        self.hot.pop()
    }
}
