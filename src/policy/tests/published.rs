//! A worked example of each published method and baseline.

use super::*;

fn with_whole_titles(kind: Kind, plays: &[TitleId]) -> Region {
    let mut region = Region::new(kind, 6 * CHUNK);
    for &id in plays {
        region.play(title(id, 2));
    }
    region
}

#[test]
fn lru_evicts_the_least_recent_title_whole() {
    assert_eq!(
        with_whole_titles(Kind::Lru, &[0, 0, 1, 2, 1, 3]).titles(),
        [1, 2, 3]
    );
    assert_eq!(
        with_whole_titles(Kind::Lru, &[0, 1, 2, 0, 3]).titles(),
        [0, 2, 3]
    );
}

#[test]
fn lfu_evicts_the_least_played_and_forgets_its_count() {
    let mut region = with_whole_titles(Kind::Lfu, &[0, 0, 0, 1, 1, 2, 2, 3]);
    // Titles 1 and 2 had two plays each, and 1 was the less recent.
    assert_eq!(region.titles(), [0, 2, 3]);
    region.play(title(1, 2));
    region.play(title(4, 2));
    assert_eq!(region.titles(), [0, 2, 4]);
}

#[test]
fn lfrr_admits_a_title_once_its_mean_distance_beats_the_victims() {
    let mut settings = settings(Kind::Lfrr);
    settings.lfrr.history = 2;
    let mut region = Region::with(&settings, 4 * CHUNK, HISTORY_BYTES);
    let mut play = |now, id| {
        region.now = now;
        region.play(title(id, 2));
        region.titles()
    };
    for (now, id) in [(0.0, 0), (30.0, 1), (40.0, 1), (50.0, 0)] {
        play(now, id);
    }
    // Its missing second request is very old.
    assert_eq!(play(60.0, 2), [0, 1]);
    // At 70 the scores are 45, 35 and 5. Title 0 goes, though it is more recent than title 1.
    assert_eq!(play(70.0, 2), [1, 2]);
    // Its history stayed: at 80 it scores 15 against title 1's 45.
    assert_eq!(play(80.0, 0), [0, 2]);
}

#[test]
fn lfrr_refuses_a_title_that_would_also_evict_a_better_one() {
    let mut region = with_whole_titles(Kind::Lfrr, &[0, 1, 1, 2, 2]);
    region.play(title(9, 4));
    assert_eq!(region.titles(), [0, 1, 2]);
}

/// The chunks held of titles 0 to 2 after a period in which each was played `(times, chunks)`, and
/// a second in which each is played through.
fn ppc_prefixes(popularity: Measure, lengths: [u64; 3], plays: [(u32, u32); 3]) -> [usize; 3] {
    let mut settings = settings(Kind::Ppc);
    settings.ppc.popularity = popularity;
    let mut region = Region::with(&settings, 20 * CHUNK, HISTORY_BYTES);
    let titles = [0, 1, 2].map(|id| title(id, lengths[id as usize]));
    for (title, (times, chunks)) in titles.into_iter().zip(plays) {
        (0..times).for_each(|_| region.play_part(title, 0..chunks));
    }
    region.now += 600.0;
    titles.into_iter().for_each(|title| region.play(title));
    titles.map(|title| {
        let chunks = region.chunks_of(title.id);
        assert!(
            chunks.iter().copied().eq(0..chunks.len() as u32),
            "not a prefix"
        );
        chunks.len()
    })
}

#[test]
fn ppc_divides_the_region_by_bytes_played_or_by_plays() {
    let plays = [(1, 30), (3, 5), (6, 5)];
    // 30 : 15 : 30 chunks played, but 1 : 3 : 6 plays.
    assert_eq!(ppc_prefixes(Measure::Bytes, [30; 3], plays), [8, 4, 8]);
    assert_eq!(ppc_prefixes(Measure::Requests, [30; 3], plays), [2, 6, 12]);
}

#[test]
fn ppc_passes_on_what_a_popular_title_cannot_use() {
    // Title 0 earns 12 of the 20 chunks and has 4. The other 16 go 3 : 1.
    let plays = [(15, 4), (1, 30), (1, 10)];
    assert_eq!(ppc_prefixes(Measure::Bytes, [4, 30, 30], plays), [4, 12, 4]);
}

#[test]
fn prefix_keeps_one_length_of_the_latest_titles() {
    let mut region = Region::new(Kind::Prefix, 30 * CHUNK);
    for id in [0, 1, 2, 0, 3] {
        region.play(title(id, 25));
    }
    assert_eq!(region.titles(), [0, 2, 3]);
    for id in region.titles() {
        assert_eq!(region.chunks_of(id), Vec::from_iter(0..10));
    }
}

#[test]
fn chunk_lru_keeps_the_chunks_in_use_whatever_their_title() {
    let mut region = Region::new(Kind::ChunkLru, 4 * CHUNK);
    region.play(title(0, 4));
    region.play_part(title(0, 4), 0..1);
    region.play(title(1, 2));
    assert_eq!(region.chunks_of(0), [0, 3]);
}

fn scan(region: &mut Region, ids: Range<TitleId>) {
    ids.for_each(|id| region.play(title(id, 1)));
}

#[test]
fn s3fifo_shields_chunks_that_were_hit_or_came_back_from_a_scan() {
    let mut region = Region::new(Kind::ChunkS3Fifo, 10 * CHUNK);
    scan(&mut region, 0..3);
    (0..2).for_each(|_| region.play(title(0, 1)));
    scan(&mut region, 100..110);
    assert!(region.chunks_of(1).is_empty());
    // A ghost by now.
    region.play(title(1, 1));
    scan(&mut region, 200..300);
    assert_eq!(region.titles()[..3], [0, 1, 292]);
}

#[test]
fn s3fifo_counts_neither_a_miss_nor_the_rest_of_a_report_as_a_use() {
    let survives = |reports: &[(Range<u64>, bool)]| {
        let mut settings = settings(Kind::ChunkS3Fifo);
        settings.s3fifo.promotion_hits = 2;
        let mut region = Region::with(&settings, 10 * CHUNK, HISTORY_BYTES);
        let title = title(0, 1);
        region.offer(title, 0, CHUNK);
        for (span, hit) in reports.iter().cloned() {
            region.policy.delivered(&Delivery { title, span, hit }, 0.0);
        }
        scan(&mut region, 1..50);
        region.titles()[0] == 0
    };
    assert!(survives(&[(0..400, true), (0..400, true)]));
    assert!(!survives(&[(0..400, false), (0..400, true)]));
    assert!(!survives(&[(0..400, true), (400..CHUNK, true)]));
}
