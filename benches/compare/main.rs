//! Headstart beside nginx, Varnish and Traffic Server, on loopback:
//! `cargo bench --bench compare [-- PART...]`. `-- --help` lists the parts and options.
//!
//! It needs Linux, two cores and Debian's nginx, varnish, trafficserver and wrk.

mod options;
mod process;
mod report;
mod servers;
mod usage;

use clap::Parser;

use options::{Options, Part};

fn main() -> anyhow::Result<()> {
    let options = Options::parse();
    report::print_setting(&options)?;
    for part in &options.parts {
        match part {
            Part::Hits | Part::Misses | Part::Cores => anyhow::bail!("{part:?} is not built"),
        }
    }
    Ok(())
}
