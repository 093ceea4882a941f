//! The `[admin]` table.

use serde::{Deserialize, Serialize};

use super::Config;

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Admin {}

/// The rules that a key's own type cannot state. The error is the dotted key and the cause.
pub(super) fn validate(_: &Config) -> Result<(), (&'static str, String)> {
    Ok(())
}
