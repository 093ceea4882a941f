//! The daemon against programs that others wrote: nginx, ffmpeg and promtool.
//!
//! Run with `cargo test --test outside`. A missing program fails its tests.

// Public, because each test target uses only a part of the harness.
#[path = "../support/mod.rs"]
pub mod support;

mod nginx;
mod playback;
mod program;
mod prometheus;
