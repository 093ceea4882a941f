//! The cost of what the store and each policy do for a hit and for a chunk that arrives.
//!
//! `cargo bench --bench hot_paths [-- FILTER]` measures; `cargo test --bench hot_paths` runs each
//! case once.

use std::hint::black_box;
use std::time::{Instant, SystemTime};

use bytes::Bytes;
use criterion::{BatchSize, Criterion, Throughput, criterion_group, criterion_main};
use headstart::config::Config;
use headstart::policy::{
    self, ChunkId, Delivery, Kind, Policy, PpcSettings, Seconds, Settings, Shape, Title,
};
use headstart::workbench::{Handle, Workbench};

const MIB: u64 = 1 << 20;
const CHUNK_BYTES: u64 = 256 << 10;
const TITLE_CHUNKS: u32 = 16;
const TITLE_BYTES: u64 = TITLE_CHUNKS as u64 * CHUNK_BYTES;
const LISTED_TITLES: usize = 100_000;
/// Too few to wake the housekeeper, let alone to be dropped, which would be cheaper than noting.
const NOTES_PER_BATCH: u64 = 1024;
/// The titles that fill a policy's region.
const REGION_TITLES: u64 = 1024;
const NEWCOMERS: usize = 256;
const SECONDS_PER_PLAY: Seconds = 0.01;

fn store(memory: u64, kind: Kind) -> Workbench {
    let mut config = Config {
        memory,
        ..Config::default()
    };
    config.store.chunk_size = CHUNK_BYTES;
    config.media.policy.kind = kind;
    Workbench::new(&config).expect("a store")
}

fn chunk() -> [Bytes; 1] {
    [vec![1; CHUNK_BYTES as usize].into()]
}

/// A title that is offered from its start up to `offered_bytes`.
fn fill(store: &Workbench, length: u64, offered_bytes: u64) -> Handle {
    let (title, chunk) = (store.install("/film.mp4", length), chunk());
    for offset in (0..offered_bytes).step_by(CHUNK_BYTES as usize) {
        assert!(store.offer(&title, offset, &chunk));
    }
    title
}

fn finding(criterion: &mut Criterion) {
    let store = store(1024 * MIB, Kind::default());
    let mut keys: Vec<String> = (0..LISTED_TITLES)
        .map(|number| format!("media.example/library/{number}/film.mp4"))
        .collect();
    for key in &keys {
        store.install(key, TITLE_BYTES);
    }
    fastrand::Rng::with_seed(1).shuffle(&mut keys);
    let mut keys = keys.iter().cycle();
    criterion.bench_function("store/find among 100,000", |bencher| {
        bencher.iter(|| keys.next().and_then(|key| store.find(key)).expect("listed"));
    });
}

fn reading(criterion: &mut Criterion) {
    let store = store(64 * MIB, Kind::default());
    let title = fill(&store, TITLE_BYTES, TITLE_BYTES);
    for (name, length) in [("a chunk", CHUNK_BYTES), ("a 2 MiB run", 2 * MIB)] {
        let read = || store.read(&title, black_box(0..length)).expect("held");
        assert_eq!(read().len() as u64, length);
        criterion.bench_function(&format!("store/read {name}"), |bencher| bencher.iter(read));
    }
}

/// Times the client's thread alone: the journal is emptied off the clock.
fn noting(criterion: &mut Criterion) {
    let store = store(64 * MIB, Kind::default());
    let title = fill(&store, TITLE_BYTES, TITLE_BYTES);
    let time_batch = |count: u64| {
        store.catch_up();
        let (now, start) = (SystemTime::now(), Instant::now());
        for viewer in 0..count {
            store.note_hit(&title, 0..CHUNK_BYTES, viewer, now);
        }
        start.elapsed()
    };
    criterion.bench_function("store/note a hit", |bencher| {
        bencher.iter_custom(|count| {
            (0..count)
                .step_by(NOTES_PER_BATCH as usize)
                .map(|done| time_batch(NOTES_PER_BATCH.min(count - done)))
                .sum()
        });
    });
}

