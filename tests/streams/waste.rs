//! Prefetched bytes that are gone by the time that their viewer comes.

use crate::site::{SEGMENT_BYTES, Site, finished};
use crate::support::{CHUNK, MIB, Title, eventually};

/// The hold outlasts the test, so only a viewer's coming can settle a prefetch.
const SETTINGS: [&str; 2] = ["streams.hold = '1h'", "media.policy = 'chunk-lru'"];

fn with_the_second_segment_prefetched(segment_bytes: u64) -> Site {
    let site = Site::sized(16 * MIB, segment_bytes, &SETTINGS);
    site.show(finished(0..2));
    site.play(0);
    let fetched = "prefetched_bytes_total";
    site.daemon.expect_metric(fetched, segment_bytes);
    site
}

#[track_caller]
fn expect_settled(site: &Site, used_bytes: u64, wasted_bytes: u64) {
    let counters = ["prefetch_used_bytes_total", "prefetch_wasted_bytes_total"];
    let read = || counters.map(|counter| site.daemon.metric(counter));
    eventually("the prefetch to be counted", || {
        read().iter().sum::<u64>() == used_bytes + wasted_bytes
    });
    assert_eq!(read(), [used_bytes, wasted_bytes]);
}

fn play_another_title(site: &Site, name: char, length: u64) {
    let path = format!("/{name}.mp4");
    site.origin.put(&path, Title::video(length));
    site.fetch(site.daemon.get(&path));
}

#[test]
fn a_segment_that_is_evicted_before_its_viewer_comes_is_wasted() {
    let site = with_the_second_segment_prefetched(SEGMENT_BYTES);
    play_another_title(&site, 'a', 20 * MIB);
    site.play(1);
    assert_eq!(site.requests_for("/v/1.ts"), 2);
    expect_settled(&site, 0, SEGMENT_BYTES);
}

#[test]
fn only_the_evicted_part_of_a_segment_is_wasted() {
    let site = with_the_second_segment_prefetched(2 * CHUNK);
    // A request from the middle claims no prefetch, but keeps that chunk recent.
    for name in 'a'..='j' {
        play_another_title(&site, name, 2 * MIB);
        site.fetch(site.segment(1).range(CHUNK..2 * CHUNK));
    }
    site.play(1);
    expect_settled(&site, CHUNK, CHUNK);
}

#[test]
fn a_segment_that_is_purged_before_its_viewer_comes_is_wasted() {
    let site = with_the_second_segment_prefetched(SEGMENT_BYTES);
    site.fetch(site.daemon.admin("POST", "/api/purge?url=/v/1.ts"));
    site.play(1);
    expect_settled(&site, 0, SEGMENT_BYTES);
}
