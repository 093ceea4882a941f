//! A strict reading of a request's target, so that the origin cannot take it for another.

use percent_encoding::percent_decode;

/// A parameter that an origin could read in another way.
pub struct Ambiguous;

/// The parameter `name`, in whatever case it was sent, and its value as it was sent. It is refused
/// if it is there twice, or in a form that only some would read as that name.
pub fn find<'a>(query: &'a str, name: &str) -> Result<Option<(&'a str, &'a str)>, Ambiguous> {
    let mut found = None;
    for parameter in query.split('&') {
        // Some origins also split a query at `;`.
        for piece in parameter.split(';') {
            let (spelling, value) = piece.split_once('=').unwrap_or((piece, ""));
            let decoded = percent_decode(spelling.as_bytes()).map(|byte| byte.to_ascii_lowercase());
            if !decoded.eq(name.bytes().map(|byte| byte.to_ascii_lowercase())) {
                continue;
            }
            let is_plain = piece == parameter && spelling.eq_ignore_ascii_case(name);
            if !is_plain || found.replace((spelling, value)).is_some() {
                return Err(Ambiguous);
            }
        }
    }
    Ok(found)
}

/// The value of a parameter that stays out of the key, which it does only under its exact name.
pub fn exact<'a>(query: &'a str, name: &str) -> Result<Option<&'a str>, Ambiguous> {
    match find(query, name)? {
        Some((spelling, _)) if spelling != name => Err(Ambiguous),
        found => Ok(found.map(|(_, value)| value)),
    }
}

/// The parameters in order, less the CMCD that a player adds anew to each request (CTA-5004).
pub fn lasting(query: &str) -> impl Iterator<Item = &str> {
    query
        .split('&')
        .filter(|parameter| !parameter.starts_with("CMCD=") || parameter.contains(';'))
}

pub fn target<'a>(path: &str, parameters: impl Iterator<Item = &'a str>) -> String {
    let mut target = path.to_owned();
    for (index, parameter) in parameters.enumerate() {
        target.extend([if index == 0 { "?" } else { "&" }, parameter]);
    }
    target
}

/// Whether an origin could read a segment as `..`, even by decoding twice. Leave to fetch one path
/// or directory would then fetch another.
pub fn may_climb(path: &str) -> bool {
    if !path.contains('%') && !path.contains("..") {
        return false;
    }
    let once: Vec<u8> = percent_decode(path.as_bytes()).collect();
    let twice: Vec<u8> = percent_decode(&once).collect();
    twice
        .split(|byte| b"/\\;?#\0".contains(byte))
        .any(|segment| segment.trim_ascii() == b"..")
}
