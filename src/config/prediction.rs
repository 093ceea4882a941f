//! The `[prediction]` table.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::units::{Count, KIB, MIB, Size, TIB, Time, YEAR};

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Prediction {
    /// From the end of one round to the start of the next; zero for none but that of a cold start.
    #[serde(with = "Time::<0, YEAR>")]
    pub period: Duration,
    /// How many of the best-ranked titles a round looks at; zero for no rounds at all.
    #[serde(with = "Count::<0, 50_000>")]
    pub titles: usize,
    #[serde(with = "Size::<{ 64 * KIB }, TIB>")]
    pub bytes_per_second: u64,
    #[serde(with = "Count::<1, 10_000>")]
    pub requests_per_second: u32,
    /// Query parameters that hold no secret. A target with any other is neither fetched nor saved.
    pub safe_query: Vec<String>,
}

impl Default for Prediction {
    fn default() -> Self {
        Self {
            period: Duration::from_hours(12),
            titles: 1000,
            bytes_per_second: 8 * MIB,
            requests_per_second: 10,
            safe_query: Vec::new(),
        }
    }
}
