//! Cross-origin access, granted by the proxy in the origin's place (the Fetch standard's CORS).

use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE,
    ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, VARY,
};
use http::{HeaderMap, HeaderValue, Method};

use super::fields::{lists, single};
use crate::config::Cors;

/// What a player needs for seeking, beyond the fields that a page may always read.
const EXPOSED: &str = "accept-ranges, age, cache-status, content-length, content-range, date, etag";
/// Chromium remembers a preflight for no longer.
const PREFLIGHT_SECONDS: u32 = 7200;

pub fn is_preflight(method: &Method, request: &HeaderMap) -> bool {
    method == Method::OPTIONS
        && request.contains_key(ORIGIN)
        && request.contains_key(ACCESS_CONTROL_REQUEST_METHOD)
}

/// Replaces the response's CORS fields with those that `cors` gives this request.
pub fn grant(cors: &Cors, method: &Method, request: &HeaderMap, response: &mut HeaderMap) {
    let theirs = response
        .keys()
        .filter(|name| name.as_str().starts_with("access-control-"));
    for name in theirs.cloned().collect::<Vec<_>>() {
        response.remove(name);
    }
    let allowed = if cors.allows_all() {
        Some(HeaderValue::from_static("*"))
    } else {
        if !lists(response, VARY, "origin") {
            response.append(VARY, HeaderValue::from_static("origin"));
        }
        let is_listed = |page: &&HeaderValue| cors.origins.iter().any(|origin| origin == *page);
        single(request, ORIGIN).filter(is_listed).cloned()
    };
    let Some(allowed) = allowed else { return };
    response.insert(ACCESS_CONTROL_ALLOW_ORIGIN, allowed);
    if cors.credentials {
        response.insert(
            ACCESS_CONTROL_ALLOW_CREDENTIALS,
            HeaderValue::from_static("true"),
        );
    }
    if is_preflight(method, request) {
        response.insert(
            ACCESS_CONTROL_ALLOW_METHODS,
            HeaderValue::from_static("GET, HEAD"),
        );
        response.insert(ACCESS_CONTROL_MAX_AGE, PREFLIGHT_SECONDS.into());
        for names in request.get_all(ACCESS_CONTROL_REQUEST_HEADERS) {
            response.append(ACCESS_CONTROL_ALLOW_HEADERS, names.clone());
        }
    } else {
        response.insert(
            ACCESS_CONTROL_EXPOSE_HEADERS,
            HeaderValue::from_static(EXPOSED),
        );
        for name in &cors.expose_headers {
            response.append(ACCESS_CONTROL_EXPOSE_HEADERS, name.clone().into());
        }
    }
}
