//! The figures of `docs/policies.md`: every policy on each trace, and the papers' claims.
//!
//! `cargo bench --bench claims -- [PART...] [TRACE...]`, where a part is one of [`PARTS`]. Without a
//! part all run; without a trace, only the generated workloads do. All of it is seeded.

use std::fs::File;
use std::time::Duration;

use anyhow::Context;
use headstart::config::Config;
use headstart::policy::{Kind, Measure, Settings, Trigger};
use headstart::simulate::input::Reader;
use headstart::simulate::replay::{Method, Outcome, Setup, replay};
use headstart::simulate::trace::Trace;
use headstart::simulate::workload::{Preset, Sizes, Workload};

type Named = (String, Trace);
type Part = fn(&[Named]);

const PARTS: [(&str, Part); 5] = [
    ("table", table),
    ("ppc", ppc),
    ("lfrr", lfrr),
    ("regions", regions),
    ("wear-out", wear_out),
];
const PERCENTS: [u64; 3] = [1, 5, 20];
const TRIGGERS: [Trigger; 4] = [
    Trigger::Off,
    Trigger::Dip,
    Trigger::LifeBusy,
    Trigger::LifeQuiet,
];
const MEGABYTE: u64 = 1_000_000;
const SEED: u64 = 1;

fn main() -> anyhow::Result<()> {
    // Cargo adds `--bench`.
    let arguments = std::env::args().skip(1).filter(|word| word != "--bench");
    let (chosen, paths): (Vec<_>, Vec<_>) =
        arguments.partition(|word| PARTS.iter().any(|(name, _)| name == word));
    let traces = paths
        .iter()
        .map(|path| read(path).with_context(|| format!("cannot read {path}")))
        .collect::<anyhow::Result<Vec<_>>>()?;
    for (name, part) in PARTS {
        if chosen.is_empty() || chosen.iter().any(|word| word == name) {
            println!("\n== {name}");
            part(&traces);
        }
    }
    Ok(())
}

fn read(path: &str) -> anyhow::Result<Named> {
    let config = Config::default();
    let mut reader = Reader::new(&config);
    reader.read(path, File::open(path)?)?;
    Ok((path.to_owned(), reader.finish()?.trace))
}

fn setup(kind: Kind, memory_bytes: u64) -> Setup {
    Setup {
        method: Method::Online(kind),
        memory_bytes,
        chunk_bytes: 256 * 1024,
        settings: Settings::default(),
        seed: SEED,
    }
}

fn run(trace: &Trace, setup: &Setup) -> Outcome {
    replay(trace, setup, &mut |_| {})
}

fn run_method(trace: &Trace, method: Method, memory_bytes: u64) -> Outcome {
    let mut setup = setup(Kind::default(), memory_bytes);
    setup.method = method;
    setup.settings.ppc.period = period(trace);
    run(trace, &setup)
}

/// PPC's period: a thousandth of the trace, about what ten minutes are to the paper's nine days.
fn period(trace: &Trace) -> Duration {
    Duration::from_secs_f64(trace.span_seconds() / 1000.0)
}

fn share(trace: &Trace, percent: u64) -> u64 {
    trace.catalogue_bytes() / 100 * percent
}

fn first(trace: &Trace, requests: usize) -> Trace {
    Trace {
        lengths: trace.lengths.clone(),
        requests: trace.requests[..requests].to_vec(),
        parts: trace.parts.clone(),
    }
}

/// Byte hit ratio / start hit ratio, as rows of Markdown.
fn table(traces: &[Named]) {
    for method in Method::ALL.into_iter().filter(|_| !traces.is_empty()) {
        print!("| `{method}` |");
        for (_, trace) in traces {
            for percent in PERCENTS {
                let outcome = run_method(trace, method, share(trace, percent));
                print!(
                    " {:.3}/{:.3} |",
                    outcome.byte_hit_ratio, outcome.start_hit_ratio
                );
            }
        }
        println!();
    }
}

