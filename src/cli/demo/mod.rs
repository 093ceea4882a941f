//! `headstart demo`: an origin, the proxy and a few viewers in one process.

mod catalogue;
mod generate;
mod origin;
mod page;
mod tally;
mod traffic;

use std::fmt::Display;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use bytesize::{ByteSize, MIB};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use super::daemon::Daemon;
use crate::config::{self, Config};
use catalogue::Catalogue;
use traffic::Traffic;

const PROXY_PORT: u16 = 8080;
const ADMIN_PORT: u16 = 9180;
const MIN_MEMORY: u64 = 4 * MIB;
const MAX_MEMORY: u64 = 128 * MIB;
/// Short, because a paused player in a browser would otherwise hold up Ctrl-C.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// Serve the files in this directory instead of generated media
    #[arg(long, value_name = "DIR")]
    media: Option<PathBuf>,
    /// The proxy's address [default: 127.0.0.1:8080, or a free port if that is taken]
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// The address for metrics and health [default: 127.0.0.1:9180, or a free port if that is taken]
    #[arg(long, value_name = "ADDR")]
    admin_listen: Option<SocketAddr>,
    /// Simulated viewers, from 0 to 32
    #[arg(long, value_name = "COUNT", default_value_t = 3, value_parser = clap::value_parser!(u8).range(..=32))]
    viewers: u8,
    /// Stop after this long, such as 30s or 5m [default: run until Ctrl-C]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let catalogue = Arc::new(match &arguments.media {
        Some(directory) => Catalogue::from_directory(directory)?,
        None => Catalogue::generated()?,
    });
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
        .await
        .context("cannot start the demo's origin")?;
    let origin_address = listener.local_addr()?;
    let _origin = AbortOnDropHandle::new(tokio::spawn(origin::serve(
        listener,
        Arc::clone(&catalogue),
    )));

    let config = configure(&arguments, origin_address, &catalogue)?;
    let memory = config.memory;
    let daemon = Daemon::start(config).await?;
    announce(&daemon, origin_address, &catalogue, memory);

    let traffic = Traffic::new(reachable(daemon.proxy_address()), catalogue);
    let viewers = AbortOnDropHandle::new(tokio::spawn(Arc::clone(&traffic).run(arguments.viewers)));
    tokio::select! {
        stopped = daemon.run_until_signal() => stopped?,
        () = tokio::time::sleep(arguments.duration.unwrap_or(Duration::MAX)) => {}
    }
    drop(viewers);
    traffic.print_summary();
    Ok(())
}

fn configure(
    arguments: &Arguments,
    origin: SocketAddr,
    catalogue: &Catalogue,
) -> anyhow::Result<Config> {
    let mut config = Config::for_origin(format!("http://{origin}").parse()?);
    config.listen = arguments
        .listen
        .unwrap_or_else(|| loopback_preferring(PROXY_PORT));
    config.admin_listen = arguments
        .admin_listen
        .unwrap_or_else(|| loopback_preferring(ADMIN_PORT));
    // Less than the catalogue, so that the policy has something to decide.
    config.memory = (catalogue.title_bytes() / 2 / MIB * MIB)
        .clamp(MIN_MEMORY, MAX_MEMORY)
        .min(config.memory);
    // Titles this short would be read ahead whole, and no prefix would show.
    config.store.read_ahead = 2 * config::Store::default().chunk_size;
    config.drain_timeout = DRAIN_TIMEOUT;
    Ok(config)
}

/// `port` on loopback if it is free, else any port there.
fn loopback_preferring(port: u16) -> SocketAddr {
    let is_free = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok();
    (Ipv4Addr::LOCALHOST, if is_free { port } else { 0 }).into()
}

/// Where a client on this host reaches a listener.
fn reachable(mut address: SocketAddr) -> SocketAddr {
    match address.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    address
}

fn announce(daemon: &Daemon, origin: SocketAddr, catalogue: &Catalogue, memory: u64) {
    let (proxy, admin) = (daemon.proxy_address(), daemon.admin_address());
    print_line(format_args!(
        "proxy: http://{proxy}\nadmin: http://{admin}\norigin: http://{origin}\n"
    ));
    let (titles, bytes) = (
        catalogue.titles().count(),
        ByteSize(catalogue.title_bytes()),
    );
    print_line(format_args!(
        "Titles: {titles} ({bytes}). Cache memory: {}.",
        ByteSize(memory)
    ));
    print_line(format_args!(
        "Play them at http://{}/ and read the counters at http://{}/metrics. Ctrl-C stops.",
        reachable(proxy),
        reachable(admin)
    ));
}

fn print_line(line: impl Display) {
    if let Err(error) = super::print(&format!("{line}\n")) {
        tracing::warn!(%error, "cannot write to standard output");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_taken_port_gives_way_to_any_free_one() {
        let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let chosen = loopback_preferring(taken.local_addr().unwrap().port());
        assert_eq!(chosen, "127.0.0.1:0".parse().unwrap());
    }
}
