//! A `[[route]]` table.

use http::Uri;
use serde::{Deserialize, Serialize};

use super::Auth;
use super::words::{List, OriginUrl};

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Route {
    #[serde(with = "List::<OriginUrl>")]
    pub origins: Vec<Uri>,
    pub auth: Auth,
}

impl Route {
    /// Empty only for the default route, which the top-level `origins` make.
    pub fn name(&self) -> String {
        String::new()
    }

    /// Whether both fetch and judge a response in the same way, origins apart.
    pub fn stores_like(&self, other: &Self) -> bool {
        self == other
    }
}
