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
        Ok(Self {
            config: config.clone(),
            routes,
        })
    }

    /// Whether what the route named `name` stored under `earlier` settings is still what it would
    /// fetch: it has one of the same origins, and asks and judges in the same way.
    pub fn vouches_for(config: &Config, earlier: &Config, name: &str) -> bool {
        let find = |config: &Config| {
            let named = config
                .routes
                .iter()
                .find(|route| route.name() == name)
                .cloned();
            let mut route = named.or_else(|| name.is_empty().then(config::Route::default))?;
            let own = std::mem::take(&mut route.origins);
            Some((
                if own.is_empty() {
                    config.origins.clone()
                } else {
                    own
                },
                route,
            ))
        };
        find(config).zip(find(earlier)).is_some_and(
            |((urls, route), (earlier_urls, earlier_route))| {
                urls.iter().any(|url| earlier_urls.contains(url))
                    && route.stores_like(&earlier_route)
            },
        )
    }
}
