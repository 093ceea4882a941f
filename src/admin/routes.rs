//! What each admin path answers.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use tokio_util::sync::CancellationToken;

use crate::metrics;
use crate::proxy::Proxy;

type Answer = Response<Full<Bytes>>;

pub(super) struct Routes {
    pub proxy: Arc<Proxy>,
    pub draining: CancellationToken,
}

impl Routes {
    /// A HEAD gets the answer to a GET; hyper leaves the body out.
    pub fn respond(&self, request: &Request<Incoming>) -> Answer {
        let route: fn(&Self) -> Answer = match request.uri().path() {
            "/metrics" => Self::metrics,
            "/healthz" => |_| plain(StatusCode::OK, "ok\n"),
            "/readyz" => Self::readiness,
            _ => {
                return plain(
                    StatusCode::NOT_FOUND,
                    "not found; try /metrics, /healthz or /readyz\n",
                );
            }
        };
        match *request.method() {
            Method::GET | Method::HEAD => route(self),
            _ => method_not_allowed("GET, HEAD"),
        }
    }

    fn metrics(&self) -> Answer {
        answer(
            StatusCode::OK,
            metrics::CONTENT_TYPE,
            self.proxy.metrics().encode().into(),
        )
    }

    fn readiness(&self) -> Answer {
        if self.draining.is_cancelled() {
            plain(StatusCode::SERVICE_UNAVAILABLE, "draining\n")
        } else {
            plain(StatusCode::OK, "ready\n")
        }
    }
}

fn method_not_allowed(allowed: &'static str) -> Answer {
    let mut response = plain(StatusCode::METHOD_NOT_ALLOWED, "method not allowed\n");
    response
        .headers_mut()
        .insert(ALLOW, HeaderValue::from_static(allowed));
    response
}

fn plain(status: StatusCode, text: &'static str) -> Answer {
    answer(status, "text/plain; charset=utf-8", text.into())
}

fn answer(status: StatusCode, content_type: &'static str, body: Bytes) -> Answer {
    let mut response = Response::new(Full::new(body));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}
