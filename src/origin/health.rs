//! How requests to one host have fared.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use http::Uri;
use parking_lot::Mutex;
use serde::Serialize;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct HostHealth {
    pub url: String,
    /// The latest attempt got an answer, of whatever status, or there has been no attempt.
    pub healthy: bool,
    /// Attempts, including those that found no connection.
    pub requests: u64,
    /// Failed attempts, answers of 500 and above, and broken bodies.
    pub errors: u64,
    /// Quotes nothing of a request or a response but its status.
    pub last_error: Option<String>,
}

#[derive(Default)]
pub(super) struct Health {
    unreachable: AtomicBool,
    requests: AtomicU64,
    errors: AtomicU64,
    last_error: Mutex<Option<String>>,
}

impl Health {
    pub fn note_attempt(&self) {
        self.requests.fetch_add(1, Relaxed);
    }

    pub fn set_reached(&self, reached: bool) {
        self.unreachable.store(!reached, Relaxed);
    }

    pub fn note_error(&self, cause: String) {
        self.errors.fetch_add(1, Relaxed);
        *self.last_error.lock() = Some(cause);
    }

    pub fn report(&self, url: &Uri) -> HostHealth {
        HostHealth {
            url: url.to_string(),
            healthy: !self.unreachable.load(Relaxed),
            requests: self.requests.load(Relaxed),
            errors: self.errors.load(Relaxed),
            last_error: self.last_error.lock().clone(),
        }
    }
}
