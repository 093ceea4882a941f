//! A player's word on its next request: CMCD's `nor` and `nrr` (CTA-5004).

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use sfv::{Dictionary, ListEntry, Parser};

use crate::proxy::ask::Ask;
use crate::proxy::prefetch::Wish;
use crate::streams::Place;

const PARAMETER: &str = "CMCD=";

#[inline]
pub(super) fn may_be_in(ask: &Ask) -> bool {
    ask.demands.has_client_data || ask.uri.query().is_some_and(|it| it.contains(PARAMETER))
}

/// None for a hint that names a host, or a range other than `first-last`.
pub(super) fn read(ask: &Ask) -> Option<Wish> {
    let data = client_data(ask)?;
    let keys: Dictionary = Parser::new(data.as_bytes()).parse().ok()?;
    let text = |name: &str| match keys.get(name)? {
        ListEntry::Item(item) => Some(item.bare_item.as_string()?.as_str()),
        ListEntry::InnerList(_) => None,
    };
    let range = match keys.get("nrr") {
        None => None,
        Some(_) => {
            let (first, last) = text("nrr")?.split_once('-')?;
            let range = first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?;
            Some((!range.is_empty()).then_some(range)?)
        }
    };
    // A range alone is of the present object.
    let reference = match keys.get("nor") {
        None => range.as_ref().map(|_| "")?,
        Some(_) => text("nor")?,
    };
    let reference = percent_decode_str(reference).decode_utf8().ok()?;
    let place = Place::of(&ask.uri).join(&reference)?;
    Wish::new(ask, &place.target, range).filter(|_| place.host.is_none())
}

fn client_data(ask: &Ask) -> Option<Cow<'_, str>> {
    if ask.demands.has_client_data {
        return Some(ask.headers.get("cmcd-request")?.to_str().ok()?.into());
    }
    let mut parameters = ask.uri.query()?.split('&');
    let encoded = parameters.find_map(|parameter| parameter.strip_prefix(PARAMETER))?;
    percent_decode_str(encoded).decode_utf8().ok()
}
