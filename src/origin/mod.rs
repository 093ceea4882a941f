//! Requests to the origin, with timeouts and bounded retries.

mod download;
mod error;
mod health;
mod host;
mod metered;
mod pool;
mod tls;
mod upload;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, Method, Response, Uri};
use hyper::body::Incoming;

pub use self::download::Download;
pub use self::error::OriginError;
pub use self::health::HostHealth;
use self::host::Host;
pub use self::tls::private_roots;
use crate::config::Config;
use crate::memory::Budget;
use crate::metrics::Metrics;

pub struct Origin {
    host: Host,
    retries: u32,
}

/// A request as the origin is to see it, but for the base path. `Host` defaults to its own.
pub struct Outgoing<'a> {
    pub method: Method,
    pub target: &'a str,
    pub headers: HeaderMap,
    pub body: Option<Incoming>,
}

impl Origin {
    pub fn new(
        urls: &[Uri],
        config: &Config,
        budget: Arc<Budget>,
        metrics: Arc<Metrics>,
    ) -> io::Result<Self> {
        let url = urls
            .first()
            .ok_or_else(|| io::Error::other("no origin is configured"))?;
        Ok(Self {
            host: Host::new(url, config, budget, metrics)?,
            retries: config.origin.retries,
        })
    }

    /// Whether an origin made for the `old` settings can go on under the `new`. A CA file may have
    /// changed under the same name.
    pub fn outlives(old: &Config, new: &Config) -> bool {
        old.origin == new.origin
            && old.limits.stall_timeout == new.limits.stall_timeout
            && new.origin.ca_file.as_os_str().is_empty()
    }

    pub fn urls(&self) -> &[Uri] {
        std::slice::from_ref(self.host.url())
    }

    pub fn authority(&self) -> &str {
        self.host.authority()
    }

    /// What precedes every path; empty or without a closing slash.
    pub fn base_path(&self) -> &str {
        self.host.base_path()
    }

    pub fn health(&self) -> Vec<HostHealth> {
        vec![self.host.health()]
    }

    pub async fn send(
        &self,
        mut outgoing: Outgoing<'_>,
    ) -> Result<Response<Download>, OriginError> {
        let repeatable = outgoing.method.is_safe() && outgoing.body.is_none();
        let mut attempt = 0;
        loop {
            // A pooled connection may be dead, and after one failure its fellows are suspect too.
            let error = match self
                .host
                .attempt(&mut outgoing, attempt == 0, repeatable)
                .await
            {
                Ok(response) => return Ok(response),
                Err(error) => error,
            };
            let unsent = matches!(error, OriginError::Connect(_));
            let may_repeat = unsent || (repeatable && matches!(error, OriginError::Reset(_)));
            if !may_repeat || attempt >= self.retries {
                return Err(error);
            }
            tokio::time::sleep(backoff(attempt)).await;
            attempt += 1;
        }
    }
}

/// The pause before a repeat: none before the first, then from 100 ms doubling to 3.2 s.
pub fn backoff(attempt: u32) -> Duration {
    attempt.checked_sub(1).map_or(Duration::ZERO, |doublings| {
        Duration::from_millis(100 << doublings.min(5))
    })
}
