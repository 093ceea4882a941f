use std::collections::{HashMap, HashSet};

use super::*;
use crate::policy::stream_of;
use crate::simulate::trace::Request;

const PLAYS: usize = 3000;

fn small(preset: Preset) -> Workload {
    Workload {
        plays: PLAYS,
        ..Workload::preset(preset, 7)
    }
}

/// The object of each play, in order of time.
fn starts(workload: &Workload) -> Vec<Object> {
    let Generated { trace, objects, .. } = workload.generate_in_detail(&[]);
    let requests = trace.requests.iter();
    requests
        .filter(|request| request.beginning == Beginning::Start)
        .map(|request| objects[request.title as usize])
        .collect()
}

fn counts<T: Eq + std::hash::Hash>(items: impl IntoIterator<Item = T>) -> HashMap<T, usize> {
    let mut counts = HashMap::new();
    for item in items {
        *counts.entry(item).or_default() += 1;
    }
    counts
}

fn favourite(objects: &[Object]) -> Object {
    let counts = counts(objects.iter().copied());
    *counts.iter().max_by_key(|entry| entry.1).unwrap().0
}

#[test]
fn every_preset_gives_an_ordered_trace_that_its_seed_decides() {
    for preset in Preset::ALL {
        assert_eq!(preset.to_string().parse(), Ok(preset));
        let mut workload = small(preset);
        workload.plays = 300;
        let trace = workload.generate();
        assert!(trace.requests.is_sorted_by(|a, b| a.time <= b.time));
        for request in &trace.requests {
            assert!(request.bytes > 0);
            assert!(request.span().end <= trace.lengths[request.title as usize]);
        }
        assert_eq!(trace, workload.generate());
        workload.seed += 1;
        assert_ne!(trace, workload.generate());
    }
}

#[test]
fn ranks_follow_zipf_and_most_viewers_leave_early() {
    let mut workload = small(Preset::Shorts);
    (workload.titles, workload.taste.zipf_exponent) = (20, 1.0);
    let plays = counts(starts(&workload));
    let ratio = plays[&Object::Title(0)] as f64 / plays[&Object::Title(3)] as f64;
    assert!((3.2..5.0).contains(&ratio), "{ratio}");
    let trace = workload.generate();
    let finishes = |request: &&Request| request.bytes == trace.lengths[request.title as usize];
    let finished = trace.requests.iter().filter(finishes).count();
    assert!((PLAYS / 8..PLAYS / 3).contains(&finished), "{finished}");
}

#[test]
fn a_shift_changes_the_favourite() {
    let plays = starts(&small(Preset::Shift));
    assert_eq!(favourite(&plays[..PLAYS / 3]), Object::Title(0));
    assert_ne!(favourite(&plays[2 * PLAYS / 3..]), Object::Title(0));
}

#[test]
fn a_release_is_not_played_before_its_time_and_then_fades() {
    let mut workload = small(Preset::Films);
    workload.taste.releases.as_mut().unwrap().share = 1.0;
    let plays = starts(&workload);
    let hit = favourite(&plays[PLAYS / 2..PLAYS / 2 + 200]);
    let in_quarter = |quarter: &[Object]| quarter.iter().filter(|&&play| play == hit).count();
    let quarters: Vec<_> = plays.chunks(PLAYS / 4).map(in_quarter).collect();
    assert_eq!(quarters[0], 0);
    assert!(quarters[2] > 3 * quarters[3], "{quarters:?}");
}

#[test]
fn music_repeats_recent_songs_and_plays_many_only_once() {
    let plays = starts(&small(Preset::Music));
    let repeats = |window: &&[Object]| window[..50].contains(&window[50]);
    assert!(plays.windows(51).filter(repeats).count() > PLAYS / 6);
    let counts = counts(plays);
    assert!(counts.values().filter(|&&count| count == 1).count() > counts.len() / 2);
}

#[test]
fn players_read_a_trailing_index_and_seek_to_popular_points() {
    let mut workload = small(Preset::Films);
    (workload.titles, workload.taste.releases) = (1, None);
    workload.viewing.trailing_index_share = 1.0;
    let trace = workload.generate_in_detail(&[200_000_000]).trace;
    let offsets = counts(trace.requests.iter().map(|request| request.offset));
    assert_eq!(offsets[&199_000_000], PLAYS);
    let between = |(offset, count): &(&u64, &usize)| **offset > 0 && (50..PLAYS).contains(count);
    assert_eq!(offsets.iter().filter(between).count(), 3);
    assert!(offsets.len() > 100, "other seeks go anywhere");
}

#[test]
fn a_viewer_starts_a_stream_once_and_goes_on_by_segments() {
    let generated = small(Preset::Segments).generate_in_detail(&[]);
    let mut streams = HashMap::new();
    for (request, viewer) in generated.trace.requests.iter().zip(&generated.viewers) {
        let object = generated.objects[request.title as usize];
        let stream = stream_of(&object.path()).unwrap();
        match streams.insert(viewer, stream) {
            None => {
                assert_eq!(request.beginning, Beginning::Start);
                assert!(matches!(object, Object::Segment { position: 0, .. }));
            }
            Some(before) => {
                assert_eq!(request.beginning, Beginning::NextSegment);
                assert_eq!(before, stream);
            }
        }
    }
    assert_eq!(streams.len(), PLAYS);
    assert!(streams.values().collect::<HashSet<_>>().len() > 100);
}

#[test]
fn small_objects_make_most_requests_and_media_most_bytes() {
    let Generated { trace, objects, .. } = small(Preset::Mixed).generate_in_detail(&[]);
    let is_small = |request: &&Request| matches!(objects[request.title as usize], Object::Small(_));
    let (small, media): (Vec<_>, Vec<_>) = trace.requests.iter().partition(is_small);
    let bytes = |requests: &[&Request]| requests.iter().map(|request| request.bytes).sum::<u64>();
    assert_eq!(small.len(), 6 * media.len());
    assert!(bytes(&media) > 10 * bytes(&small));
}
