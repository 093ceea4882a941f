//! Works out from a trace what the daemon learns from manifests: which titles make up a rendition.

use indexmap::IndexMap;

use super::trace::Trace;
use crate::policy::{Beginning, Part};

/// A stream is taken to be live, and so is not joined, unless one in this many of its starts is
/// at its first segment.
const STARTS_PER_START_AT_HEAD: u64 = 3;

/// Fills in `trace.parts`. `names` has a stream and a number for each title that is a segment.
pub fn join(trace: &mut Trace, names: &[Option<(u64, u64)>]) {
    let mut streams: IndexMap<u64, Vec<(u64, usize)>> = IndexMap::new();
    for (title, name) in names.iter().enumerate() {
        if let Some((stream, number)) = *name {
            streams.entry(stream).or_default().push((number, title));
        }
    }
    if streams.is_empty() {
        return;
    }
    let mut starts = vec![0; names.len()];
    for request in &trace.requests {
        starts[request.title as usize] += u64::from(request.beginning == Beginning::Start);
    }
    trace.parts = vec![None; names.len()];
    // From the top, where no title's number is.
    let mut rendition = u64::MAX;
    for mut segments in streams.into_values() {
        segments.sort_unstable();
        // Numbers may be times, so a position is a rank among them.
        let positions: Vec<_> = segments.chunk_by(|a, b| a.0 == b.0).collect();
        let starts_in = |some: &[(u64, usize)]| some.iter().map(|one| starts[one.1]).sum::<u64>();
        let (at_head, in_all) = (starts_in(positions[0]), starts_in(&segments));
        let is_finished = in_all > 0 && at_head * STARTS_PER_START_AT_HEAD >= in_all;
        if !is_finished {
            continue;
        }
        let lengths = segments.iter().map(|&(_, title)| trace.lengths[title]);
        let typical_bytes = lengths.fold(0, u64::saturating_add) / segments.len() as u64;
        for (position, namesakes) in (0..).zip(&positions) {
            for &(_, title) in *namesakes {
                trace.parts[title] = Some(Part {
                    rendition,
                    position,
                    count: positions.len() as u32,
                    typical_bytes: Some(typical_bytes),
                });
            }
        }
        rendition -= 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simulate::trace::Request;

    /// The positions of three titles numbered 9000, 0 and 4500, after starts at these.
    fn positions(starts: &[u32]) -> Vec<Option<u32>> {
        let start = |&title| Request {
            time: 0.0,
            title,
            offset: 0,
            bytes: 1,
            beginning: Beginning::Start,
        };
        let mut trace = Trace {
            lengths: vec![1; 3],
            requests: starts.iter().map(start).collect(),
            parts: Vec::new(),
        };
        join(&mut trace, &[9000, 0, 4500].map(|number| Some((7, number))));
        let position = |title| Some(trace.part(title)?.position);
        (0..3).map(position).collect()
    }

    #[test]
    fn segments_are_ranked_by_number_unless_the_stream_seems_live() {
        assert_eq!(positions(&[1, 1, 2]), [Some(2), Some(0), Some(1)]);
        assert_eq!(positions(&[1, 2, 2, 0, 0]), [None; 3]);
    }
}
