//! Ready-made workloads, each a kind of service.

use std::fmt;
use std::str::FromStr;

use super::{DAY_SECONDS, Releases, Repeats, Sizes, SmallObjects, Taste, Viewing, Workload};

const MEGABYTE: u64 = 1_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Preset {
    /// Short videos of lasting popularity, mostly left early.
    Shorts,
    /// Songs, mostly heard to the end, with many repeats and a long tail of one-offs.
    Music,
    /// Long titles with new releases, seeks and trailing indexes.
    Films,
    /// Streams whose every segment is an object, with new releases and seeks.
    Segments,
    /// Short videos whose ranks are shuffled halfway through.
    Shift,
    /// Short videos among many more requests for small objects.
    Mixed,
}

impl Preset {
    pub const ALL: [Preset; 6] = [
        Preset::Shorts,
        Preset::Music,
        Preset::Films,
        Preset::Segments,
        Preset::Shift,
        Preset::Mixed,
    ];

    pub fn as_str(self) -> &'static str {
        match self {
            Preset::Shorts => "shorts",
            Preset::Music => "music",
            Preset::Films => "films",
            Preset::Segments => "segments",
            Preset::Shift => "shift",
            Preset::Mixed => "mixed",
        }
    }
}

impl fmt::Display for Preset {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.as_str())
    }
}

/// A name that is no preset's.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown workload {0:?}; the workloads are {names}", names = Preset::ALL.map(Preset::as_str).join(", "))]
pub struct UnknownPreset(String);

impl FromStr for Preset {
    type Err = UnknownPreset;

    fn from_str(name: &str) -> Result<Self, UnknownPreset> {
        Preset::ALL
            .into_iter()
            .find(|preset| preset.as_str().eq_ignore_ascii_case(name))
            .ok_or_else(|| UnknownPreset(name.to_owned()))
    }
}

impl Workload {
    pub fn preset(preset: Preset, seed: u64) -> Self {
        let workload = match preset {
            Preset::Shorts => shorts(),
            Preset::Music => music(),
            Preset::Films => films(),
            Preset::Segments => segments(),
            Preset::Shift => shift(),
            Preset::Mixed => mixed(),
        };
        Self { seed, ..workload }
    }
}

fn sizes(median_bytes: u64, spread: f64) -> Sizes {
    Sizes {
        median_bytes,
        spread,
    }
}

fn steady(zipf_exponent: f64) -> Taste {
    Taste {
        zipf_exponent,
        shift_at: None,
        repeats: None,
        one_off_share: 0.0,
        releases: None,
    }
}

fn without_seeks(finish_share: f64) -> Viewing {
    Viewing {
        finish_share,
        exit_exponent: 3.0,
        seek_share: 0.0,
        popular_seek_share: 0.0,
        trailing_index_share: 0.0,
    }
}

fn shorts() -> Workload {
    Workload {
        seed: 0,
        plays: 120_000,
        duration_seconds: 7.0 * DAY_SECONDS,
        titles: 5_000,
        sizes: sizes(10 * MEGABYTE, 0.7),
        bytes_per_second: 250_000.0,
        taste: steady(0.8),
        viewing: without_seeks(0.2),
        segment_bytes: None,
        small_objects: None,
    }
}

fn music() -> Workload {
    Workload {
        plays: 150_000,
        duration_seconds: 30.0 * DAY_SECONDS,
        titles: 20_000,
        sizes: sizes(4 * MEGABYTE, 0.35),
        bytes_per_second: 20_000.0,
        taste: Taste {
            repeats: Some(Repeats {
                share: 0.55,
                farthest_plays: 20_000,
            }),
            one_off_share: 0.35,
            ..steady(0.7)
        },
        viewing: without_seeks(0.75),
        ..shorts()
    }
}

fn films() -> Workload {
    Workload {
        plays: 12_000,
        duration_seconds: 28.0 * DAY_SECONDS,
        titles: 500,
        sizes: sizes(300 * MEGABYTE, 0.5),
        bytes_per_second: 125_000.0,
        taste: Taste {
            releases: Some(Releases {
                share: 0.45,
                count: 56,
                fade_seconds: 2.0 * DAY_SECONDS,
            }),
            ..steady(0.8)
        },
        viewing: Viewing {
            finish_share: 0.25,
            exit_exponent: 3.0,
            seek_share: 0.4,
            popular_seek_share: 0.5,
            trailing_index_share: 0.3,
        },
        ..shorts()
    }
}

fn segments() -> Workload {
    Workload {
        plays: 15_000,
        sizes: sizes(60 * MEGABYTE, 0.6),
        bytes_per_second: 250_000.0,
        segment_bytes: Some(MEGABYTE),
        ..films()
    }
}

fn shift() -> Workload {
    Workload {
        taste: Taste {
            shift_at: Some(0.5),
            ..steady(0.9)
        },
        ..shorts()
    }
}

fn mixed() -> Workload {
    Workload {
        plays: 50_000,
        titles: 2_000,
        small_objects: Some(SmallObjects {
            count: 20_000,
            per_play: 6,
            sizes: sizes(15_000, 1.0),
        }),
        ..shorts()
    }
}
