//! Replays traces against the policies that the daemon runs.

pub mod replay;
pub mod trace;
pub mod workload;
