//! The order in which hosts are asked for a file that the directory does not know.

use std::hash::{Hash, Hasher};

use hashring::HashRing;
use http::Uri;
use xxhash_rust::xxh3::xxh3_64;

use crate::config::canonical_url;

/// A host's share of the files is then even to about 6%.
const POINTS_PER_HOST: u32 = 256;
const PROBES_PER_HOST: usize = 4;

/// The same in every process, however the URL is spelt.
pub(super) fn host_id(url: &Uri) -> u64 {
    xxh3_64(canonical_url(url).as_bytes())
}

struct Point {
    host: usize,
    host_id: u64,
    number: u32,
}

/// Leaves out the index, so that the order of the list moves no file.
impl Hash for Point {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.host_id, self.number).hash(state);
    }
}

pub(super) struct Placement {
    ring: HashRing<Point>,
    hosts: usize,
}

impl Placement {
    pub fn new(urls: &[Uri]) -> Self {
        let mut ring = HashRing::new();
        if urls.len() > 1 {
            let ids = urls.iter().map(host_id).enumerate();
            let points = ids.flat_map(|(host, host_id)| {
                (0..POINTS_PER_HOST).map(move |number| Point {
                    host,
                    host_id,
                    number,
                })
            });
            ring.batch_add(points.collect());
        }
        Self {
            ring,
            hosts: urls.len(),
        }
    }

    /// Every host once. Later choices are further probes of the ring, so a lost host's files spread
    /// over all the others. The query is left out: a file stays on its host whoever's token it bears.
    pub fn order(&self, first: Option<usize>, target: &str) -> Vec<usize> {
        let path = target.split('?').next().unwrap_or_default();
        let file = xxh3_64(path.as_bytes());
        let probes = (0..(self.hosts * PROBES_PER_HOST) as u64)
            .filter_map(|probe| Some(self.ring.get(&(file, probe))?.host));
        let mut order = Vec::with_capacity(self.hosts);
        for host in first.into_iter().chain(probes).chain(0..self.hosts) {
            if !order.contains(&host) {
                order.push(host);
            }
            if order.len() == self.hosts {
                break;
            }
        }
        order
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn homes(names: &[&'static str]) -> Vec<&'static str> {
        let url = |name| format!("http://{name}.test").parse().unwrap();
        let placement = Placement::new(&names.iter().map(url).collect::<Vec<_>>());
        let home = |number| names[placement.order(None, &format!("/{number}.mp4"))[0]];
        (0..3000).map(home).collect()
    }

    #[test]
    fn files_spread_evenly_and_move_only_to_a_new_host() {
        let (before, after) = (homes(&["a", "b", "c"]), homes(&["d", "c", "b", "a"]));
        for name in ["a", "b", "c", "d"] {
            let share = after.iter().filter(|home| **home == name).count();
            assert!((600..900).contains(&share), "{name} has {share}");
        }
        let mut moves = before.iter().zip(&after);
        assert!(moves.all(|(old, new)| old == new || *new == "d"));
    }
}
