//! The running proxy: its two listeners, from start to drain.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio::net::TcpListener;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::JoinError;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tracing::{info, warn};

use crate::config::Config;
use crate::proxy::Proxy;
use crate::{admin, server};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot listen on {address}: {cause}")]
    Listen {
        /// The setting that gave the address.
        key: &'static str,
        address: SocketAddr,
        cause: io::Error,
    },
    #[error("cannot start: {0}")]
    Cache(io::Error),
    #[error("cannot handle signals: {0}")]
    Signals(io::Error),
    #[error("the proxy's listener failed: {0}")]
    Failed(JoinError),
}

/// Both listeners close when this is dropped.
pub struct Daemon {
    proxy_address: SocketAddr,
    admin_address: SocketAddr,
    proxy: Arc<Proxy>,
    draining: CancellationToken,
    signals: Signals,
    server: AbortOnDropHandle<()>,
    _admin: AbortOnDropHandle<()>,
}

impl Daemon {
    /// Binds both listeners and serves on them in the background.
    pub async fn start(config: Config) -> Result<Self, Error> {
        // First, so that whoever sees an open port can already ask for a drain.
        let signals = Signals::new().map_err(Error::Signals)?;
        let (proxy_listener, proxy_address) = listen("listen", config.listen)?;
        let (admin_listener, admin_address) = listen("admin_listen", config.admin_listen)?;
        let proxy = Proxy::new(&config).map_err(Error::Cache)?;
        let draining = CancellationToken::new();
        let server = tokio::spawn(server::serve(
            proxy_listener,
            proxy.clone(),
            draining.clone(),
        ));
        let admin = tokio::spawn(admin::serve(
            admin_listener,
            proxy.clone(),
            draining.clone(),
        ));
        info!(
            version = env!("CARGO_PKG_VERSION"),
            proxy = %proxy_address,
            admin = %admin_address,
            origins = ?config.origins,
            memory_bytes = config.memory,
            "serving"
        );
        Ok(Self {
            proxy_address,
            admin_address,
            proxy,
            draining,
            signals,
            server: AbortOnDropHandle::new(server),
            _admin: AbortOnDropHandle::new(admin),
        })
    }

    pub fn proxy_address(&self) -> SocketAddr {
        self.proxy_address
    }

    pub fn admin_address(&self) -> SocketAddr {
        self.admin_address
    }

    /// Serves until SIGTERM or SIGINT, then waits for the responses under way: for at most
    /// `drain_timeout`, or until a second signal. The admin listener stays up meanwhile.
    pub async fn run_until_signal(mut self) -> Result<(), Error> {
        let drain_timeout = self.proxy.settings().config.drain_timeout;
        tokio::select! {
            signal = self.signals.next_stop() => info!(signal, timeout = ?drain_timeout, "draining"),
            ended = &mut self.server => return ended.map_err(Error::Failed),
        }
        self.draining.cancel();
        tokio::select! {
            ended = &mut self.server => ended.map_err(Error::Failed)?,
            signal = self.signals.next_stop() => warn!(signal, "second signal: cutting off the responses under way"),
            () = tokio::time::sleep(drain_timeout) => warn!("drain_timeout has passed: cutting off the responses under way"),
        }
        self.proxy.flush_log();
        info!("stopped");
        Ok(())
    }
}

fn listen(key: &'static str, address: SocketAddr) -> Result<(TcpListener, SocketAddr), Error> {
    let error = |cause| Error::Listen {
        key,
        address,
        cause,
    };
    let listener = server::bind(address).map_err(error)?;
    let bound = listener.local_addr().map_err(error)?;
    Ok((listener, bound))
}

struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hangup: Signal,
}

impl Signals {
    fn new() -> io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hangup: signal(SignalKind::hangup())?,
        })
    }

    /// The name of the next signal that asks for a stop.
    async fn next_stop(&mut self) -> &'static str {
        loop {
            tokio::select! {
                _ = self.terminate.recv() => return "SIGTERM",
                _ = self.interrupt.recv() => return "SIGINT",
                // Log rotation sends this out of habit; it must not cost the cache.
                _ = self.hangup.recv() => info!("ignoring SIGHUP: settings are read only at the start"),
            }
        }
    }
}
