//! Invariants of Headstart's parsers, for cargo-fuzz.
//!
//! The modules under test are compiled from their sources, under the names that they have in the
//! library. So they stay private there, and the build needs no runtime or server.

#[path = "../../src/config/mod.rs"]
pub mod config;
#[path = "../../src/http/mod.rs"]
pub mod http;
#[path = "../../src/policy/mod.rs"]
pub mod policy;
#[path = "../../src/simulate"]
pub mod simulate {
    pub mod input;
    pub mod renditions;
    pub mod trace;
}

mod exchanges;
mod names;
mod ranges;
mod settings;
mod traces;

use std::sync::LazyLock;

static DEFAULTS: LazyLock<config::Config> = LazyLock::new(config::Config::default);

/// The first byte chooses the parser.
pub fn check_http(input: &[u8]) {
    match input {
        [b'r', value @ ..] => ranges::check_range(value),
        [b'c', value @ ..] => ranges::check_content_range(value),
        [b'd', value @ ..] => exchanges::check_directives(value),
        [b'k', text @ ..] => names::check_key(text),
        [b's', path @ ..] => names::check_segment(path),
        [b'x', messages @ ..] => exchanges::check_exchange(messages),
        _ => {}
    }
}

/// The first byte chooses the parser.
pub fn check_config(input: &[u8]) {
    match input {
        [b't', bytes @ ..] => settings::check_text(bytes),
        [b'f', bytes @ ..] => settings::check_file(bytes),
        [b'v', key, value @ ..] => settings::check_value(*key, value),
        _ => {}
    }
}

pub use traces::check_trace;
