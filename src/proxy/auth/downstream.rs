//! Keeps caches further on from sharing a protected response: they would check nobody.

use http::header::CACHE_CONTROL;
use http::{HeaderMap, HeaderValue};

/// Shared caches obey these ahead of `Cache-Control`, as they do the targeted fields of RFC 9213.
const OVERRULING: [&str; 3] = ["edge-control", "surrogate-control", "x-accel-expires"];
const BROWSER_FLAGS: [&str; 5] = [
    "immutable",
    "must-revalidate",
    "no-cache",
    "no-store",
    "no-transform",
];
const BROWSER_LIFETIMES: [&str; 3] = ["max-age", "stale-if-error", "stale-while-revalidate"];

/// Makes the response `private`, and keeps what it tells the client's own cache.
pub fn keep_private(headers: &mut HeaderMap) {
    let overruling = headers.keys().filter(|name| {
        OVERRULING.contains(&name.as_str()) || name.as_str().ends_with("-cache-control")
    });
    for name in overruling.cloned().collect::<Vec<_>>() {
        headers.remove(name);
    }
    let mut value = String::from("private");
    for line in headers.get_all(CACHE_CONTROL) {
        let line = String::from_utf8_lossy(line.as_bytes()).to_ascii_lowercase();
        for directive in line.split(',').map(str::trim) {
            let (name, argument) = directive.split_once('=').unwrap_or((directive, ""));
            let seconds = argument.trim_matches('"');
            if BROWSER_FLAGS.contains(&name) {
                value.extend([", ", name]);
            } else if BROWSER_LIFETIMES.contains(&name) {
                let is_number =
                    !seconds.is_empty() && seconds.bytes().all(|byte| byte.is_ascii_digit());
                value.extend([", ", name, "=", if is_number { seconds } else { "0" }]);
            }
        }
    }
    let value = HeaderValue::try_from(value).unwrap_or(HeaderValue::from_static("no-store"));
    headers.insert(CACHE_CONTROL, value);
}
