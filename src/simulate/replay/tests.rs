use super::*;
use crate::policy::{Beginning, Kind};
use crate::simulate::workload::{Preset, Workload};

const CHUNK_LRU: Method = Method::Online(Kind::ChunkLru);
const LRU: Method = Method::Online(Kind::Lru);

fn measure(trace: &Trace, method: Method, memory_bytes: u64, chunk_bytes: u64) -> Outcome {
    let setup = Setup {
        method,
        memory_bytes,
        chunk_bytes,
        settings: policy::Settings::default(),
        seed: 1,
    };
    let mut done = 0;
    let outcome = replay(trace, &setup, &mut |requests| done = requests);
    assert_eq!(done, trace.requests.len());
    outcome
}

/// Starts of (title, offset, bytes), a second apart.
fn trace(lengths: &[u64], plays: &[(u32, u64, u64)]) -> Trace {
    let request = |(second, &(title, offset, bytes))| Request {
        time: second as f64,
        title,
        offset,
        bytes,
        beginning: Beginning::Start,
    };
    Trace {
        lengths: lengths.to_vec(),
        requests: plays.iter().enumerate().map(request).collect(),
        parts: Vec::new(),
    }
}

#[test]
fn worked_example_gives_every_measure() {
    // Misses two chunks; hits them and misses the short third; hits; then evicts the oldest chunk.
    let trace = trace(&[25, 10], &[(0, 0, 15), (0, 0, 25), (0, 12, 5), (1, 0, 5)]);
    let outcome = measure(&trace, CHUNK_LRU, 30, 10);
    assert_eq!(outcome.delivered_bytes, 50);
    assert_eq!(outcome.byte_hit_ratio, 0.5);
    assert_eq!(outcome.object_hit_ratio, 0.25);
    assert_eq!(outcome.start_hit_ratio, 0.5);
    assert_eq!(outcome.delay_saving_ratio, 1.0 / 3.0);
    assert_eq!((outcome.origin_bytes, outcome.replaced_bytes), (35, 10));
}

#[test]
fn seeks_and_later_segments_are_no_starts() {
    let mut trace = trace(&[10], &[(0, 0, 10); 3]);
    trace.requests[1].beginning = Beginning::SamePlay;
    trace.requests[2].beginning = Beginning::NextSegment;
    let outcome = measure(&trace, CHUNK_LRU, 10, 10);
    assert_eq!((outcome.starts, outcome.start_hit_ratio), (1, 0.0));
    assert_eq!(outcome.byte_hit_ratio, 2.0 / 3.0);
}

#[test]
fn a_whole_title_policy_fetches_what_nobody_asked_for() {
    let trace = trace(&[100], &[(0, 40, 10), (0, 0, 10), (0, 90, 10)]);
    let (whole, chunks) = (
        measure(&trace, LRU, 100, 10),
        measure(&trace, CHUNK_LRU, 100, 10),
    );
    assert_eq!((whole.origin_bytes, whole.byte_hit_ratio), (100, 2.0 / 3.0));
    assert_eq!((chunks.origin_bytes, chunks.byte_hit_ratio), (30, 0.0));
}

#[test]
fn a_vast_title_costs_only_the_chunks_touched() {
    let (far, unnumbered) = (4_000_000_000 * 1024, u64::MAX - 100);
    let plays = [(0, far, 100), (0, unnumbered, 100)].repeat(2);
    let trace = trace(&[u64::MAX], &plays);
    for method in Method::ALL {
        let outcome = measure(&trace, method, 1 << 20, 1024);
        assert_eq!(outcome.byte_hit_ratio, 0.25, "{method}");
        assert_eq!(outcome.origin_bytes, 1224, "{method}");
        assert!(outcome.metadata_bytes < Some(1 << 20), "{method}");
    }
}

#[test]
fn no_requests_no_bytes_and_no_memory_give_ratios_of_zero() {
    let empty_title = trace(&[0], &[(0, 0, 0); 2]);
    let repeated = trace(&[50], &[(0, 0, 50); 2]);
    for method in Method::ALL {
        for (trace, memory) in [(&Trace::default(), 9), (&empty_title, 9), (&repeated, 0)] {
            let outcome = measure(trace, method, memory, 10);
            assert_eq!(outcome.byte_hit_ratio + outcome.start_hit_ratio, 0.0);
        }
    }
}

#[test]
fn no_online_policy_beats_belady_on_equal_chunks() {
    const CHUNK: u64 = 1 << 18;
    for preset in [Preset::Shorts, Preset::Music, Preset::Films] {
        let mut workload = Workload::preset(preset, 3);
        (workload.plays, workload.titles) = (600, 60);
        workload.sizes.median_bytes = 5 * CHUNK;
        let mut chunked = workload.generate();
        for length in &mut chunked.lengths {
            *length = length.next_multiple_of(CHUNK);
        }
        for request in &mut chunked.requests {
            let end = request.span().end.next_multiple_of(CHUNK);
            request.offset -= request.offset % CHUNK;
            request.bytes = end - request.offset;
        }
        for memory in [10 * CHUNK, 80 * CHUNK] {
            let best = measure(&chunked, Method::Belady, memory, CHUNK);
            for kind in Kind::ALL {
                let online = measure(&chunked, Method::Online(kind), memory, CHUNK);
                assert!(online.origin_bytes >= best.origin_bytes, "{kind} {preset}");
                // Fetching ahead can buy hits, though never fewer bytes from the origin.
                let bounded = online.byte_hit_ratio <= best.byte_hit_ratio;
                assert!(bounded || kind.keeps_whole_titles(), "{kind} {preset}");
            }
        }
    }
}
