//! Settings: their shape and defaults.

use std::net::SocketAddr;
use std::time::Duration;

use http::{HeaderName, Uri};

/// Every setting of the daemon, validated.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    /// Default 0.0.0.0:8080.
    pub listen: SocketAddr,
    /// Default 127.0.0.1:9180.
    pub admin_listen: SocketAddr,
    /// Scheme, authority and an optional base path. Never empty.
    pub origins: Vec<Uri>,
    /// Default: half of the smaller of physical memory and the cgroup limit.
    pub memory: u64,
    /// How long a stop waits for responses under way. Default 30s.
    pub drain_timeout: Duration,
    pub store: Store,
    pub media: Media,
    pub general: General,
    pub cache: Cache,
    pub origin: Origin,
    pub limits: Limits,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Store {
    /// A power of two from 64KiB to 16MiB. Default 256KiB.
    pub chunk_size: u64,
    /// How far a fill runs ahead of its fastest reader. Default 2MiB.
    pub read_ahead: u64,
    /// Send hits with sendfile where that is safe. Default true.
    pub zero_copy: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Media {
    /// Content types that are media; `video/*` matches a whole family.
    pub types: Vec<String>,
    /// File endings that are media whatever type the origin states, without the dot.
    pub extensions: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct General {
    /// The part of memory that small objects can always claim, 0 to 1. Default "10%".
    pub share: f64,
    /// Anything larger goes to the media region. Default 1MiB.
    pub max_object_size: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Cache {
    /// The least heuristic lifetime of media that has a validator but no cache headers. Default 1m.
    pub default_ttl: Duration,
    /// The longest heuristic lifetime. Default 1 day.
    pub max_heuristic_ttl: Duration,
    /// Request headers that carry credentials, beside Authorization and Cookie.
    pub token_headers: Vec<HeaderName>,
    /// Default 16.
    pub max_variants: usize,
    /// The largest response kept when it can only be kept whole. Default 256MiB.
    pub max_whole_size: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Origin {
    /// Default 5s.
    pub connect_timeout: Duration,
    /// Default 15s.
    pub first_byte_timeout: Duration,
    /// The longest silence in the middle of a body. Default 30s.
    pub stall_timeout: Duration,
    /// How long an unused connection is kept. Default 30s.
    pub idle_timeout: Duration,
    /// How long a fill whose readers are all paused keeps its connection. Default 5s.
    pub pause_timeout: Duration,
    /// Further attempts at a safe request. Default 2.
    pub retries: u32,
    /// Default 2048.
    pub max_connections: usize,
    /// Requests that may wait for a connection. Default 8192.
    pub max_queue: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Limits {
    /// Default 65536.
    pub max_connections: usize,
    /// Default 64KiB, at least 8KiB.
    pub max_header_size: u64,
    /// Default 16KiB.
    pub max_url_length: u64,
    /// Past this many ranges the header is ignored. Default 16.
    pub max_ranges: usize,
    /// The wait for a request's head, on a new or an idle connection. Default 60s.
    pub header_timeout: Duration,
    /// How long a client may take or send no byte of a body. Default 30m.
    pub stall_timeout: Duration,
}
