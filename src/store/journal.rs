//! What clients did, noted per thread and handed to the policies in batches.

use std::ops::Range;

use parking_lot::Mutex;

use crate::metrics::{self, Region};
use crate::policy::{Seconds, Title};

/// A stripe this long asks to be emptied.
const BATCH_EVENTS: usize = 2048;
/// Past this, events are dropped: hits never wait for the policy.
const MOST_EVENTS: usize = 4 * BATCH_EVENTS;

pub(super) struct Event {
    pub at: Seconds,
    pub region: Region,
    pub title: Title,
    pub span: Range<u64>,
    /// The bytes were held; for a request, its first byte was.
    pub hit: bool,
    pub action: Action,
}

/// What an event says of its span.
#[derive(Clone, Copy)]
pub enum Action {
    Requested {
        viewer: u64,
    },
    Delivered,
    /// Both at once, for a response that is sent in one piece.
    Served {
        viewer: u64,
    },
}

pub(super) enum Backlog {
    Short,
    Due,
    Overflowed,
}

#[derive(Default)]
#[repr(align(128))]
struct Stripe(Mutex<Vec<Event>>);

pub(super) struct Journal(Box<[Stripe]>);

impl Journal {
    pub fn new() -> Self {
        Self((0..metrics::STRIPES).map(|_| Stripe::default()).collect())
    }

    pub fn note(&self, event: Event) -> Backlog {
        let mut events = self.0[metrics::stripe()].0.lock();
        if events.len() >= MOST_EVENTS {
            return Backlog::Overflowed;
        }
        events.push(event);
        if events.len() == BATCH_EVENTS {
            Backlog::Due
        } else {
            Backlog::Short
        }
    }

    /// Moves every event to `batch`, in order of time: a response may have changed threads.
    pub fn drain_into(&self, batch: &mut Vec<Event>) {
        self.0
            .iter()
            .for_each(|stripe| batch.append(&mut stripe.0.lock()));
        if !batch.is_sorted_by(|a, b| a.at <= b.at) {
            batch.sort_by(|a, b| a.at.total_cmp(&b.at));
        }
    }
}
