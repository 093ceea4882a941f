//! Requests to the origin, with timeouts and bounded retries.

mod download;
mod error;
mod metered;
mod pool;
mod upload;

use std::sync::Arc;
use std::time::Duration;

use http::header::{HOST, LOCATION, UPGRADE};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Uri};
use hyper::body::Incoming;

pub use self::download::Download;
pub use self::error::OriginError;
use self::pool::Pool;
use self::upload::Upload;
use crate::config::Config;
use crate::memory::Budget;
use crate::metrics::{Metrics, OriginFault};

pub struct Origin {
    url: Uri,
    pool: Arc<Pool>,
    client_stall_timeout: Duration,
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
    ) -> std::io::Result<Self> {
        let url = urls
            .first()
            .ok_or_else(|| std::io::Error::other("no origin is configured"))?;
        let pool = Pool::new(url, &config.origin, budget, metrics);
        Ok(Self {
            url: url.clone(),
            pool,
            client_stall_timeout: config.limits.stall_timeout,
        })
    }

    /// Whether an origin made for the `old` settings can go on under the `new`.
    pub fn outlives(old: &Config, new: &Config) -> bool {
        old.origin == new.origin && old.limits.stall_timeout == new.limits.stall_timeout
    }

    pub fn urls(&self) -> &[Uri] {
        std::slice::from_ref(&self.url)
    }

    pub fn authority(&self) -> &str {
        self.url
            .authority()
            .map_or("", |authority| authority.as_str())
    }

    /// What precedes every path; empty or without a closing slash.
    pub fn base_path(&self) -> &str {
        self.url.path().trim_end_matches('/')
    }

    pub async fn send(
        &self,
        mut outgoing: Outgoing<'_>,
    ) -> Result<Response<Download>, OriginError> {
        let metrics = &self.pool.metrics;
        let repeatable = outgoing.method.is_safe() && outgoing.body.is_none();
        let mut attempt = 0;
        loop {
            // A pooled connection may be dead, and after one failure its fellows are suspect too.
            let error = match self.attempt(&mut outgoing, attempt == 0, repeatable).await {
                Ok(response) => {
                    if response.status().is_server_error() {
                        metrics.origin_errors[OriginFault::Status].inc();
                    }
                    return Ok(response);
                }
                Err(error) => error,
            };
            count(metrics, &error);
            let unsent = matches!(error, OriginError::Connect(_));
            let may_repeat = unsent || (repeatable && matches!(error, OriginError::Reset(_)));
            if !may_repeat || attempt >= self.pool.settings.retries {
                return Err(error);
            }
            tokio::time::sleep(backoff(attempt)).await;
            attempt += 1;
        }
    }

    async fn attempt(
        &self,
        outgoing: &mut Outgoing<'_>,
        reuse: bool,
        repeatable: bool,
    ) -> Result<Response<Download>, OriginError> {
        let pool = &self.pool;
        let permit = pool.permit().await?;
        let mut sender = match pool.reuse(repeatable).await.filter(|_| reuse) {
            Some(sender) => sender,
            None => pool.connect().await?,
        };
        let uploads = outgoing.body.is_some();
        let (upload, progress) = Upload::new(outgoing.body.take());
        let request = self.request(outgoing, upload)?;
        pool.metrics.origin_requests.inc();
        let response = tokio::select! {
            biased;
            response = sender.send_request(request) => response?,
            error = progress.overdue(pool.settings.first_byte_timeout, self.client_stall_timeout) => {
                return Err(error);
            }
        };
        let (mut parts, body) = response.into_parts();
        self.localise_redirect(&mut parts.headers);
        // An origin that refuses an upload may leave it unread, and the connection stuck with it.
        let reusable = !uploads || parts.status.is_success();
        let switched = parts.status == StatusCode::SWITCHING_PROTOCOLS;
        if switched && !outgoing.headers.contains_key(UPGRADE) {
            return Err(OriginError::Switched);
        }
        let download = Download::new(body, &parts, permit, reusable.then_some(sender));
        Ok(Response::from_parts(parts, download))
    }

    fn request(&self, outgoing: &Outgoing, upload: Upload) -> Result<Request<Upload>, OriginError> {
        let base = if outgoing.target == "*" {
            ""
        } else {
            self.base_path()
        };
        let mut request = Request::new(upload);
        *request.method_mut() = outgoing.method.clone();
        *request.uri_mut() =
            Uri::try_from([base, outgoing.target].concat()).map_err(|_| OriginError::Target)?;
        *request.headers_mut() = outgoing.headers.clone();
        let host = HeaderValue::from_str(self.authority()).map_err(|_| OriginError::Target)?;
        request.headers_mut().entry(HOST).or_insert(host);
        Ok(request)
    }

    /// The origin builds redirects from its own `Host`, which clients may not be able to reach.
    fn localise_redirect(&self, headers: &mut HeaderMap) {
        let local = headers.get(LOCATION).and_then(|location| {
            let location = location.to_str().ok()?;
            let own = location
                .strip_prefix("http://")
                .and_then(|rest| rest.strip_prefix(self.authority()));
            let path = own.unwrap_or(location).strip_prefix(self.base_path())?;
            let is_path =
                path.starts_with('/') && !path.starts_with("//") && !path.starts_with("/\\");
            HeaderValue::from_str(path)
                .ok()
                .filter(|_| is_path && path != location)
        });
        if let Some(local) = local {
            headers.insert(LOCATION, local);
        }
    }
}

/// The pause before a repeat: none before the first, then from 100 ms doubling to 3.2 s.
pub fn backoff(attempt: u32) -> Duration {
    attempt.checked_sub(1).map_or(Duration::ZERO, |doublings| {
        Duration::from_millis(100 << doublings.min(5))
    })
}

fn count(metrics: &Metrics, error: &OriginError) {
    if let Some(fault) = error.fault() {
        metrics.origin_errors[fault].inc();
    }
}