/// PPC by either popularity against whole titles.
fn ppc(traces: &[Named]) {
    let show = |label: String, outcome: Outcome| {
        println!(
            "  {label:13} bytes {:.3}  starts {:.3}  delay saving {:.3}  replaced/delivered {:.3}",
            outcome.byte_hit_ratio,
            outcome.start_hit_ratio,
            outcome.delay_saving_ratio,
            outcome.replaced_bytes as f64 / outcome.delivered_bytes as f64
        );
    };
    for (name, trace) in traces {
        for percent in PERCENTS {
            println!("{name} at {percent}%");
            for measure in [Measure::Bytes, Measure::Requests] {
                let mut setup = setup(Kind::Ppc, share(trace, percent));
                setup.settings.ppc.period = period(trace);
                setup.settings.ppc.popularity = measure;
                show(format!("ppc {measure:?}"), run(trace, &setup));
            }
            for kind in [Kind::Lru, Kind::Lfu, Kind::LruMin] {
                show(
                    kind.to_string(),
                    run(trace, &setup(kind, share(trace, percent))),
                );
            }
        }
    }
}

/// LFRR against LRU over 8 KB pages and against Belady. Pages are slow to replay, so a trace gives
/// its first tenth.
fn lfrr(traces: &[Named]) {
    for (name, trace) in traces {
        let tenth = first(trace, trace.requests.len() / 10);
        for percent in [1, 5] {
            let label = format!("{name}, first tenth, at {percent}%");
            compare_lfrr(&label, &tenth, share(trace, percent));
        }
    }
    let mut songs = Workload {
        plays: 10_000,
        titles: 400,
        sizes: Sizes {
            median_bytes: 4 * MEGABYTE,
            spread: 0.2,
        },
        ..Workload::preset(Preset::Shorts, SEED)
    };
    songs.viewing.finish_share = 1.0;
    let songs = songs.generate();
    for megabytes in [80, 200] {
        let label = format!("generated, 400 songs, at {megabytes} MB");
        compare_lfrr(&label, &songs, megabytes * MEGABYTE);
    }
}

fn compare_lfrr(label: &str, trace: &Trace, memory_bytes: u64) {
    let lfrr = run(trace, &setup(Kind::Lfrr, memory_bytes));
    let mut pages = setup(Kind::ChunkLru, memory_bytes);
    pages.chunk_bytes = 8192;
    let pages = run(trace, &pages);
    let belady = run_method(trace, Method::Belady, memory_bytes);
    // One origin bandwidth carries listeners in inverse proportion to the bytes fetched for each.
    println!(
        "{label}: bytes {:.3}, {:.2} times page LRU's, {:.0}% of Belady's; listeners {:+.0}%",
        lfrr.byte_hit_ratio,
        lfrr.byte_hit_ratio / pages.byte_hit_ratio,
        100.0 * lfrr.byte_hit_ratio / belady.byte_hit_ratio,
        100.0 * (pages.origin_bytes as f64 / lfrr.origin_bytes as f64 - 1.0)
    );
}

/// One region against two of fixed sizes, with a tenth for small objects under LRU-MIN. Viewing
/// traces have no small objects, so the workload is generated.
fn regions(_traces: &[Named]) {
    let trace = Workload::preset(Preset::Mixed, SEED).generate();
    let [small, media] = small_and_media(&trace);
    for percent in [1, 5] {
        let memory_bytes = share(&trace, percent);
        let general = run(&small, &setup(Kind::LruMin, memory_bytes / 10));
        for kind in [Kind::Lru, Kind::LruMin] {
            let one = run(&trace, &setup(kind, memory_bytes));
            let media = run(&media, &setup(kind, memory_bytes - memory_bytes / 10));
            let both = [&general, &media];
            let objects = both.map(|part| part.object_hit_ratio * part.requests as f64);
            let bytes = both.map(hit_bytes);
            println!(
                "generated, mixed, at {percent}%, {kind}, objects/bytes: one region {:.3}/{:.3}, \
                 two {:.3}/{:.3} (general {:.3}/{:.3}, media {:.3}/{:.3})",
                one.object_hit_ratio,
                one.byte_hit_ratio,
                (objects[0] + objects[1]) / one.requests as f64,
                (bytes[0] + bytes[1]) / one.delivered_bytes as f64,
                general.object_hit_ratio,
                general.byte_hit_ratio,
                media.object_hit_ratio,
                media.byte_hit_ratio,
            );
        }
    }
}

