//! The proxy's own refusals and failures, and the one place that turns them into responses.

use std::fmt::Display;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use super::ask::Ask;
use super::body::{Body, Content};
use super::route::Misroute;
use super::status::Status;
use crate::origin::OriginError;
use crate::store::FillError;

#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum ProxyError {
    #[error("the URL is longer than {0} bytes")]
    LongUrl(u64),
    #[error("the request must have exactly one Host header")]
    Host,
    #[error("CONNECT is not supported")]
    Connect,
    #[error("the request has already passed through this proxy")]
    Loop,
    #[error("the path has a \"..\" segment")]
    Climbing,
    #[error("the request says only-if-cached, and the response is not cached")]
    NotCached,
    #[error("responses under way have taken all of the proxy's memory")]
    OutOfMemory,
    #[error("the origin sent a range other than the one asked for")]
    WrongRange,
    #[error(transparent)]
    Origin(Arc<OriginError>),
    #[error(transparent)]
    Fill(#[from] FillError),
    #[error(transparent)]
    Misroute(#[from] Misroute),
}

impl From<OriginError> for ProxyError {
    fn from(error: OriginError) -> Self {
        Self::Origin(Arc::new(error))
    }
}

impl ProxyError {
    fn status(&self) -> StatusCode {
        use OriginError::{Busy, ConnectTimeout, Stall, Target, Timeout, Upload, UploadStall};
        match self {
            Self::LongUrl(_) => StatusCode::URI_TOO_LONG,
            Self::Connect => StatusCode::NOT_IMPLEMENTED,
            Self::Loop => StatusCode::LOOP_DETECTED,
            Self::Misroute(Misroute::Unmatched) => StatusCode::NOT_FOUND,
            Self::Host | Self::Climbing | Self::Misroute(_) => StatusCode::BAD_REQUEST,
            Self::NotCached | Self::Fill(FillError::Silent) => StatusCode::GATEWAY_TIMEOUT,
            Self::OutOfMemory | Self::Fill(FillError::Busy) => StatusCode::SERVICE_UNAVAILABLE,
            Self::WrongRange | Self::Fill(_) => StatusCode::BAD_GATEWAY,
            Self::Origin(error) => match **error {
                ConnectTimeout | Timeout | Stall => StatusCode::GATEWAY_TIMEOUT,
                Busy => StatusCode::SERVICE_UNAVAILABLE,
                UploadStall => StatusCode::REQUEST_TIMEOUT,
                Upload(_) | Target => StatusCode::BAD_REQUEST,
                _ => StatusCode::BAD_GATEWAY,
            },
        }
    }

    pub fn into_response(self, ask: &Ask) -> Response<Body> {
        error_response(ask, self.status(), &self, HeaderMap::new())
    }
}

/// An answer of the proxy's own that names its cause, with `headers` beside the usual ones.
pub(super) fn error_response(
    ask: &Ask,
    status: StatusCode,
    cause: &dyn Display,
    mut headers: HeaderMap,
) -> Response<Body> {
    headers.insert(
        CONTENT_TYPE,
        HeaderValue::from_static("text/plain; charset=utf-8"),
    );
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    if status == StatusCode::SERVICE_UNAVAILABLE {
        headers.insert(RETRY_AFTER, HeaderValue::from_static("1"));
    }
    let text = Bytes::from(format!("{status}: {cause}\n"));
    Body::respond(ask, Status::Error, status, headers, Content::Own(text))
}
