//! Protected routes. Every request is checked before the cache is looked at, so those who pass
//! can share one copy.

mod downstream;
mod link;
mod query;
mod question;
mod refusal;
mod service;

use std::io;
use std::sync::Arc;

use http::Response;

pub(super) use self::downstream::keep_private;
use self::link::{LinkError, Verifier, Visit};
use self::refusal::Refusal;
use self::service::Service;
use super::ask::Ask;
use super::body::Body;
use crate::config::{self, Config};
use crate::memory::Budget;
use crate::metrics::Metrics;

/// Where a route has both checks, a request must pass both.
pub(super) struct Guard {
    /// The query parameters that carry the proof.
    parameters: Vec<String>,
    link: Option<Verifier>,
    service: Option<Arc<Service>>,
}

pub(super) enum Verdict {
    Allowed,
    Refused(Box<Response<Body>>),
    /// Only [`Guard::inquire`] can tell.
    Unknown,
}

impl Guard {
    pub fn new(
        rules: &config::Auth,
        config: &Config,
        budget: &Arc<Budget>,
        metrics: &Arc<Metrics>,
    ) -> io::Result<Option<Self>> {
        let link = rules.link.as_ref().map(Verifier::new).transpose()?;
        let service = |rules| Service::new(rules, config, budget, metrics);
        let service = rules.request.as_ref().map(service).transpose()?;
        Ok(rules.is_protected().then_some(Self {
            parameters: rules.parameters(),
            link,
            service,
        }))
    }

    /// `target` as the origin may see it. The proof is not in the key, so a response built from it
    /// would go to every client.
    pub fn without_proof(&self, target: &str) -> String {
        let Some((path, query)) = target.split_once('?') else {
            return target.to_owned();
        };
        let rest = query.split('&').filter(|it| !self.is_proof(it.as_bytes()));
        query::target(path, rest)
    }

    /// With a `;` a parameter stays in the key, and so is not one of these.
    pub fn is_proof(&self, parameter: &[u8]) -> bool {
        let name = parameter.split(|&byte| byte == b'=').next();
        let is_named = |own: &String| Some(own.as_bytes()) == name;
        !parameter.contains(&b';') && self.parameters.iter().any(is_named)
    }

    pub fn check(&self, ask: &Ask) -> Verdict {
        let answer = match (self.check_target(ask), &self.service) {
            (Ok(()), Some(service)) => service.remembered(ask),
            (answer, _) => Some(answer),
        };
        match answer {
            Some(Ok(())) => Verdict::Allowed,
            Some(Err(refusal)) => Verdict::Refused(Box::new(refusal.into_response(ask))),
            None => Verdict::Unknown,
        }
    }

    /// Whether the link alone lets `ask` pass. A service cannot be asked without credentials.
    pub fn opens_by_link(&self, ask: &Ask) -> bool {
        self.service.is_none() && self.check_target(ask).is_ok()
    }

    fn check_target(&self, ask: &Ask) -> Result<(), Refusal> {
        if query::may_climb(ask.uri.path()) {
            return Err(Refusal::Climbing);
        }
        let Some(link) = &self.link else {
            return Ok(());
        };
        let visit = Visit {
            uri: &ask.uri,
            host: ask.host(),
            address: ask.client_address(),
            arrived_at: ask.arrived_at,
        };
        link.verify(&visit).map_err(|error| match error {
            LinkError::Bad => Refusal::BadLink,
            LinkError::Expired => Refusal::Expired,
        })
    }

    /// Settles a [`Verdict::Unknown`]: the refusal, if there is one.
    pub async fn inquire(&self, ask: &Ask) -> Option<Response<Body>> {
        let refusal = self.service.as_ref()?.answer(ask).await.err()?;
        Some(refusal.into_response(ask))
    }
}
