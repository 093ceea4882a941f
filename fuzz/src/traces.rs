//! The simulator's readers of logs and CSV.

use crate::DEFAULTS;
use crate::simulate::input::{Error, Reader, write_csv};
use crate::simulate::trace::Trace;

/// The reader takes a larger time for milliseconds, and refuses it.
const MAX_CSV_SECONDS: f64 = 1e11;

fn read(file: &[u8]) -> Result<Trace, Error> {
    let mut reader = Reader::new(&DEFAULTS);
    reader.read("input", file)?;
    Ok(reader.finish()?.trace)
}

/// Any file gives an error, or a trace that a replay can rely on and that survives as CSV.
pub fn check_trace(file: &[u8]) {
    let trace = match read(file) {
        Ok(trace) => trace,
        Err(error) => return assert!(!error.to_string().is_empty()),
    };
    assert!(trace.requests.is_sorted_by_key(|request| request.time));
    for request in &trace.requests {
        assert!(request.time.is_finite() && request.time >= 0.0);
        assert!(request.bytes > 0 && request.span().end <= trace.lengths[request.title as usize]);
    }
    if trace.span_seconds() > MAX_CSV_SECONDS {
        return;
    }
    let mut csv = Vec::new();
    write_csv(&trace, &mut csv).unwrap();
    let again = read(&csv).unwrap();
    assert_eq!(again.lengths, trace.lengths);
    let untimed = |trace: &Trace| -> Vec<_> {
        let requests = trace.requests.iter();
        requests
            .map(|request| (request.title, request.span(), request.beginning))
            .collect()
    };
    assert_eq!(untimed(&again), untimed(&trace));
}