fn small_and_media(trace: &Trace) -> [Trace; 2] {
    let largest_small = Config::default().general.max_object_size;
    [true, false].map(|is_small| {
        let mut part = trace.clone();
        part.requests
            .retain(|request| (trace.lengths[request.title as usize] <= largest_small) == is_small);
        part
    })
}

/// Each trigger in the general region, at its tenth of 5% of the mixed workload.
fn wear_out_of_small_objects() {
    let trace = Workload::preset(Preset::Mixed, SEED).generate();
    let [small, _] = small_and_media(&trace);
    print!("generated, small objects, lru-min, objects/bytes:");
    for trigger in TRIGGERS {
        let mut setup = setup(Kind::LruMin, share(&trace, 5) / 10);
        setup.settings.wear_out.trigger = trigger;
        let outcome = run(&small, &setup);
        print!(
            "  {trigger:?} {:.3}/{:.3}",
            outcome.object_hit_ratio, outcome.byte_hit_ratio
        );
    }
    println!();
}

fn hit_bytes(outcome: &Outcome) -> f64 {
    outcome.byte_hit_ratio * outcome.delivered_bytes as f64
}

/// Each trigger at 5%, and the length of the dip after a generated shift in taste.
fn wear_out(traces: &[Named]) {
    wear_out_of_small_objects();
    let workload = Workload {
        plays: 40_000,
        titles: 2_000,
        ..Workload::preset(Preset::Shift, SEED)
    };
    let shift = ("generated, shift".to_owned(), workload.generate());
    let kinds = [Kind::Lfu, Kind::LruMin, Kind::Adaptive];
    let with = |kind, trace: &Trace, trigger| {
        let mut setup = setup(kind, share(trace, 5));
        setup.settings.wear_out.trigger = trigger;
        setup
    };
    let shifted_at = workload.duration_seconds / 2.0;
    let turn = shift
        .1
        .requests
        .partition_point(|request| request.time < shifted_at);
    for kind in kinds {
        let [off, on] = [Trigger::Off, Trigger::Dip].map(|trigger| {
            dip_plays(&shift.1, turn, &with(kind, &shift.1, trigger))
                .map_or("no recovery".to_owned(), |plays| format!("{plays} plays"))
        });
        println!(
            "{}, {kind}, dip: {off} without wear-out, {on} with",
            shift.0
        );
    }
    for (name, trace) in std::iter::once(&shift).chain(traces) {
        for kind in kinds {
            print!("{name}, {kind}, bytes (wear-outs):");
            for trigger in TRIGGERS {
                let outcome = run(trace, &with(kind, trace, trigger));
                print!(
                    "  {trigger:?} {:.3} ({})",
                    outcome.byte_hit_ratio, outcome.wear_outs
                );
            }
            println!();
        }
    }
}

/// The plays from `turn` to the first bin whose byte hit ratio is back at 90% of that of the five
/// bins before it. A replay is repeatable, so a bin is the difference between two of them.
fn dip_plays(trace: &Trace, turn: usize, setup: &Setup) -> Option<usize> {
    const BIN: usize = 1000;
    let until = |end| run(&first(trace, end), setup);
    let between = |from: &Outcome, to: &Outcome| {
        (hit_bytes(to) - hit_bytes(from)) / (to.delivered_bytes - from.delivered_bytes) as f64
    };
    let mut last = until(turn);
    let recovered = 0.9 * between(&until(turn - 5 * BIN), &last);
    (0..trace.requests.len() - turn - BIN)
        .step_by(BIN)
        .find(|plays| {
            let earlier = std::mem::replace(&mut last, until(turn + plays + BIN));
            between(&earlier, &last) >= recovered
        })
}
