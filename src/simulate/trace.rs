//! What viewers asked for, in the form that a replay reads.

use std::ops::Range;

use crate::policy::{Beginning, Part};

/// One response: a span of one title, delivered at one instant.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request {
    /// Seconds on the trace's own clock.
    pub time: f64,
    /// An index into [`Trace::lengths`].
    pub title: u32,
    pub offset: u64,
    pub bytes: u64,
    pub beginning: Beginning,
}

impl Request {
    pub fn span(&self) -> Range<u64> {
        self.offset..self.offset.saturating_add(self.bytes)
    }
}

/// A catalogue and the requests for it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Trace {
    /// Each title's full size in bytes.
    pub lengths: Vec<u64>,
    /// In order of time. Every span lies inside its title.
    pub requests: Vec<Request>,
    /// Each title's place in a rendition. Titles past the end of this have none.
    pub parts: Vec<Option<Part>>,
}

impl Trace {
    pub fn part(&self, title: u32) -> Option<Part> {
        *self.parts.get(title as usize)?
    }

    /// The sum of the titles' sizes.
    pub fn catalogue_bytes(&self) -> u64 {
        self.lengths.iter().copied().fold(0, u64::saturating_add)
    }

    /// From the first request to the last.
    pub fn span_seconds(&self) -> f64 {
        let ends = self.requests.first().zip(self.requests.last());
        ends.map_or(0.0, |(first, last)| last.time - first.time)
    }
}
