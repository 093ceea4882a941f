//! The secrets that links are signed with. No message here quotes one.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::{env, fmt};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::config::decode_text;

/// What is printed in place of a secret, and so can never be one.
pub(super) const HIDDEN: &str = "<hidden>";
const MAX_FILE_BYTES: u64 = 64 << 10;

#[derive(Clone, Default, PartialEq)]
pub(super) struct Secrets(pub Vec<String>);

impl fmt::Debug for Secrets {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(HIDDEN)
    }
}

impl Serialize for Secrets {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.iter().map(|_| HIDDEN))
    }
}

impl<'de> Deserialize<'de> for Secrets {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // serde's own message would quote a value of the wrong type.
        Vec::deserialize(deserializer)
            .map(Self)
            .map_err(|_| de::Error::custom(r#"expected a list of strings, such as ["..."]"#))
    }
}

pub(super) fn from_file(path: &Path) -> Result<Vec<String>, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read {path:?}: {error}"))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(format!("{path:?} is larger than {MAX_FILE_BYTES} bytes"));
    }
    let text = decode_text(&bytes).map_err(|error| format!("{path:?}: {error}"))?;
    lines(&text).ok_or_else(|| format!("{path:?} holds no secret"))
}

pub(super) fn from_variable(name: &str) -> Result<Vec<String>, String> {
    // The name is not quoted either, in case the secret itself was put in its place.
    let secrets = env::var(name).ok().and_then(|text| lines(&text));
    secrets.ok_or_else(|| "the variable of this name is unset, empty or not UTF-8".into())
}

fn lines(text: &str) -> Option<Vec<String>> {
    let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
    Some(lines.map(String::from).collect::<Vec<_>>()).filter(|lines| !lines.is_empty())
}
