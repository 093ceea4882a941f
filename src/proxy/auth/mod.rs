//! Protected routes.

use std::io;
use std::sync::Arc;

use http::Response;

use super::ask::Ask;
use super::body::Body;
use crate::config::{self, Config};
use crate::memory::Budget;
use crate::metrics::Metrics;

pub(super) struct Guard;

pub(super) enum Verdict {
    Allowed,
    Refused(Box<Response<Body>>),
    /// Only [`Guard::inquire`] can tell.
    Unknown,
}

impl Guard {
    pub fn new(
        _: &config::Auth,
        _: &Config,
        _: &Arc<Budget>,
        _: &Arc<Metrics>,
    ) -> io::Result<Option<Self>> {
        Ok(None)
    }

    pub fn check(&self, _: &Ask) -> Verdict {
        Verdict::Unknown
    }

    /// The refusal, if there is one.
    pub async fn inquire(&self, _: &Arc<Ask>) -> Option<Response<Body>> {
        None
    }
}
