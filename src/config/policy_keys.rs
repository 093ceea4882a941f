//! How a policy's settings are spelled in the file.
//!
//! `policy`, `ppc` and `lfrr` stand side by side under `[media]`, but make up one field of `Media`.
//! `#[serde(flatten)]` would lose their line numbers, so they are moved in the parsed document.

use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::units::{Count, DAY, SECOND, Time, Weight};
use super::words::{PolicyName, Word};
use crate::policy::{Kind, LfrrSettings, PpcSettings, Settings};

/// The keys of [`Tuned`].
const KEYS: [&str; 3] = ["policy", "ppc", "lfrr"];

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

/// A policy's name alone, with the default constants.
pub struct Named;

impl Named {
    pub fn serialize<S: Serializer>(settings: &Settings, serializer: S) -> Result<S::Ok, S::Error> {
        PolicyName::serialize(&settings.kind, serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Settings, D::Error> {
        let kind = PolicyName::deserialize(deserializer)?;
        Ok(Settings {
            kind,
            ..Settings::default()
        })
    }
}

/// Moves the policy's keys from `media` into `media.policy`, before reading.
pub fn gather(document: &mut DeTable) {
    let Some(DeValue::Table(media)) = document.get_mut("media").map(Spanned::get_mut) else {
        return;
    };
    let keys = KEYS.iter().filter_map(|key| media.remove_entry(*key));
    let policy = DeValue::Table(keys.collect());
    media.insert(
        Spanned::new(0..0, "policy".into()),
        Spanned::new(0..0, policy),
    );
}

/// The reverse of [`gather`], before printing.
pub fn spread(document: &mut toml::Table) {
    if let Some(toml::Value::Table(media)) = document.get_mut("media")
        && let Some(toml::Value::Table(policy)) = media.remove("policy")
    {
        media.extend(policy);
    }
}