/// `chunk-lru` admits everything, so each offer evicts a chunk and copies one in.
fn offering(criterion: &mut Criterion) {
    let (store, chunk) = (store(64 * MIB, Kind::ChunkLru), chunk());
    let (length, mut offset) = (1024 * MIB, 128 * MIB);
    let title = fill(&store, length, offset);
    assert!(store.read(&title, 0..1).is_none(), "the store is not full");
    criterion.bench_function("store/offer to a full store", |bencher| {
        bencher.iter(|| {
            assert!(store.offer(&title, offset, &chunk));
            offset = (offset + CHUNK_BYTES) % length;
        });
    });
}

/// A policy whose region is full, and its clock.
struct Region {
    policy: Box<dyn Policy>,
    now: Seconds,
    next_id: u64,
    evicted: Vec<ChunkId>,
}

impl Region {
    fn full(kind: Kind) -> Self {
        let capacity = REGION_TITLES * TITLE_BYTES;
        let settings = Settings {
            kind,
            ..Settings::default()
        };
        let shape = Shape {
            capacity,
            chunk_bytes: CHUNK_BYTES,
            history_bytes: capacity / 32,
            seed: 1,
        };
        let mut region = Self {
            policy: policy::build(&settings, shape),
            now: 0.0,
            next_id: 0,
            evicted: Vec::new(),
        };
        for _ in 0..REGION_TITLES {
            let title = region.new_title();
            region.play(title, TITLE_BYTES, false);
            region.offer(title);
        }
        assert_eq!(region.policy.held_bytes(), capacity, "{kind}");
        region
    }

    fn new_title(&mut self) -> Title {
        self.next_id += 1;
        title(self.next_id - 1)
    }

    fn play(&mut self, title: Title, bytes: u64, hit: bool) {
        self.now += SECONDS_PER_PLAY;
        let span = 0..bytes;
        self.policy.played(title, 0, self.now);
        self.policy
            .delivered(&Delivery { title, span, hit }, self.now);
    }

    fn offer(&mut self, title: Title) {
        for index in 0..TITLE_CHUNKS {
            self.policy
                .offer(title, index, CHUNK_BYTES, self.now, &mut self.evicted);
        }
    }

    /// A full region, and titles that it lacks but that have become more popular than its own.
    fn with_newcomers(kind: Kind) -> (Self, Vec<Title>) {
        let mut region = Self::full(kind);
        let newcomers: Vec<Title> = (0..NEWCOMERS).map(|_| region.new_title()).collect();
        // Some policies revise their targets only once a period has ended.
        for _ in 0..2 {
            region.now += PpcSettings::default().period.as_secs_f64();
            for &title in newcomers.iter().cycle().take(8 * NEWCOMERS) {
                region.play(title, TITLE_BYTES, false);
            }
        }
        (region, newcomers)
    }
}

fn title(id: u64) -> Title {
    Title {
        id,
        length: TITLE_BYTES,
    }
}

fn policy_hits(criterion: &mut Criterion) {
    for kind in Kind::ALL {
        let (mut region, mut random) = (Region::full(kind), fastrand::Rng::with_seed(1));
        criterion.bench_function(&format!("policy hit/{kind}"), |bencher| {
            bencher.iter(|| region.play(title(random.u64(..REGION_TITLES)), CHUNK_BYTES, true));
        });
    }
}

/// The time is for a wave of offers; the throughput counts single ones.
fn policy_offers(criterion: &mut Criterion) {
    let offers = NEWCOMERS * TITLE_CHUNKS as usize;
    let mut group = criterion.benchmark_group("policy offers with eviction");
    group.throughput(Throughput::Elements(offers as u64));
    for kind in Kind::ALL {
        let wave = |(region, newcomers): &mut (Region, Vec<Title>)| {
            newcomers.iter().for_each(|&title| region.offer(title));
            let victims = region.evicted.len();
            assert!(victims >= offers / 2, "{kind} evicted only {victims}");
        };
        group.bench_function(kind.as_str(), |bencher| {
            let set_up = || Region::with_newcomers(kind);
            bencher.iter_batched_ref(set_up, wave, BatchSize::PerIteration);
        });
    }
    group.finish();
}

criterion_group!(
    benches,
    finding,
    reading,
    noting,
    offering,
    policy_hits,
    policy_offers
);
criterion_main!(benches);
