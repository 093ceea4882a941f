//! What the simulator can run, by name.

use std::fmt;
use std::str::FromStr;

use crate::policy::Kind;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Method {
    /// A policy of the daemon.
    Online(Kind),
    /// The yardstick that knows the future.
    Belady,
}

impl Method {
    pub const ALL: [Method; Kind::ALL.len() + 1] = {
        let mut all = [Method::Belady; Kind::ALL.len() + 1];
        let mut index = 0;
        while index < Kind::ALL.len() {
            all[index] = Method::Online(Kind::ALL[index]);
            index += 1;
        }
        all
    };

    pub fn as_str(self) -> &'static str {
        match self {
            Method::Online(kind) => kind.as_str(),
            Method::Belady => "belady",
        }
    }
}

impl fmt::Display for Method {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.as_str())
    }
}

/// A name that is no method's.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown policy {0:?}; the policies are {names}", names = Method::ALL.map(Method::as_str).join(", "))]
pub struct UnknownMethod(String);

impl FromStr for Method {
    type Err = UnknownMethod;

    fn from_str(name: &str) -> Result<Self, UnknownMethod> {
        Method::ALL
            .into_iter()
            .find(|method| method.as_str().eq_ignore_ascii_case(name))
            .ok_or_else(|| UnknownMethod(name.to_owned()))
    }
}
