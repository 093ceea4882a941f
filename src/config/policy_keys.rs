//! How a policy's settings are spelled in the file.
//!
//! `policy` and the tables of constants stand side by side under a region, but make up one field.
//! `#[serde(flatten)]` would lose their line numbers, so they are moved in the parsed document.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::units::{Count, DAY, Factor, Percent, SECOND, Size, TIB, Time, Weight};
use super::words::{PolicyName, Word};
use crate::policy::{
    AdaptiveSettings, Kind, LfrrSettings, Measure, PpcSettings, PrefixSettings, S3FifoSettings,
    Settings, Trigger, WearOutSettings,
};

/// The keys of [`Tuned`] and of [`Named`], with the table that each stands in.
const KEYS: [(&str, &[&str]); 2] = [
    (
        "media",
        &[
            "policy", "ppc", "lfrr", "prefix", "s3fifo", "adaptive", "wear_out",
        ],
    ),
    ("general", &["policy", "wear_out"]),
];

/// A policy's name and its constants.
#[derive(Deserialize, Serialize)]
#[serde(remote = "Settings", default = "Settings::default")]
pub struct Tuned {
    #[serde(rename = "policy", with = "PolicyName")]
    kind: Kind,
    #[serde(with = "Ppc")]
    ppc: PpcSettings,
    #[serde(with = "Lfrr")]
    lfrr: LfrrSettings,
    #[serde(with = "Prefix")]
    prefix: PrefixSettings,
    #[serde(with = "S3Fifo")]
    s3fifo: S3FifoSettings,
    #[serde(with = "Adaptive")]
    adaptive: AdaptiveSettings,
    #[serde(with = "WearOut")]
    wear_out: WearOutSettings,
}

#[derive(Deserialize, Serialize)]
#[serde(
    remote = "PpcSettings",
    default = "PpcSettings::default",
    deny_unknown_fields,
    expecting = "a table"
)]
struct Ppc {
    #[serde(with = "Time::<SECOND, { 30 * DAY }>")]
    period: Duration,
    #[serde(with = "Weight")]
    alpha: f64,
    #[serde(with = "MeasureName")]
    popularity: Measure,
}

#[derive(Deserialize, Serialize)]
#[serde(
    remote = "LfrrSettings",
    default = "LfrrSettings::default",
    deny_unknown_fields,
    expecting = "a table"
)]
struct Lfrr {
    #[serde(with = "Count::<1, 16>")]
    history: usize,
}

#[derive(Deserialize, Serialize)]
#[serde(
    remote = "PrefixSettings",
    default = "PrefixSettings::default",
    deny_unknown_fields,
    expecting = "a table"
)]
struct Prefix {
    #[serde(with = "Size::<1, TIB>")]
    length: u64,
}

#[derive(Deserialize, Serialize)]
#[serde(
    remote = "S3FifoSettings",
    default = "S3FifoSettings::default",
    deny_unknown_fields,
    expecting = "a table"
)]
struct S3Fifo {
    #[serde(with = "Percent")]
    small_share: f64,
    #[serde(with = "Count::<1, 3>")]
    promotion_hits: u8,
}

#[derive(Deserialize, Serialize)]
#[serde(
    remote = "AdaptiveSettings",
    default = "AdaptiveSettings::default",
    deny_unknown_fields,
    expecting = "a table"
)]
struct Adaptive {
    #[serde(with = "Factor::<1000>")]
    start_weight: f64,
}

#[derive(Deserialize, Serialize)]
#[serde(
    remote = "WearOutSettings",
    default = "WearOutSettings::default",
    deny_unknown_fields,
    expecting = "a table"
)]
struct WearOut {
    #[serde(with = "TriggerName")]
    trigger: Trigger,
    #[serde(with = "Count::<10, 100_000_000>")]
    bin_plays: u32,
    #[serde(with = "Percent")]
    threshold: f64,
    #[serde(with = "Count::<1, 100>")]
    dips: u32,
}

#[derive(Deserialize, Serialize)]
#[serde(remote = "Measure", rename_all = "kebab-case")]
enum MeasureName {
    Bytes,
    Requests,
}

#[derive(Deserialize, Serialize)]
#[serde(remote = "Trigger", rename_all = "kebab-case")]
enum TriggerName {
    Off,
    Dip,
    LifeBusy,
    LifeQuiet,
}

/// The general region's policy: a name and wear-out, with the default constants.
#[derive(Deserialize, Serialize)]
#[serde(remote = "Settings", default = "general_default")]
pub struct Named {
    #[serde(rename = "policy", with = "PolicyName")]
    kind: Kind,
    #[serde(skip)]
    ppc: PpcSettings,
    #[serde(skip)]
    lfrr: LfrrSettings,
    #[serde(skip)]
    prefix: PrefixSettings,
    #[serde(skip)]
    s3fifo: S3FifoSettings,
    #[serde(skip)]
    adaptive: AdaptiveSettings,
    #[serde(with = "WearOut")]
    wear_out: WearOutSettings,
}

pub fn general_default() -> Settings {
    Settings {
        kind: Kind::LruMin,
        ..Settings::default()
    }
}

/// Moves the policy's keys from each region's table into its `policy`, before reading.
pub fn gather(document: &mut DeTable) {
    for (name, keys) in KEYS {
        let Some(DeValue::Table(region)) = document.get_mut(name).map(Spanned::get_mut) else {
            continue;
        };
        let keys = keys.iter().filter_map(|key| region.remove_entry(*key));
        let policy = DeValue::Table(keys.collect());
        region.insert(
            Spanned::new(0..0, "policy".into()),
            Spanned::new(0..0, policy),
        );
    }
}

/// The reverse of [`gather`], before printing.
pub fn spread(document: &mut toml::Table) {
    for (name, _) in KEYS {
        if let Some(toml::Value::Table(region)) = document.get_mut(name)
            && let Some(toml::Value::Table(policy)) = region.remove("policy")
        {
            region.extend(policy);
        }
    }
}
