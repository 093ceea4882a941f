//! A streaming HTTP caching reverse proxy for audio and video.
//!
//! The product is the `headstart` binary; `docs/architecture.md` describes the modules.

pub mod cli;
pub mod config;
pub mod http;
pub mod metrics;
pub mod policy;
