//! Fetches parts of a title that no client is waiting for.

use std::future::poll_fn;
use std::ops::Range;
use std::sync::Arc;

use super::ask::Ask;
use super::reader::Reader;
use crate::metrics::Region;
use crate::store::{Assembly, FillError, Title};
use std::sync::atomic::Ordering::Relaxed;

/// Fetches the rest of an admitted title, if the media region's policy keeps titles whole.
pub(super) fn complete(ask: Arc<Ask>, title: Arc<Title>) {
    let proxy = ask.proxy();
    let applies = ask.config().media.policy.kind.keeps_whole_titles()
        && proxy.store.region_of(&title) == Region::Media
        && title.assembly() == Assembly::Sparse;
    let span = 0..title
        .length()
        .filter(|&length| length <= proxy.budget.limit())
        .unwrap_or(0);
    if !applies || title.first_gap(span.clone()).is_none() || title.completing.swap(true, Relaxed) {
        return;
    }
    // Counted as a fill from now on, so that there is no moment at which the work seems done.
    proxy.metrics.fills.inc();
    tokio::spawn(async move {
        // Having failed, it leaves the flag set: the title's viewers fetch what they need.
        if pull(ask.clone(), title.clone(), span).await == Ok(true) {
            title.completing.store(false, Relaxed);
        }
        ask.proxy().metrics.fills.dec();
    });
}

/// Brings the missing chunks of `span` into the store. False if it stopped at one that the policy
/// did not keep.
async fn pull(ask: Arc<Ask>, title: Arc<Title>, span: Range<u64>) -> Result<bool, FillError> {
    let chunk_bytes = ask.proxy().store.chunk_bytes();
    let mut reader = Reader::unobserved(ask, title.clone());
    let mut position = span.start;
    while let Some(gap) = title.first_gap(position..span.end) {
        reader.seek(gap..span.end);
        position = gap;
        while position == gap || !position.is_multiple_of(chunk_bytes) {
            let Some((bytes, _)) = poll_fn(|context| reader.poll_next(context)).await? else {
                return Ok(title.holds(gap));
            };
            position += bytes.len() as u64;
        }
        if !title.holds(gap) {
            return Ok(false);
        }
    }
    Ok(true)
}
