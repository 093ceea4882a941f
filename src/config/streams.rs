//! The `[streams]` table.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::units::{MIB, Size, Timeout};

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Streams {
    /// Fetch the next segment ahead of a viewer.
    pub prefetch: bool,
    /// How long a prefetched segment waits for its viewer.
    #[serde(with = "Timeout")]
    pub hold: Duration,
    /// Larger manifests pass unread, before or after decompression.
    #[serde(with = "Size::<0, { 64 * MIB }>")]
    pub max_manifest_size: u64,
}

impl Default for Streams {
    fn default() -> Self {
        Self {
            prefetch: true,
            hold: Duration::from_secs(30),
            max_manifest_size: 2 * MIB,
        }
    }
}
