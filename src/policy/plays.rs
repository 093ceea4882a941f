//! Tells new plays from further ranges of a play under way.
//!
//! A viewer's first request for a title begins a play. Later requests from any offset but 0 are
//! seeks, jumps or next pieces of it. Many people can share one viewer hash, so a later request
//! from offset 0 begins another play, unless it follows up a probe (Safari's `0-1`) or returns
//! from a jump to the tail (a trailing index).

use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Seconds, Title};

/// A play that has sent no request for this long is over.
const PAUSE_SECONDS: Seconds = 1800.0;
/// A player with a full buffer still asks for a segment this often.
const SEGMENT_PAUSE_SECONDS: Seconds = 120.0;
/// How soon a player is back at the head after a probe.
const FOLLOW_UP_SECONDS: Seconds = 10.0;
/// The same after a jump to the tail, where an index of megabytes has to arrive first.
const INDEX_SECONDS: Seconds = 60.0;
/// A request for no more than this much of the head is too short to play.
const PROBE_BYTES: u64 = 64;
/// The tail is the last of this many parts of a title.
const TAIL_PARTS: u64 = 8;
/// The slots that one play may take; the one that has been idle longest gives way.
const WAYS: usize = 4;

/// What a request means to the viewer who sent it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Beginning {
    /// Playback waits for it.
    Start,
    /// The viewer goes on to another segment of a stream.
    NextSegment,
    /// A further range of a title that the viewer is playing.
    SamePlay,
    /// Such a range in a trace that cannot tell it from a start, and so counts it as one.
    Seek,
}

/// The plays under way, in a table of fixed size. A play that is pushed out counts again.
pub struct Plays {
    sets: Box<[[Play; WAYS]]>,
}

#[derive(Clone, Copy)]
struct Play {
    key: u64,
    seen: Seconds,
    /// Where the latest range ended.
    end: u64,
    /// Probes not yet followed up: a count, since people behind one address interleave.
    probes: u16,
    jumped_to_tail: bool,
}

impl Play {
    const VACANT: Play = Play {
        key: 0,
        seen: Seconds::NEG_INFINITY,
        end: 0,
        probes: 0,
        jumped_to_tail: false,
    };

    /// Notes a request, and says whether it starts the title over.
    fn restarts(&mut self, length: u64, asked: Range<u64>, now: Seconds) -> bool {
        if now - self.seen > FOLLOW_UP_SECONDS {
            self.probes = 0;
        }
        if now - self.seen > INDEX_SECONDS {
            self.jumped_to_tail = false;
        }
        let restarts = if asked.start > 0 {
            false
        } else if asked.end <= PROBE_BYTES && asked.end < length {
            self.probes = self.probes.saturating_add(1);
            true
        } else if self.probes > 0 {
            self.probes -= 1;
            false
        } else {
            !self.jumped_to_tail
        };
        let in_tail = asked.start > 0 && asked.start >= length - length / TAIL_PARTS;
        self.jumped_to_tail = in_tail && (self.jumped_to_tail || asked.start != self.end);
        self.end = asked.end;
        self.seen = now;
        restarts
    }
}

impl Plays {
    /// A table for about `slots` plays at once.
    pub fn new(slots: usize) -> Self {
        Self {
            sets: vec![[Play::VACANT; WAYS]; slots.div_ceil(WAYS).max(1)].into(),
        }
    }

    pub fn memory_bytes(&self) -> u64 {
        size_of_val(&*self.sets) as u64
    }

    /// Notes that `viewer` asked for a span of `title`, which may be a segment of `stream`.
    pub fn classify(
        &mut self,
        viewer: u64,
        title: Title,
        stream: Option<u64>,
        asked: Range<u64>,
        now: Seconds,
    ) -> Beginning {
        let (play, under_way) = self.slot(viewer, title.id, PAUSE_SECONDS, now);
        if !play.restarts(title.length, asked, now) && under_way {
            return Beginning::SamePlay;
        }
        let Some(stream) = stream else {
            return Beginning::Start;
        };
        // A stream's slot remembers in `end` the segment with which its play started. Whoever asks
        // for that one again is another person behind the same address.
        let (play, under_way) = self.slot(viewer, stream, SEGMENT_PAUSE_SECONDS, now);
        play.seen = now;
        if under_way && play.end != title.id {
            return Beginning::NextSegment;
        }
        play.end = title.id;
        Beginning::Start
    }

    /// The slot of a viewer's play of `subject`, and whether that play was under way.
    fn slot(
        &mut self,
        viewer: u64,
        subject: u64,
        pause: Seconds,
        now: Seconds,
    ) -> (&mut Play, bool) {
        let key = xxh3_64_with_seed(&subject.to_le_bytes(), viewer);
        let set = &mut self.sets[(key % self.sets.len() as u64) as usize];
        let known = set.iter().position(|play| play.key == key);
        let idlest = || {
            (0..WAYS)
                .min_by(|&a, &b| set[a].seen.total_cmp(&set[b].seen))
                .unwrap_or(0)
        };
        let play = &mut set[known.unwrap_or_else(idlest)];
        let under_way = known.is_some() && now - play.seen <= pause;
        if !under_way {
            *play = Play {
                key,
                ..Play::VACANT
            };
        }
        (play, under_way)
    }
}
