//! A route's `auth` table.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Auth {}

impl Auth {
    pub fn is_protected(&self) -> bool {
        false
    }

    /// Query parameters that carry the proof, and so stay out of the key.
    pub fn parameters(&self) -> Vec<String> {
        Vec::new()
    }

    /// The rules that a key's own type cannot state. The error is the key and the cause.
    pub(super) fn validate(&self) -> Result<(), (&'static str, String)> {
        Ok(())
    }
}
