//! Replays traces against the policies that the daemon runs.

pub mod input;
mod renditions;
pub mod replay;
pub(crate) mod report;
pub(crate) mod sweep;
pub mod trace;
pub mod workload;
