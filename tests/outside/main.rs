//! The daemon against programs that others wrote: nginx, ffmpeg, Chromium, promtool and
//! http-cache-tests.
//!
//! Run with `cargo test --test outside`. A missing program fails its tests.

// Public, because each test target uses only a part of the harness.
#[path = "../support/mod.rs"]
pub mod support;

mod browser;
mod cache_suite;
mod nginx;
mod playback;
mod program;
mod prometheus;
mod video_element;
