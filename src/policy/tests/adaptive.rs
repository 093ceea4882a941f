//! What `adaptive` learns.

use fastrand::Rng;

use super::*;

fn region(chunks: u64, start_weight: f64) -> Region {
    let mut settings = settings(Kind::Adaptive);
    settings.adaptive.start_weight = start_weight;
    Region::with(&settings, chunks * CHUNK, 1 << 20)
}

fn holds(region: &Region, title: TitleId, mut chunks: Range<u32>) -> bool {
    chunks.all(|index| region.held.contains_key(&ChunkId { title, index }))
}

/// Plays a title of one chunk, and says whether that was a hit.
fn hits(region: &mut Region, id: TitleId) -> bool {
    let hit = holds(region, id, 0..1);
    region.play(title(id, 1));
    hit
}

#[test]
fn keeps_a_seek_point_and_a_trailing_index_among_scattered_seeks() {
    let (mut region, film) = (region(40, 4.0), title(1, 10_000));
    let mut random = Rng::with_seed(1);
    for _ in 0..200 {
        region.play_part(film, 0..random.u32(5..10));
        region.read(film, 9_997..10_000);
        region.read(film, 6_123..6_133);
        let elsewhere = random.u32(100..9_900);
        region.read(film, elsewhere..elsewhere + 40);
    }
    for chunks in [0..5, 6_123..6_133, 9_997..10_000] {
        assert!(holds(&region, 1, chunks.clone()), "{chunks:?}");
    }
}

#[test]
fn a_new_title_is_expected_to_be_played_like_the_catalogue() {
    let mut region = region(250, 1.0);
    for id in 0..300 {
        for _ in 0..2 {
            region.play_part(title(id, 200), 0..4);
            region.read(title(id, 200), 199..200);
        }
    }
    region.play(title(999, 200));
    while region.chunks_of(999).len() > 5 {
        region.resize(region.capacity - CHUNK);
    }
    assert_eq!(region.chunks_of(999), [0, 1, 2, 3, 199]);
}

#[test]
fn follows_recency_where_titles_come_in_bursts() {
    let (mut region, mut random) = (region(12, 1.0), Rng::with_seed(2));
    // Ten titles are current at a time, each for a hundred plays of which it gets ten.
    let misses = (0..10_000).filter(|turn| !hits(&mut region, turn / 10 + random.u64(..10)));
    // A thousand first plays must miss.
    assert!((1000..1500).contains(&misses.count()));
}

#[test]
fn follows_frequency_where_favourites_hide_among_one_offs() {
    let (mut region, mut random) = (region(24, 1.0), Rng::with_seed(3));
    let mut favourite_hits = 0;
    for turn in 0..2000 {
        favourite_hits += u32::from(hits(&mut region, random.u64(..20)));
        for one_off in 0..4 {
            hits(&mut region, 100 + 4 * turn + one_off);
        }
    }
    // LRU would have a fifth of them.
    assert!(favourite_hits > 1850, "{favourite_hits}");
}

#[test]
fn the_pace_of_traffic_changes_nothing() {
    let [fast, slow] = [0.0, 86_400.0].map(|pause| {
        let (mut region, mut random) = (region(50, 4.0), Rng::with_seed(4));
        for _ in 0..1000 {
            region.now += pause;
            let id = random.u64(..60).min(random.u64(..60));
            region.play_part(title(id, 10), 0..random.u32(1..=10));
        }
        region.held
    });
    assert_eq!(fast, slow);
}

/// How many of 30 titles keep the chunk in which their plays start, beside a title that is played
/// five times as often as any of them and would fill the region.
fn starts_kept(start_weight: f64, start: u32) -> usize {
    let (mut region, mut random) = (region(40, start_weight), Rng::with_seed(5));
    for _ in 0..2000 {
        match random.u64(..35) {
            id @ ..30 => region.play_part(title(id, 8), start..8),
            _ => region.play(title(99, 40)),
        }
    }
    let kept = (0..30).filter(|&id| holds(&region, id, start..start + 1));
    kept.count()
}

#[test]
fn the_start_weight_buys_the_chunks_in_which_plays_start() {
    for start in [0, 3] {
        assert!(starts_kept(1.0, start) <= 3, "{start}");
        assert_eq!(starts_kept(200.0, start), 30, "{start}");
    }
}

#[test]
fn an_index_that_every_play_jumps_to_shares_the_start_weight_with_the_head() {
    let (mut region, mut random) = (region(70, 200.0), Rng::with_seed(5));
    for _ in 0..2000 {
        match random.u64(..35) {
            id @ ..30 => {
                region.play_part(title(id, 8), 0..1);
                for index in [7, 7, 7, random.u32(1..7), 7] {
                    region.policy.sought(title(id, 8), u64::from(index) * CHUNK);
                    region.read(title(id, 8), index..index + 1);
                }
            }
            _ => (0..20).for_each(|_| region.play(title(99, 70))),
        }
    }
    assert!((0..30).all(|id| holds(&region, id, 0..1) && holds(&region, id, 7..8)));
}

#[test]
fn only_the_segment_that_starts_a_stream_gets_the_start_weight() {
    let (mut region, mut random) = (region(24, 50.0), Rng::with_seed(6));
    for _ in 0..600 {
        let first = 10 * random.u64(..20);
        region.play(title(first, 1));
        for segment in (first + 1..first + 5).map(|id| title(id, 1)) {
            region.policy.continued(segment, 0, region.now);
            region.read(segment, 0..1);
        }
    }
    let firsts = region.titles().into_iter().filter(|id| id % 10 == 0);
    assert!(firsts.count() >= 19);
}

#[test]
fn viewers_on_their_way_have_not_left() {
    let (mut region, release) = (region(150, 1.0), title(999, 100));
    let mut random = Rng::with_seed(7);
    for turn in 0..100 {
        for _ in 0..if turn == 0 { 200 } else { 2 } {
            region.play(title(random.u64(..4), 100));
        }
        // A viewer joins each second, and each gets one more chunk.
        region.policy.played(release, 0, region.now);
        region.now += 1.0;
        for viewer in 0..=turn {
            region.read(release, turn - viewer..turn - viewer + 1);
        }
    }
    assert!(holds(&region, 999, 0..100), "{:?}", region.chunks_of(999));
}

#[test]
fn a_giant_does_not_flush_a_region_that_has_learned_to_trust_recency() {
    let mut region = region(80, 4.0);
    for id in 0..600 {
        region.play(title(id / 3, 10));
    }
    region.play(title(999, 2000));
    assert!(region.chunks_of(999).len() <= 5);
}

#[test]
fn history_stays_bounded_however_titles_are_seen() {
    let (mut region, mut random) = (Region::new(Kind::Adaptive, 0), Rng::with_seed(8));
    for id in 0..1000 {
        let seen = title(id, 1000);
        if id % 2 == 0 {
            region.play_part(seen, 0..1);
        }
        for _ in 0..10 {
            let index = random.u32(..1000);
            region.read(seen, index..index + 1);
            assert!(region.policy.metadata_bytes() <= HISTORY_BYTES);
        }
    }
    assert!(region.policy.metadata_bytes() > HISTORY_BYTES / 2);
}
