//! The `[admin]` table.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::PathBuf;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Config, decode_text};

const MAX_TOKEN_BYTES: usize = 1024;
/// Printed in place of a token. It has spaces, so printed settings cannot make it the token.
const HIDDEN: &str = "(set, but not shown)";

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Admin {
    token: Token,
    token_file: TokenFile,
}

impl Admin {
    /// `token` wins, so that the variable can replace a config file's `token_file`.
    pub fn token(&self) -> Option<&str> {
        let given = [&self.token, &self.token_file.token];
        given
            .into_iter()
            .map(|token| token.0.as_str())
            .find(|token| !token.is_empty())
    }
}

/// Empty for none. Neither printing it nor an error about it shows its text.
#[derive(Clone, Default, PartialEq)]
struct Token(String);

impl Token {
    fn shown(&self) -> &'static str {
        if self.0.is_empty() { "" } else { HIDDEN }
    }

    fn check(&self) -> Result<(), String> {
        if self.0.len() <= MAX_TOKEN_BYTES && self.0.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Ok(());
        }
        Err(format!(
            "a token is at most {MAX_TOKEN_BYTES} printable ASCII characters, without spaces"
        ))
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.shown().fmt(formatter)
    }
}

impl Serialize for Token {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.shown())
    }
}

impl<'de> Deserialize<'de> for Token {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // serde's own message would quote the value.
        String::deserialize(deserializer)
            .map(Self)
            .map_err(|_| D::Error::custom("a token must be a string in quotes"))
    }
}

/// Read whenever the settings are, so a reload takes up a new token.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(try_from = "PathBuf", into = "PathBuf")]
struct TokenFile {
    path: PathBuf,
    token: Token,
}

impl TryFrom<PathBuf> for TokenFile {
    type Error = String;

    fn try_from(path: PathBuf) -> Result<Self, String> {
        if path.as_os_str().is_empty() {
            return Ok(Self::default());
        }
        let mut bytes = Vec::new();
        File::open(&path)
            .and_then(|file| {
                file.take(4 * MAX_TOKEN_BYTES as u64)
                    .read_to_end(&mut bytes)
            })
            .map_err(|cause| format!("cannot read {path:?}: {cause}"))?;
        let text = decode_text(&bytes).map_err(|cause| format!("{path:?}: {cause}"))?;
        match text.trim() {
            // Taken as no token, it would open a listener that was meant to be closed.
            "" => Err(format!("{path:?} is empty")),
            token => Ok(Self {
                token: Token(token.to_owned()),
                path,
            }),
        }
    }
}

impl From<TokenFile> for PathBuf {
    fn from(file: TokenFile) -> Self {
        file.path
    }
}

/// The rules that a key's own type cannot state. The error is the dotted key and the cause.
pub(super) fn validate(config: &Config) -> Result<(), (&'static str, String)> {
    let Admin { token, token_file } = &config.admin;
    token.check().map_err(|cause| ("admin.token", cause))?;
    token_file
        .token
        .check()
        .map_err(|cause| ("admin.token_file", cause))
}
