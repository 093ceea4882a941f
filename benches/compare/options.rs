//! The command line.

use clap::{Parser, ValueEnum};

use crate::servers::Kind;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Part {
    /// Warm caches under wrk
    Hits,
    /// Distinct URLs, each fetched from the origin
    Misses,
    /// Headstart's hits on one core and on two
    Cores,
}

/// Compares Headstart with other caching proxies. HEADSTART_BINARY names another build to measure.
#[derive(Parser)]
pub struct Options {
    /// What to measure
    #[arg(default_values = ["hits", "misses", "cores"])]
    pub parts: Vec<Part>,
    /// The servers to compare
    #[arg(long, value_delimiter = ',', default_values = ["headstart", "nginx", "nginx-slices", "varnish", "traffic-server"])]
    pub servers: Vec<Kind>,
    /// How often each server is measured, in turns
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..=100))]
    pub rounds: u32,
    /// The length of one round of hits
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..=600))]
    pub seconds: u32,
    /// Cargo passes this to every benchmark.
    #[arg(long = "bench", hide = true)]
    _bench: bool,
}
