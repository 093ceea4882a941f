//! Why a protected route turns a request away, and how it says so.

use std::sync::Arc;

use http::header::WWW_AUTHENTICATE;
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use crate::proxy::ask::Ask;
use crate::proxy::body::Body;
use crate::proxy::error::error_response;

#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum Refusal {
    #[error("a protected path must have no \"..\" segment")]
    Climbing,
    #[error("the link's signature is missing or wrong")]
    BadLink,
    #[error("the link has expired")]
    Expired,
    /// With the service's `WWW-Authenticate` lines.
    #[error("the authorisation service asks for credentials")]
    Unauthenticated(Arc<[HeaderValue]>),
    #[error("the authorisation service refused the request")]
    Forbidden,
    #[error("the authorisation service gave no usable answer")]
    ServiceFailed,
    #[error("the authorisation service did not answer in time")]
    ServiceSilent,
    #[error("too many requests are waiting for the authorisation service")]
    ServiceBusy,
}

impl Refusal {
    pub fn status(&self) -> StatusCode {
        match self {
            Self::Climbing => StatusCode::BAD_REQUEST,
            Self::BadLink | Self::Forbidden => StatusCode::FORBIDDEN,
            Self::Expired => StatusCode::GONE,
            Self::Unauthenticated(_) => StatusCode::UNAUTHORIZED,
            Self::ServiceFailed => StatusCode::BAD_GATEWAY,
            Self::ServiceSilent => StatusCode::GATEWAY_TIMEOUT,
            Self::ServiceBusy => StatusCode::SERVICE_UNAVAILABLE,
        }
    }

    pub fn challenges(&self) -> &[HeaderValue] {
        match self {
            Self::Unauthenticated(challenges) => challenges,
            _ => &[],
        }
    }

    pub fn into_response(self, ask: &Ask) -> Response<Body> {
        ask.proxy().metrics.auth_refusals.inc();
        let mut headers = HeaderMap::new();
        for challenge in self.challenges() {
            headers.append(WWW_AUTHENTICATE, challenge.clone());
        }
        error_response(ask, self.status(), &self, headers)
    }
}
