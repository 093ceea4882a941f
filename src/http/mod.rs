//! The rules of HTTP for a shared cache (RFC 9110 and 9111), with no sockets, runtime or clock.

mod admission;
mod bypass;
mod content;
mod demands;
mod directives;
mod fields;
mod forward;
mod freshness;
mod head;
#[cfg(test)]
mod head_tests;
mod key;
mod multipart;
mod range;
mod selector;
#[cfg(test)]
mod testing;
mod validators;

pub use bypass::Bypass;
pub use content::is_media;
pub use demands::{Credentials, Demands};
pub use forward::{
    Hop, forwarded_request, has_looped, remove_hop_by_hop, remove_ranges_and_conditions,
};
pub use freshness::Usability;
pub use head::{Exchange, Head};
pub use key::{append_key, invalidated_targets};
pub use multipart::Multipart;
pub use range::{ContentRange, RangeSpec, Ranges};
pub use selector::Selector;
pub use validators::if_range_holds;
