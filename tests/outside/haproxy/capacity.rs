//! Three nodes' memories add up.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use headstart::simulate::trace::Trace;
use headstart::simulate::workload::{Preset, Workload};

use super::cluster::Cluster;
use crate::support::*;

const NODE_MEMORY: u64 = 64 * MIB;
const CLIENTS: usize = 32;

struct Site {
    origin: Origin,
    trace: Trace,
    titles: Vec<Content>,
}

impl Site {
    fn new() -> Self {
        let mut workload = Workload::preset(Preset::Shorts, 5);
        (workload.plays, workload.titles, workload.small_objects) = (4000, 800, None);
        workload.sizes.median_bytes = MIB;
        let (origin, trace) = (Origin::start(), workload.generate());
        let put = |(number, &length)| origin.put(&format!("/{number}.mp4"), Title::video(length));
        let titles = trace.lengths.iter().enumerate().map(put).collect();
        Self {
            origin,
            trace,
            titles,
        }
    }

    /// Plays the trace at `address`, and gives the byte hit ratio by the nodes' counters.
    fn byte_hit_ratio(&self, address: SocketAddr, nodes: &[Daemon]) -> f64 {
        let next = AtomicUsize::new(0);
        let client = || {
            loop {
                let viewer = next.fetch_add(1, Ordering::Relaxed);
                let Some(play) = self.trace.requests.get(viewer) else {
                    break;
                };
                Request::new(address, "GET", &format!("/{}.mp4", play.title))
                    .header("user-agent", viewer)
                    .range(play.span())
                    .open()
                    .expect_part(self.titles[play.title as usize], play.span());
            }
        };
        thread::scope(|scope| (0..CLIENTS).for_each(|_| drop(scope.spawn(client))));
        let sum = |series| nodes.iter().map(|node| node.metric(series)).sum::<u64>() as f64;
        sum("delivered_bytes_total{source=cache}") / sum("delivered_bytes_total")
    }

    fn on_one_node(&self, memory_bytes: u64) -> f64 {
        let node = Daemon::with(self.origin.address, memory_bytes, &[]);
        self.byte_hit_ratio(node.address, &[node])
    }
}

#[test]
fn three_nodes_hit_as_much_as_one_with_all_their_memory() {
    let site = Site::new();
    let cluster = Cluster::start(site.origin.address, NODE_MEMORY, &[]);
    let three = site.byte_hit_ratio(cluster.address, &cluster.nodes);
    let (large, small) = (
        site.on_one_node(3 * NODE_MEMORY),
        site.on_one_node(NODE_MEMORY),
    );
    println!("three nodes {three:.4}, one large node {large:.4}, one small node {small:.4}");
    assert!(large - small > 0.06, "memory makes no difference here");
    assert!((large - three).abs() <= 0.03);
}

#[test]
#[ignore = "a measurement, for docs/scaling.md"]
fn a_tighter_load_bound_costs_hits() {
    let site = Site::new();
    let with_bound = |bound| {
        let variables = [("BALANCER_LOAD_BOUND", bound)];
        let cluster = Cluster::start(site.origin.address, NODE_MEMORY, &variables);
        let ratio = site.byte_hit_ratio(cluster.address, &cluster.nodes);
        println!("bound {bound}: {ratio:.4}");
        ratio
    };
    let [none, .., tightest] = ["0", "250", "200", "150", "125"].map(with_bound);
    assert!(tightest < none);
}
