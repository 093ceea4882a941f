//! What a daemon counts, and its export to Prometheus.

mod cells;
mod declarations;
mod instruments;
mod labels;
#[cfg(test)]
mod tests;
mod text;

pub use cells::{STRIPES, stripe};
pub use declarations::{Declaration, Metrics};
pub use instruments::{BuildInfo, Counter, Family, Gauge, Histogram};
pub use labels::{Label, OriginFault, Outcome, Region, Source};
pub use text::CONTENT_TYPE;
