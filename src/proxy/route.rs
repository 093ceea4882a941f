//! A route: the rules and the origin for some hosts and paths.

use std::io;
use std::sync::Arc;

use super::auth::Guard;
use crate::config::{self, Config};
use crate::memory::Budget;
use crate::metrics::Metrics;
use crate::origin::Origin;

pub(super) struct Route {
    pub rules: config::Route,
    pub origin: Arc<Origin>,
    pub guard: Option<Guard>,
}

impl Route {
    pub fn new(
        rules: config::Route,
        origin: Arc<Origin>,
        config: &Config,
        budget: &Arc<Budget>,
        metrics: &Arc<Metrics>,
    ) -> io::Result<Self> {
        let guard = Guard::new(&rules.auth, config, budget, metrics)?;
        Ok(Self {
            rules,
            origin,
            guard,
        })
    }
}
