//! [`Grouped`], behind the trait so that [`Region`] checks its account.

use super::*;

const SEGMENTS: u32 = 10;

struct Segmented {
    grouped: Grouped,
    part_of: fn(TitleId) -> Option<Part>,
    /// [`Grouped`] drops only whole segments, so one chunk goes by offering the others again.
    held: BTreeMap<ChunkId, (Title, u64)>,
}

impl Segmented {
    fn boxed(settings: &Settings, shape: Shape, part_of: fn(TitleId) -> Option<Part>) -> Box<Self> {
        Box::new(Self {
            grouped: Grouped::new(settings, shape),
            part_of,
            held: BTreeMap::new(),
        })
    }

    fn request(&mut self, title: Title, beginning: Beginning, offset: u64, now: Seconds) {
        let part = (self.part_of)(title.id);
        self.grouped.requested(title, part, beginning, offset, now);
    }
}

/// Plain titles among segments with shared positions, impossible ones, and any typical size.
pub fn scattered(settings: &Settings, shape: Shape) -> Box<dyn Policy> {
    Segmented::boxed(settings, shape, |id| {
        let typical = [None, Some(0), Some(3 * CHUNK), Some(u64::MAX)];
        (id % 5 > 0).then_some(Part {
            rendition: u64::MAX - id % 3 - id / 40 * 3,
            position: (id / 4 % 10) as u32,
            count: [8, 10, 10, u32::MAX, 10, 0, 10][id as usize % 7],
            typical_bytes: typical[id as usize % 4],
        })
    })
}

/// Title 203 is position 3 of the second rendition. Nothing says how large segments are.
fn by_hundreds(settings: &Settings, shape: Shape) -> Box<dyn Policy> {
    Segmented::boxed(settings, shape, |id| {
        Some(Part {
            rendition: u64::MAX - id / 100,
            position: (id % 100) as u32,
            count: SEGMENTS,
            typical_bytes: None,
        })
    })
}

impl Policy for Segmented {
    fn played(&mut self, title: Title, offset: u64, now: Seconds) {
        self.request(title, Beginning::Start, offset, now);
    }

    fn continued(&mut self, title: Title, offset: u64, now: Seconds) {
        self.request(title, Beginning::NextSegment, offset, now);
    }

    fn delivered(&mut self, delivery: &Delivery, now: Seconds) {
        let part = (self.part_of)(delivery.title.id);
        self.grouped.delivered(delivery, part, now);
    }

    fn offer(
        &mut self,
        title: Title,
        index: u32,
        cost: u64,
        now: Seconds,
        evicted: &mut Vec<ChunkId>,
    ) -> bool {
        let part = (self.part_of)(title.id);
        let admitted = self.grouped.offer(title, part, index, cost, now, evicted);
        if admitted {
            self.held.insert(title.chunk(index), (title, cost));
        }
        self.held.retain(|chunk, _| !evicted.contains(chunk));
        admitted
    }

    fn removed(&mut self, title: TitleId) {
        self.grouped.removed(title);
        self.held.retain(|chunk, _| chunk.title != title);
    }

    fn dropped(&mut self, chunk: ChunkId) {
        let mut others = self.held.clone();
        others.retain(|other, _| other.title == chunk.title && *other != chunk);
        self.removed(chunk.title);
        for (other, (title, cost)) in others {
            assert!(self.offer(title, other.index, cost, 0.0, &mut Vec::new()));
        }
    }

    fn wanted_bytes(&self, title: Title) -> u64 {
        self.grouped.wanted_bytes(title, (self.part_of)(title.id))
    }

    fn resize(&mut self, capacity: u64, now: Seconds, evicted: &mut Vec<ChunkId>) {
        self.grouped.resize(capacity, now, evicted);
        self.held.retain(|chunk, _| !evicted.contains(chunk));
    }

    fn held_bytes(&self) -> u64 {
        self.grouped.held_bytes()
    }

    fn metadata_bytes(&self) -> u64 {
        self.grouped.metadata_bytes()
    }

    fn save_history(&self) -> Vec<u8> {
        self.grouped.save_history()
    }

    fn load_history(&mut self, saved: &[u8]) -> Result<(), HistoryError> {
        self.grouped.load_history(saved)
    }

    fn describe(&self, title: Title, now: Seconds) -> Insight {
        self.grouped.describe(title, (self.part_of)(title.id), now)
    }

    fn wear_outs(&self) -> u64 {
        self.grouped.wear_outs()
    }
}

fn region(kind: Kind, chunks: u64) -> Region {
    Region::built(by_hundreds, &settings(kind), chunks * CHUNK, HISTORY_BYTES)
}

/// One play of the first `segments` of a rendition, of four chunks each.
fn watch(region: &mut Region, first: TitleId, segments: u64) {
    region.play(title(first, 4));
    for id in first + 1..first + segments {
        region.policy.continued(title(id, 4), 0, region.now);
        region.read(title(id, 4), 0..4);
    }
}

#[test]
fn a_prefix_is_of_the_rendition_not_of_each_segment() {
    let mut region = region(Kind::Prefix, 24);
    for first in [100, 200, 300] {
        watch(&mut region, first, SEGMENTS.into());
    }
    assert_eq!(region.titles(), [100, 101, 200, 201, 300, 301]);
}

#[test]
fn a_whole_title_policy_keeps_segments_of_a_rendition_larger_than_the_region() {
    let mut region = region(Kind::Lru, 8);
    watch(&mut region, 100, SEGMENTS.into());
    assert_eq!(region.titles(), [108, 109]);
}

#[test]
fn a_segment_that_nobody_has_had_yet_is_worth_what_its_rendition_is() {
    let mut region = region(Kind::Adaptive, 40);
    for first in (1..=20).map(|rendition| rendition * 100) {
        watch(&mut region, first, 2);
    }
    for _ in 0..20 {
        watch(&mut region, 5000, 3);
    }
    assert!(!region.offer(title(9903, 4), 0, CHUNK));
    assert!(region.offer(title(5003, 4), 0, CHUNK));
}

#[test]
fn history_applies_after_a_restart_whichever_segment_comes_back_first() {
    let mut before = region(Kind::Adaptive, 100);
    for segments in [SEGMENTS.into(), 2, 2, 2, 2, 2, 2, 2] {
        watch(&mut before, 100, segments);
    }
    let mut after = region(Kind::Adaptive, 100);
    after
        .policy
        .load_history(&before.policy.save_history())
        .unwrap();
    assert!(after.offer(title(109, 1), 0, CHUNK));
    let reach = |region: &Region, id| region.policy.describe(title(id, 4), 0.0).reach;
    for id in 100..109 {
        assert_eq!(reach(&after, id), reach(&before, id));
    }
    assert!(reach(&after, 101)[0].1 > 2.0 * reach(&after, 105)[0].1);
}
