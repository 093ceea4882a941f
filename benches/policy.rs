//! What the policies cost: `cargo bench --bench policy [-- TRACE]`.
//!
//! Without a trace it replays the `shorts` workload. Times are this thread's CPU time; a replay's
//! is the least of a few rounds. It takes a few minutes.

use std::collections::BTreeMap;
use std::fs::File;
use std::hint::black_box;

use anyhow::Context;
use headstart::config::Config;
use headstart::policy::{Beginning, Kind, Settings};
use headstart::simulate::input::Reader;
use headstart::simulate::replay::{Method, Setup, replay};
use headstart::simulate::trace::{Request, Trace};
use headstart::simulate::workload::{Preset, Sizes, Workload};
use rustix::time::{ClockId, clock_gettime};

const ROUNDS: usize = 3;
const CHUNK_BYTES: u64 = 256 << 10;
/// Memory is 5% of the catalogue.
const MEMORY_PARTS: u64 = 20;
const CATALOGUES: [usize; 2] = [100_000, 1_000_000];
const TITLE_BYTES: u64 = 4 * CHUNK_BYTES;
const MEASURED_PLAYS: usize = 300_000;
const PLAYS_PER_SECOND: f64 = 100.0;

fn main() -> anyhow::Result<()> {
    // Cargo adds `--bench`.
    let path = std::env::args()
        .skip(1)
        .find(|word| !word.starts_with("--"));
    let trace = match &path {
        Some(path) => read(path).with_context(|| format!("cannot read {path}"))?,
        None => Workload::preset(Preset::Shorts, 1).generate(),
    };
    compare_replays(path.as_deref().unwrap_or("shorts"), &trace);
    compare_catalogues();
    Ok(())
}

fn read(path: &str) -> anyhow::Result<Trace> {
    let config = Config::for_origin("http://localhost".parse()?);
    let mut reader = Reader::new(&config);
    reader.read(path, File::open(path)?)?;
    Ok(reader.finish()?.trace)
}

fn cpu_seconds() -> f64 {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

#[derive(Clone, Copy)]
struct Cost {
    seconds_per_request: f64,
    metadata_bytes: u64,
}

/// The cost of the requests that follow the first `warm_up`.
fn measure(trace: &Trace, method: Method, warm_up: usize) -> Cost {
    let setup = Setup {
        method,
        memory_bytes: trace.catalogue_bytes() / MEMORY_PARTS,
        chunk_bytes: CHUNK_BYTES,
        settings: Settings::default(),
        seed: 1,
    };
    let (mut first, mut last) = ((0, cpu_seconds()), (0, 0.0));
    let outcome = replay(trace, &setup, &mut |done| {
        last = (done, cpu_seconds());
        if first.0 < warm_up {
            first = last;
        }
    });
    Cost {
        seconds_per_request: (last.1 - first.1) / (last.0 - first.0) as f64,
        metadata_bytes: outcome.metadata_bytes.unwrap_or(0),
    }
}

/// The least time per request of each of `methods`, which take turns.
fn least_costs(trace: &Trace, methods: &[Method]) -> Vec<Cost> {
    let round = || methods.iter().map(|&method| measure(trace, method, 0));
    let mut least: Vec<Cost> = round().collect();
    for _ in 1..ROUNDS {
        for (least, cost) in least.iter_mut().zip(round()) {
            least.seconds_per_request = least.seconds_per_request.min(cost.seconds_per_request);
        }
    }
    least
}

fn compare_replays(name: &str, trace: &Trace) {
    let requests = trace.requests.len();
    println!("Replay of {name}: {requests} requests, memory 5% of the catalogue");
    println!("{:14}{:>10}{:>14}", "policy", "seconds", "x chunk-lru");
    let methods = [&[Method::Online(Kind::ChunkLru)], &Method::ALL[..]].concat();
    let costs = least_costs(trace, &methods);
    for (method, cost) in methods.iter().zip(&costs).skip(1) {
        let seconds = cost.seconds_per_request * requests as f64;
        let ratio = cost.seconds_per_request / costs[0].seconds_per_request;
        println!("{method:14}{seconds:10.3}{ratio:14.2}");
    }
}

/// Plays every title once, so that the policy knows them all, and then by Zipf's law.
fn catalogue_trace(titles: usize) -> Trace {
    let workload = Workload {
        plays: MEASURED_PLAYS,
        titles,
        duration_seconds: MEASURED_PLAYS as f64 / PLAYS_PER_SECOND,
        sizes: Sizes {
            median_bytes: TITLE_BYTES,
            spread: 0.0,
        },
        ..Workload::preset(Preset::Shorts, 1)
    };
    let mut trace = workload.generate();
    trace.lengths.resize(titles, TITLE_BYTES);
    let mut order: Vec<u32> = (0..titles as u32).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut order);
    let first_plays = order.into_iter().enumerate().map(|(turn, title)| Request {
        time: turn as f64 / PLAYS_PER_SECOND,
        title,
        offset: 0,
        bytes: CHUNK_BYTES,
        beginning: Beginning::Start,
    });
    for request in &mut trace.requests {
        request.time += titles as f64 / PLAYS_PER_SECOND;
    }
    trace.requests.splice(0..0, first_plays);
    trace
}

/// Seconds per look-up among `titles` keys. A B-tree takes logarithmic steps, so its growth shows
/// what this machine's caches add to the logarithm's.
fn tree_seconds(titles: usize) -> f64 {
    let tree: BTreeMap<usize, [u64; 4]> = (0..titles).map(|key| (key, [0; 4])).collect();
    let mut random = fastrand::Rng::with_seed(1);
    let round = |_| {
        let began = cpu_seconds();
        for _ in 0..MEASURED_PLAYS {
            black_box(tree.get(&random.usize(..titles)).copied());
        }
        (cpu_seconds() - began) / MEASURED_PLAYS as f64
    };
    (0..ROUNDS).map(round).fold(f64::INFINITY, f64::min)
}

fn compare_catalogues() {
    let [few, many] = CATALOGUES;
    let traces = CATALOGUES.map(catalogue_trace);
    let logarithm = (many as f64).ln() / (few as f64).ln();
    println!("\nA request at {few} and {many} titles; the logarithm grows {logarithm:.2} times");
    println!(
        "{:14}{:>20}{:>8}{:>28}",
        "policy", "nanoseconds", "growth", "metadata bytes per title"
    );
    let times = |small: f64, large: f64| {
        let growth = large / small;
        format!("{:10.0}{:10.0}{growth:8.2}", small * 1e9, large * 1e9)
    };
    for method in Kind::ALL.map(Method::Online) {
        let [small, large] = [0, 1].map(|size| measure(&traces[size], method, CATALOGUES[size]));
        println!(
            "{method:14}{}{:18.1}{:10.1}",
            times(small.seconds_per_request, large.seconds_per_request),
            small.metadata_bytes as f64 / few as f64,
            large.metadata_bytes as f64 / many as f64
        );
    }
    let tree = times(tree_seconds(few), tree_seconds(many));
    println!("{:14}{tree}", "(B-tree)");
}
