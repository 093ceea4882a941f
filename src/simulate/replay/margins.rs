//! `adaptive`, untuned, against the better of the two chunk baselines on four kinds of workload.

use super::{Method, Setup, replay};
use crate::policy::{Kind, Settings};
use crate::simulate::trace::Trace;
use crate::simulate::workload::{Preset, Workload};

/// The presets are scaled down to this many plays, and a typical title to this many chunks.
const PLAYS: usize = 6000;
const TITLE_CHUNKS: u64 = 40;

/// The lead in byte hit ratio and the ratio of start misses, at three sizes.
fn cells(preset: Preset) -> [(f64, f64); 3] {
    let mut workload = Workload::preset(preset, 7);
    let smaller = workload.plays / PLAYS;
    workload.plays = PLAYS;
    workload.titles /= smaller;
    if let Some(releases) = &mut workload.taste.releases {
        releases.count /= smaller;
    }
    let chunk_bytes = workload.sizes.median_bytes / TITLE_CHUNKS;
    workload.segment_bytes = workload.segment_bytes.map(|_| chunk_bytes);
    let trace = workload.generate();
    [100, 20, 5].map(|parts| {
        let [ours, lru, fifo] = [Kind::Adaptive, Kind::ChunkLru, Kind::ChunkS3Fifo].map(|kind| {
            let setup = Setup {
                method: Method::Online(kind),
                memory_bytes: trace.catalogue_bytes() / parts,
                chunk_bytes,
                settings: Settings::default(),
                seed: 1,
            };
            replay(&trace, &setup, &mut |_| {})
        });
        (
            ours.byte_hit_ratio - lru.byte_hit_ratio.max(fifo.byte_hit_ratio),
            (1.0 - ours.start_hit_ratio) / (1.0 - lru.start_hit_ratio.max(fifo.start_hit_ratio)),
        )
    })
}

#[test]
fn adaptive_is_never_far_behind_and_ahead_on_average() {
    let table = [
        Preset::Shorts,
        Preset::Music,
        Preset::Films,
        Preset::Segments,
    ]
    .map(|preset| std::thread::spawn(move || (preset, cells(preset))))
    .map(|thread| thread.join().unwrap());
    let cells = || table.iter().flat_map(|(_, cells)| cells);
    let mean = |of: fn(&(f64, f64)) -> f64| cells().map(of).sum::<f64>() / cells().count() as f64;
    assert!(cells().all(|cell| cell.0 >= -0.005), "{table:.3?}");
    assert!(mean(|cell| cell.0) >= 0.01, "{table:.3?}");
    assert!(mean(|cell| cell.1) <= 0.65, "{table:.3?}");
}

#[test]
fn segments_do_better_as_one_title_than_separately() {
    let mut workload = Workload::preset(Preset::Segments, 7);
    (workload.plays, workload.titles) = (2500, 100);
    let chunk_bytes = workload.sizes.median_bytes / TITLE_CHUNKS;
    workload.segment_bytes = Some(2 * chunk_bytes);
    let joined = workload.generate();
    let separate = Trace {
        parts: Vec::new(),
        ..joined.clone()
    };
    for parts in [100, 20, 5] {
        let setup = Setup {
            method: Method::Online(Kind::Adaptive),
            memory_bytes: joined.catalogue_bytes() / parts,
            chunk_bytes,
            settings: Settings::default(),
            seed: 1,
        };
        let [one, many] = [&joined, &separate].map(|trace| replay(trace, &setup, &mut |_| {}));
        assert!(one.byte_hit_ratio > many.byte_hit_ratio, "{one:?} {many:?}");
        assert!(
            one.start_hit_ratio > many.start_hit_ratio,
            "{one:?} {many:?}"
        );
    }
}
