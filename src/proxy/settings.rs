//! The settings in force. A request keeps those that it began with, so a reload breaks no stream.

use std::io;
use std::sync::Arc;

use super::route::Route;
use crate::config::{self, Config};
use crate::memory::Budget;
use crate::metrics::Metrics;
use crate::origin::Origin;

pub struct Settings {
    pub config: Config,
    /// The configured routes, then the one for everything else if there are top-level origins.
    pub(super) routes: Vec<Route>,
}

impl Settings {
    /// Routes with the same origins share their connections, also with `previous` settings.
    pub(super) fn new(
        config: &Config,
        previous: Option<&Self>,
        budget: &Arc<Budget>,
        metrics: &Arc<Metrics>,
    ) -> io::Result<Self> {
        let rest = (!config.origins.is_empty()).then(config::Route::default);
        let inherited = previous.filter(|previous| Origin::outlives(&previous.config, config));
        let inherited = inherited.map_or(&[][..], |previous| &previous.routes);
        let mut routes: Vec<Route> = Vec::new();
        for rules in config.routes.iter().cloned().chain(rest) {
            let urls = if rules.origins.is_empty() {
                &config.origins
            } else {
                &rules.origins
            };
            let origin = match routes
                .iter()
                .chain(inherited)
                .find(|route| route.origin.urls() == urls)
            {
                Some(route) => route.origin.clone(),
                None => Arc::new(Origin::new(urls, config, budget.clone(), metrics.clone())?),
            };
            routes.push(Route::new(rules, origin, config, budget, metrics)?);
        }
        super::route::erect_fences(&mut routes, config);
        Ok(Self {
            config: config.clone(),
            routes,
        })
    }

    /// Whether what the route named `name` stored under `earlier` settings is still what it would
    /// fetch: it has one of the same origins, and asks and judges in the same way.
    pub fn vouches_for(config: &Config, earlier: &Config, name: &str) -> bool {
        let both = Provenance::of(config, name).zip(Provenance::of(earlier, name));
        both.is_some_and(|(now, earlier)| now.vouches_for(&earlier))
    }
}

/// Where a route's titles come from and by what rules, in a form that can be saved: the rules,
/// which may hold secrets, appear only as a digest.
pub struct Provenance {
    pub origins: Vec<String>,
    pub rules_digest: [u8; 32],
}

impl Provenance {
    /// `None` if `config` has no route of this name.
    pub fn of(config: &Config, name: &str) -> Option<Self> {
        let rest = name.is_empty().then(config::Route::default);
        let named = config.routes.iter().find(|route| route.name() == name);
        let route = named.or(rest.as_ref())?;
        let origins = if route.origins.is_empty() {
            &config.origins
        } else {
            &route.origins
        };
        let digest = ring::digest::digest(&ring::digest::SHA256, route.storing_rules().as_bytes());
        Some(Self {
            origins: origins.iter().map(ToString::to_string).collect(),
            rules_digest: digest.as_ref().try_into().ok()?,
        })
    }

    pub fn vouches_for(&self, earlier: &Self) -> bool {
        self.rules_digest == earlier.rules_digest
            && self.origins.iter().any(|url| earlier.origins.contains(url))
    }
}
