//! Stands in for the store and the proxy: it calls a policy as they do, in their order.

use super::grid::Grid;
use super::held::Held;
use super::outcome::Served;
use super::{Cache, Setup};
use crate::policy::{self, ChunkId, Delivery, Grouped, Kind, Part, Seconds, Shape, Title};
use crate::simulate::trace::{Request, Trace};

/// As in the proxy, a long response tells the policy of its progress this often.
const REPORT_BYTES: u64 = 1 << 20;
/// As in the media region, history may take one of this many parts of the memory.
const HISTORY_PARTS: u64 = 32;

pub struct Online<'a> {
    trace: &'a Trace,
    policy: Grouped,
    /// Of the title being served.
    part: Option<Part>,
    keeps_whole_titles: bool,
    capacity: u64,
    grid: Grid,
    held: Held,
    victims: Vec<ChunkId>,
    admitted_bytes: u64,
    now: Seconds,
}

impl<'a> Online<'a> {
    pub fn new(kind: Kind, trace: &'a Trace, setup: &Setup) -> Self {
        let grid = Grid::new(setup.chunk_bytes);
        let settings = policy::Settings {
            kind,
            ..setup.settings.clone()
        };
        let shape = Shape {
            capacity: setup.memory_bytes,
            chunk_bytes: grid.chunk_bytes(),
            history_bytes: setup.memory_bytes / HISTORY_PARTS,
            seed: setup.seed,
        };
        Self {
            trace,
            policy: Grouped::new(&settings, shape),
            part: None,
            keeps_whole_titles: kind.keeps_whole_titles(),
            capacity: setup.memory_bytes,
            grid,
            held: Held::default(),
            victims: Vec::new(),
            admitted_bytes: 0,
            now: Seconds::NEG_INFINITY,
        }
    }

    fn holds(&self, title: Title, index: u32) -> bool {
        let title = title.id;
        self.held.contains(ChunkId { title, index })
    }

    /// Brings a chunk from the origin and offers it. Says whether it was admitted.
    fn fetch(&mut self, title: Title, index: u32, served: &mut Served) -> bool {
        let cost = self.grid.payload(title, index);
        served.origin_bytes += cost;
        let (policy, victims) = (&mut self.policy, &mut self.victims);
        policy.resize(self.capacity, self.now, victims);
        let admitted = policy.offer(title, self.part, index, cost, self.now, victims);
        if admitted {
            let title = title.id;
            self.held.insert(ChunkId { title, index });
            self.admitted_bytes = self.admitted_bytes.saturating_add(cost);
        }
        for victim in victims.drain(..) {
            self.held.remove(victim);
        }
        admitted
    }

    /// Tells the policy of a run, and starts the next where it ended.
    fn report(&mut self, run: &mut Delivery) {
        if !run.span.is_empty() {
            self.policy.delivered(run, self.part, self.now);
        }
        run.span.start = run.span.end;
    }

    /// Says whether every chunk that was fetched was admitted.
    fn deliver(&mut self, title: Title, request: &Request, served: &mut Served) -> bool {
        let span = request.span();
        let mut run = Delivery {
            title,
            span: span.start..span.start,
            hit: false,
        };
        let mut all_admitted = true;
        for index in self.grid.chunks(&span) {
            let (hit, part) = (self.holds(title, index), self.grid.part(&span, index));
            if hit != run.hit || run.span.end - run.span.start >= REPORT_BYTES {
                self.report(&mut run);
            }
            (run.hit, run.span.end) = (hit, part.end);
            if hit {
                served.hit_bytes += part.end - part.start;
            } else {
                all_admitted &= self.fetch(title, index, served);
            }
        }
        self.report(&mut run);
        served.origin_bytes += self.grid.bytes_beyond(&span);
        all_admitted
    }

    /// Fetches what the request left out, until the policy refuses a chunk.
    fn complete(&mut self, title: Title, request: &Request, served: &mut Served) {
        let asked = self.grid.chunks(&request.span());
        let all = self.grid.chunks(&(0..title.length));
        for index in (0..asked.start).chain(asked.end..all.end) {
            if !self.holds(title, index) && !self.fetch(title, index, served) {
                return;
            }
        }
    }
}

impl Cache for Online<'_> {
    fn serve(&mut self, _turn: usize, title: Title, request: &Request) -> Served {
        self.now = self.now.max(request.time);
        let mut served = Served {
            first_held: self.holds(title, self.grid.index(request.offset)),
            ..Served::default()
        };
        self.part = self.trace.part(request.title);
        self.policy.requested(
            title,
            self.part,
            request.beginning,
            request.offset,
            self.now,
        );
        let all_admitted = self.deliver(title, request, &mut served);
        let missed = served.hit_bytes < request.bytes;
        if self.keeps_whole_titles && missed && all_admitted && title.length <= self.capacity {
            self.complete(title, request, &mut served);
        }
        served
    }

    fn replaced_bytes(&self) -> u64 {
        self.admitted_bytes.saturating_sub(self.policy.held_bytes())
    }

    fn metadata_bytes(&self) -> Option<u64> {
        Some(self.policy.metadata_bytes())
    }

    fn wear_outs(&self) -> u64 {
        self.policy.wear_outs()
    }
}
