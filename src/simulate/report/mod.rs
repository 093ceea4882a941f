//! The results of a simulation, as a table for the terminal or as one HTML page.

mod chart;
mod page;

use bytesize::ByteSize;

use super::input::counted;
use super::replay::Outcome;
use super::trace::Trace;

const HEADINGS: [&str; 9] = [
    "policy",
    "memory",
    "of catalogue",
    "byte hits",
    "start hits",
    "object hits",
    "delay saved",
    "from origin",
    "replaced",
];

pub struct Report<'a> {
    /// What was replayed, such as the files' names.
    pub source: &'a str,
    pub trace: &'a Trace,
    pub chunk_bytes: u64,
    pub assumptions: &'a [String],
    pub outcomes: &'a [Outcome],
}

impl Report<'_> {
    pub fn table(&self) -> String {
        let mut rows = vec![HEADINGS.map(String::from)];
        rows.extend(self.rows());
        let width = |column: usize| rows.iter().map(|row| row[column].len()).max();
        let widths = Vec::from_iter((0..HEADINGS.len()).filter_map(width));
        let line = |row: &[String; HEADINGS.len()]| {
            let figures = row.iter().zip(&widths).skip(1);
            let figures =
                String::from_iter(figures.map(|(cell, &width)| format!("  {cell:>width$}")));
            format!("{:1$}{figures}\n", row[0], widths[0])
        };
        rows.iter().map(line).collect()
    }

    /// By memory, so that rivals stand side by side.
    fn rows(&self) -> Vec<[String; HEADINGS.len()]> {
        let mut outcomes = Vec::from_iter(self.outcomes);
        outcomes.sort_by_key(|outcome| outcome.memory_bytes);
        let catalogue_bytes = self.trace.catalogue_bytes() as f64;
        let row = |outcome: &Outcome| {
            [
                outcome.policy.clone(),
                size(outcome.memory_bytes),
                percent(outcome.memory_bytes as f64 / catalogue_bytes),
                percent(outcome.byte_hit_ratio),
                percent(outcome.start_hit_ratio),
                percent(outcome.object_hit_ratio),
                percent(outcome.delay_saving_ratio),
                size(outcome.origin_bytes),
                size(outcome.replaced_bytes),
            ]
        };
        outcomes.into_iter().map(row).collect()
    }
}

/// One line on what a trace holds.
pub fn summary(trace: &Trace) -> String {
    let (span, unit) = match trace.span_seconds() {
        seconds @ ..120.0 => (seconds, "seconds"),
        seconds @ ..7200.0 => (seconds / 60.0, "minutes"),
        seconds @ ..172_800.0 => (seconds / 3600.0, "hours"),
        seconds => (seconds / 86_400.0, "days"),
    };
    let delivered = trace.requests.iter().map(|request| request.bytes);
    format!(
        "{} over {span:.1} {unit}, {} delivered; {} in a catalogue of {}",
        counted(trace.requests.len() as u64, "request"),
        size(delivered.fold(0, u64::saturating_add)),
        counted(trace.lengths.len() as u64, "title"),
        size(trace.catalogue_bytes()),
    )
}

fn size(bytes: u64) -> String {
    ByteSize(bytes).display().iec().to_string()
}

fn percent(ratio: f64) -> String {
    format!("{:.1}%", ratio * 100.0)
}
