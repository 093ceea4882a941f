//! What every policy must do when its history is saved, loaded and described.

use fastrand::Rng;

use super::invariants::{every_policy, random_step};
use super::*;

const CAPACITY: u64 = 200 * CHUNK;
const AMPLE_BYTES: u64 = 1 << 20;
const LEARNERS: [Kind; 5] = [
    Kind::Adaptive,
    Kind::PpcLfrr,
    Kind::Ppc,
    Kind::Lfrr,
    Kind::Lfu,
];

fn ten(id: TitleId) -> Title {
    title(id, 10)
}

impl Region {
    fn insight(&self, id: TitleId) -> Insight {
        self.policy.describe(ten(id), self.now)
    }

    /// Skewed plays of 200 titles, some cut short. Returns the chunk hit ratio.
    fn traffic(&mut self, seed: u64, plays: usize) -> f64 {
        let mut random = Rng::with_seed(seed);
        let (mut hits, mut wanted) = (0, 0);
        for _ in 0..plays {
            let id = 200f64.powf(random.f64()) as u64;
            let end = [3, 10, 10][random.usize(..3)];
            let chunks = ten(id).chunk(0)..ten(id).chunk(end);
            hits += self.held.range(chunks).count();
            wanted += end;
            self.now += 5.0;
            self.play_part(ten(id), 0..end);
        }
        hits as f64 / f64::from(wanted)
    }

    /// A new region with this one's history, on a clock that starts again.
    fn successor(&self, settings: &Settings, history_bytes: u64) -> Region {
        let mut next = Region::with(settings, self.capacity, history_bytes);
        next.policy
            .load_history(&self.policy.save_history())
            .unwrap();
        next
    }

    fn hand_chunks_to(&self, next: &mut Region) {
        let mut titles = self.titles();
        titles.sort_by(|&a, &b| self.insight(a).score.total_cmp(&self.insight(b).score));
        for id in titles {
            for index in self.chunks_of(id) {
                assert!(next.offer(ten(id), index, CHUNK));
            }
        }
    }
}

fn trained(settings: &Settings, plays: usize) -> Region {
    let mut region = Region::with(settings, CAPACITY, AMPLE_BYTES);
    region.now = 1e6;
    region.traffic(1, plays);
    region
}

#[test]
fn a_restored_region_hits_like_an_uninterrupted_one() {
    for (name, settings) in every_policy() {
        let mut first = trained(&settings, 1500);
        let mut second = first.successor(&settings, AMPLE_BYTES);
        first.hand_chunks_to(&mut second);
        let (expected, found) = (first.traffic(2, 300), second.traffic(2, 300));
        assert!(
            (expected - found).abs() < 0.02,
            "{name}: {found} for {expected}"
        );
    }
}

#[test]
fn restored_favourites_outlast_newcomers() {
    for (name, settings) in every_policy() {
        if !LEARNERS.contains(&settings.kind) && settings.kind != Kind::ChunkS3Fifo {
            continue;
        }
        let first = trained(&settings, 1000);
        // No room for history, and plays arrive before the chunks are back.
        let mut second = first.successor(&settings, 0);
        for id in 500..505 {
            second.policy.played(ten(id), 0, second.now);
        }
        first.hand_chunks_to(&mut second);
        for id in 1000..1040 {
            second.play(ten(id));
        }
        assert_eq!(second.chunks_of(1).len(), 10, "{name}");
    }
}

#[test]
fn offering_chunks_again_keeps_the_ranking_and_counts_no_plays() {
    for (name, settings) in every_policy() {
        if settings.kind == Kind::ChunkS3Fifo {
            continue;
        }
        let first = trained(&settings, 500);
        let mut second = first.successor(&settings, 0);
        first.hand_chunks_to(&mut second);
        let ranking = |region: &Region| {
            let mut titles = region.titles();
            titles.sort_by(|&a, &b| region.insight(a).score.total_cmp(&region.insight(b).score));
            titles
        };
        assert_eq!(ranking(&first), ranking(&second), "{name}");
        for id in first.titles() {
            assert_eq!(first.insight(id).plays, second.insight(id).plays, "{name}");
        }
    }
}

#[test]
fn a_lower_ceiling_holds_whether_or_not_the_chunks_come_back() {
    const CEILING: u64 = 8192;
    for (name, settings) in every_policy() {
        let mut first = Region::with(&settings, CAPACITY, AMPLE_BYTES);
        for id in 0..1000 {
            first.play_part(ten(id), 0..1);
        }
        for chunks_return in [true, false] {
            let mut second = first.successor(&settings, CEILING);
            if chunks_return {
                first.hand_chunks_to(&mut second);
                first.titles().into_iter().for_each(|id| second.remove(id));
            } else {
                for _ in 0..10 {
                    second.now += 400.0;
                    second.policy.played(ten(1), 0, second.now);
                }
            }
            let bytes = second.policy.metadata_bytes();
            assert!(bytes <= CEILING + 512, "{name}, {chunks_return}: {bytes}");
        }
    }
}

