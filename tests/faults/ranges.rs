//! Byte ranges as RFC 9110 section 14 defines them, written apart from the proxy's own.

use std::ops::Range;

/// The satisfiable spans of a `Range` header, in its order.
pub fn resolve(header: &str, length: u64) -> Vec<Range<u64>> {
    let ranges = header.strip_prefix("bytes=").expect("byte ranges");
    let spans = ranges.split(',').map(|range| {
        let (first, last) = range.trim().split_once('-').expect("a range");
        match (first.parse::<u64>(), last.parse::<u64>()) {
            (Ok(first), Ok(last)) => first..length.min(last.saturating_add(1)),
            (Ok(first), Err(_)) => first..length,
            (Err(_), suffix) => length.saturating_sub(suffix.expect("a suffix"))..length,
        }
    });
    spans.filter(|span| !span.is_empty()).collect()
}

pub fn content_range(span: &Range<u64>, length: impl std::fmt::Display) -> String {
    format!("bytes {}-{}/{length}", span.start, span.end - 1)
}

/// The span and, unless it is `*`, the total length.
pub fn parse_content_range(header: &str) -> Option<(Range<u64>, Option<u64>)> {
    let (span, length) = header.strip_prefix("bytes ")?.split_once('/')?;
    let (first, last) = span.split_once('-')?;
    let span = first.parse().ok()?..last.parse::<u64>().ok()? + 1;
    let length = if length == "*" {
        None
    } else {
        Some(length.parse().ok()?)
    };
    (!span.is_empty()).then_some((span, length))
}
