//! A client's request, without its body.

use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use arc_swap::Guard;
use http::header::{HOST, RANGE, USER_AGENT, VIA};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, Uri, Version};
use hyper::body::Incoming;
use percent_encoding::percent_decode_str;

use super::route::Route;
use super::{Client, Proxy, ProxyError, Settings};
use crate::config::Config;
use crate::http::{self as rules, Bypass, ContentRange, Credentials, Demands, Hop, RangeSpec};
use crate::origin::{Download, OriginError, Outgoing};

pub(super) struct Ask {
    pub client: Arc<Client>,
    settings: Guard<Arc<Settings>>,
    route: usize,
    pub method: Method,
    pub uri: Uri,
    pub version: Version,
    pub headers: HeaderMap,
    pub demands: Demands,
    pub key: String,
    pub arrived_at: SystemTime,
}

impl Ask {
    pub fn new(client: Arc<Client>, parts: Parts) -> Self {
        let Parts {
            method,
            uri,
            version,
            headers,
            ..
        } = parts;
        let settings = client.proxy.settings();
        let config = &settings.config;
        let mut demands = Demands::read(&headers, &config.cache, config.limits.max_ranges);
        // RFC 9110 section 14.2: GET is the only method with ranges.
        demands.ranges.take_if(|_| method != Method::GET);
        let key = key_of(&uri);
        Self {
            client,
            settings,
            route: 0,
            method,
            uri,
            version,
            headers,
            demands,
            key,
            arrived_at: SystemTime::now(),
        }
    }

    pub fn proxy(&self) -> &Proxy {
        &self.client.proxy
    }

    pub fn config(&self) -> &Config {
        &self.settings.config
    }

    pub fn route(&self) -> &Route {
        &self.settings.routes[self.route]
    }

    pub fn target(&self) -> &str {
        self.uri
            .path_and_query()
            .map_or("/", |target| target.as_str())
    }

    /// The authority that the client named.
    pub fn host(&self) -> Option<&str> {
        let header = || self.headers.get(HOST)?.to_str().ok();
        self.uri
            .authority()
            .map(|authority| authority.as_str())
            .or_else(header)
    }

    /// Refuses what must not reach the cache or the origin.
    pub fn check(&self) -> Result<(), ProxyError> {
        let proxy = self.proxy();
        let limit = self.config().limits.max_url_length;
        if self.target().len() as u64 > limit {
            Err(ProxyError::LongUrl(limit))
        } else if !self.has_one_host() {
            Err(ProxyError::Host)
        } else if self.method == Method::CONNECT {
            Err(ProxyError::Connect)
        } else if self.demands.has_via && rules::has_looped(&self.headers, &proxy.pseudonym) {
            Err(ProxyError::Loop)
        } else if !self.route().origin.base_path().is_empty() && climbs(self.uri.path()) {
            Err(ProxyError::Climbing)
        } else {
            Ok(())
        }
    }

    /// RFC 9112 section 3.2.
    fn has_one_host(&self) -> bool {
        match self.headers.get_all(HOST).iter().count() {
            0 => self.version != Version::HTTP_11,
            count => count == 1,
        }
    }

    /// Why this request goes straight to the origin, if it does.
    pub fn bypass(&self, has_body: bool) -> Option<Bypass> {
        if self.method != Method::GET && self.method != Method::HEAD {
            Some(Bypass::Method)
        } else if has_body {
            Some(Bypass::RequestBody)
        } else if self.demands.origin_precondition {
            Some(Bypass::Precondition)
        } else {
            None
        }
    }

    /// Tells one viewer's further requests from other viewers' plays.
    pub fn viewer(&self) -> u64 {
        let agent = self
            .headers
            .get(USER_AGENT)
            .map_or(&[][..], |agent| agent.as_bytes());
        let address = match self.client.address {
            IpAddr::V4(address) => u64::from(address.to_bits()),
            IpAddr::V6(address) => (address.to_bits() >> 64) as u64 ^ address.to_bits() as u64,
        };
        xxhash_rust::xxh3::xxh3_64_with_seed(agent, address)
    }

    /// Requests of one kind are likely to get the same verdict on caching.
    pub fn kind(&self) -> u64 {
        let has_credentials = self.demands.credentials != Credentials::None;
        self.proxy().store.hash(self.key.as_bytes()) ^ u64::from(has_credentials)
    }

    /// The client's headers as the origin is to see them.
    pub fn forwarded_headers(&self) -> HeaderMap {
        let hop = Hop {
            client: self.client.address,
            version: self.version,
            pseudonym: &self.proxy().pseudonym,
        };
        rules::forwarded_request(&self.headers, &hop)
    }

    /// The forwarded headers, asking for `span` of the current version.
    pub fn headers_for(&self, span: &Range<u64>) -> HeaderMap {
        let mut headers = self.forwarded_headers();
        rules::remove_ranges_and_conditions(&mut headers);
        headers.insert(
            RANGE,
            RangeSpec::Span(span.start, span.end.saturating_sub(1)).to_header(),
        );
        headers
    }

    /// Sends this request's method and target to the origin.
    pub async fn send(
        &self,
        headers: HeaderMap,
        body: Option<Incoming>,
    ) -> Result<Response<Download>, OriginError> {
        let asks_range = self.method == Method::GET && headers.contains_key(RANGE);
        let outgoing = Outgoing {
            method: self.method.clone(),
            target: self.target(),
            headers,
            body,
        };
        let sent = self.route().origin.send(outgoing).await;
        let mut response = sent.inspect_err(|error| {
            tracing::warn!(path = ?self.uri.path(), %error, "a request to the origin failed");
        })?;
        rules::remove_hop_by_hop(response.headers_mut());
        let via = if response.version() == Version::HTTP_10 {
            "1.0 headstart"
        } else {
            "1.1 headstart"
        };
        response
            .headers_mut()
            .append(VIA, HeaderValue::from_static(via));
        if asks_range && is_mislabelled_part(&response) {
            *response.status_mut() = StatusCode::PARTIAL_CONTENT;
        }
        Ok(response)
    }
}

/// Some origins serve a range and leave the status at 200. Taken at its word, the part would be
/// kept as the whole title.
fn is_mislabelled_part(response: &Response<Download>) -> bool {
    response.status() == StatusCode::OK
        && ContentRange::parse(response.headers())
            .is_some_and(|range| range.length.is_none_or(|length| range.span != (0..length)))
}

pub(super) fn key_of(uri: &Uri) -> String {
    let mut key = String::with_capacity(
        uri.path_and_query()
            .map_or(1, |target| target.as_str().len()),
    );
    rules::append_key(&mut key, uri);
    key
}

/// Whether an origin could read any segment of `path` as `..`.
fn climbs(path: &str) -> bool {
    let decoded: Vec<u8> = percent_decode_str(path).collect();
    decoded
        .split(|byte| b"/\\;".contains(byte))
        .any(|segment| segment == b"..")
}