#[test]
fn history_carries_over_to_other_constants_and_related_policies() {
    let first = trained(&settings(Kind::PpcLfrr), 500);
    for kind in [Kind::PpcLfrr, Kind::Ppc, Kind::Lfrr] {
        let mut settings = settings(kind);
        settings.lfrr.history = 2;
        settings.ppc.period /= 10;
        settings.ppc.popularity = Measure::Requests;
        let second = first.successor(&settings, AMPLE_BYTES);
        assert!(
            second.insight(1).score > second.insight(150).score,
            "{kind}"
        );
    }
    let mut saved = first.policy.save_history();
    for kind in [Kind::Adaptive, Kind::Lfu, Kind::Lru] {
        let loaded = Region::new(kind, CAPACITY).policy.load_history(&saved);
        assert_eq!(loaded, Err(HistoryError::OtherPolicy), "{kind}");
    }
    saved[0] = 9;
    let loaded = Region::new(Kind::Ppc, CAPACITY).policy.load_history(&saved);
    assert_eq!(loaded, Err(HistoryError::Version(9)));
}

#[test]
fn a_history_that_comes_after_the_first_plays_is_still_taken() {
    for kind in LEARNERS {
        let first = trained(&settings(kind), 500);
        let mut second = Region::new(kind, CAPACITY);
        second.play(ten(900));
        second
            .policy
            .load_history(&first.policy.save_history())
            .unwrap();
        second.offer(ten(1), 0, CHUNK);
        assert!(
            second.insight(1).score > second.insight(900).score,
            "{kind}"
        );
        second.traffic(2, 100);
        second.resize(0);
    }
}

fn corrupt(saved: &mut Vec<u8>, random: &mut Rng) {
    let at = random.usize(..saved.len());
    let float = [f32::NAN, f32::INFINITY, f32::MAX, -1.0][random.usize(..4)];
    match random.u8(..8) {
        0 => saved.truncate(at + 1),
        1 => drop(saved.splice(at..at, [0xff; 8])),
        2..5 => saved[at..]
            .iter_mut()
            .zip(float.to_le_bytes())
            .for_each(|(byte, new)| *byte = new),
        _ => saved[at] ^= 1 << random.u8(..8),
    }
}

#[test]
fn a_damaged_history_gives_an_error_or_a_sane_policy() {
    for (name, settings) in every_policy() {
        let sound = trained(&settings, 100).policy.save_history();
        if sound.is_empty() {
            continue;
        }
        let mut refusals = 0;
        for seed in 0..100 {
            let random = &mut Rng::with_seed(seed);
            let mut saved = sound.clone();
            (0..random.u8(1..4)).for_each(|_| corrupt(&mut saved, random));
            let mut region = Region::new(settings.kind, 40 * CHUNK);
            let fresh = region.policy.save_history();
            if region.policy.load_history(&saved).is_err() {
                assert_eq!(region.policy.save_history(), fresh, "{name}, seed {seed}");
                refusals += 1;
                continue;
            }
            for id in (1..40).cycle().take(80) {
                let Insight { score, reach, .. } = region.insight(id);
                assert!(score.is_finite(), "{name}, seed {seed}");
                assert!(reach.iter().all(|(_, share)| (0.0..=1.0).contains(share)));
                random_step(&mut region, &mut ten(id), random);
            }
            region.resize(0);
        }
        assert!((1..100).contains(&refusals), "{name}: {refusals}");
    }
}

#[test]
fn a_popular_title_is_described_above_a_rare_one() {
    for (name, settings) in every_policy() {
        let mut region = Region::with(&settings, CAPACITY, AMPLE_BYTES);
        for id in [1, 1, 1, 1, 2, 1, 1, 1, 1] {
            region.play(ten(id));
        }
        let [popular, rare, unknown] = [1, 2, 3].map(|id| region.insight(id));
        assert!(
            popular.score > rare.score && rare.score > unknown.score,
            "{name}"
        );
        assert!(
            popular.plays.is_none() || popular.plays > rare.plays,
            "{name}"
        );
    }
}

#[test]
fn adaptive_describes_early_exits_and_a_seek_point_at_any_chunk_size() {
    let mut region = Region::new(Kind::Adaptive, CAPACITY);
    let film = title(1, 100);
    for play in 0..100 {
        region.play_part(film, 0..10);
        if play % 2 == 0 {
            region.read(film, 60..80);
        }
    }
    let restored = [CHUNK, CHUNK / 2, 2 * CHUNK].map(|chunk_bytes| {
        let shape = Shape {
            capacity: CAPACITY,
            chunk_bytes,
            history_bytes: AMPLE_BYTES,
            seed: 1,
        };
        let mut policy = build(&settings(Kind::Adaptive), shape);
        policy.load_history(&region.policy.save_history()).unwrap();
        policy
    });
    for policy in restored.iter().chain([&region.policy]) {
        let Insight { plays, reach, .. } = policy.describe(film, region.now);
        assert!((plays.unwrap() - 100.0).abs() < 0.1);
        for (chunk, expected) in [
            (0, 1.0),
            (9, 1.0),
            (10, 0.0),
            (59, 0.0),
            (60, 0.5),
            (80, 0.0),
        ] {
            let (_, share) = reach.iter().rfind(|step| step.0 <= chunk * CHUNK).unwrap();
            assert!((share - expected).abs() < 0.1, "chunk {chunk}: {reach:?}");
        }
    }
}
