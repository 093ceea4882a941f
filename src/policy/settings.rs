//! The choice of a policy, its constants, and the region it is built for.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

/// A policy and the constants of every method; each policy reads those it uses.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings {
    pub kind: Kind,
    pub ppc: PpcSettings,
    pub lfrr: LfrrSettings,
}

/// Constants of popularity-based prefix caching.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PpcSettings {
    /// The span over which delivered bytes are summed. Default 10m.
    pub period: Duration,
    /// The weight of the latest period in a title's popularity, from 0 to 1. Default 0.2.
    pub alpha: f64,
}

impl Default for PpcSettings {
    fn default() -> Self {
        Self {
            period: Duration::from_secs(600),
            alpha: 0.2,
        }
    }
}

/// Constants of "least frequently requested recently".
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LfrrSettings {
    /// How many of a title's latest plays make its score; at least 1. Default 4.
    pub history: usize,
}

impl Default for LfrrSettings {
    fn default() -> Self {
        Self { history: 4 }
    }
}

/// The policies, by name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Kind {
    #[default]
    PpcLfrr,
    LruMin,
}

impl Kind {
    pub const ALL: [Kind; 2] = [Kind::PpcLfrr, Kind::LruMin];

    pub fn as_str(self) -> &'static str {
        match self {
            Kind::PpcLfrr => "ppc-lfrr",
            Kind::LruMin => "lru-min",
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.as_str())
    }
}

/// A name that is no policy's.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown policy {0:?}; the policies are {names}", names = Kind::ALL.map(Kind::as_str).join(", "))]
pub struct UnknownKind(String);

impl FromStr for Kind {
    type Err = UnknownKind;

    fn from_str(name: &str) -> Result<Self, UnknownKind> {
        Kind::ALL
            .into_iter()
            .find(|kind| kind.as_str().eq_ignore_ascii_case(name))
            .ok_or_else(|| UnknownKind(name.to_owned()))
    }
}

/// The region that a policy manages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub capacity: u64,
    pub chunk_bytes: u64,
    /// The ceiling for history of titles that are not held. The latest such title is always kept.
    pub history_bytes: u64,
    /// For policies that draw random numbers.
    pub seed: u64,
}
