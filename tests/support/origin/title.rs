//! What the origin holds at one path.

use std::fmt::Display;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use crate::support::{Content, Headers};

#[derive(Clone, Debug)]
#[must_use]
pub struct Title {
    pub content: Content,
    pub headers: Headers,
}

impl Title {
    /// Fresh for an hour, with bytes and validators that no other title or version has.
    pub fn new(content_type: &str, length: u64) -> Self {
        static NEXT_SEED: AtomicU64 = AtomicU64::new(1);
        let seed = NEXT_SEED.fetch_add(1, Ordering::Relaxed);
        let modified = UNIX_EPOCH + Duration::from_secs(1_600_000_000 + seed);
        let title = Self {
            content: Content { seed, length },
            headers: Headers::default(),
        };
        title
            .header("content-type", content_type)
            .header("cache-control", "max-age=3600")
            .header("accept-ranges", "bytes")
            .header("etag", format!("\"v{seed}\""))
            .header("last-modified", httpdate::fmt_http_date(modified))
    }

    pub fn video(length: u64) -> Self {
        Self::new("video/mp4", length)
    }

    pub fn header(mut self, name: &str, value: impl Display) -> Self {
        self.headers.set(name, value);
        self
    }

    pub fn without(mut self, name: &str) -> Self {
        self.headers.remove(name);
        self
    }
}
