//! What the simulated viewers saw, in one line.

use std::fmt;
use std::time::Duration;

const KINDS: [&str; 3] = ["from memory", "partly from memory", "from the origin"];

/// The number of plays of each kind, and their total wait for the first byte.
#[derive(Default)]
pub struct Tally([(u32, Duration); KINDS.len()]);

impl Tally {
    pub fn record(&mut self, cache_status: &str, wait: Duration) {
        let kind = cache_status
            .split(';')
            .find_map(|parameter| match parameter.trim() {
                "hit" | "fwd-status=304" => Some(0),
                "fwd=partial" => Some(1),
                _ => None,
            });
        let (plays, waited) = &mut self.0[kind.unwrap_or(2)];
        *plays += 1;
        *waited += wait;
    }

    pub fn plays(&self) -> u32 {
        self.0.iter().map(|(plays, _)| plays).sum()
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut parts = Vec::new();
        for (kind, &(plays, waited)) in KINDS.iter().zip(&self.0) {
            if let Some(mean) = waited.checked_div(plays) {
                parts.push(format!(
                    "{plays} {kind} ({:.1} ms)",
                    mean.as_secs_f64() * 1000.0
                ));
            }
        }
        write!(
            formatter,
            "plays (mean wait to start): {}",
            parts.join(", ")
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plays_are_grouped_by_cache_status_with_their_mean_wait() {
        let mut tally = Tally::default();
        tally.record("headstart; hit", Duration::from_millis(1));
        tally.record("headstart; hit", Duration::from_millis(2));
        tally.record("headstart; fwd=uri-miss", Duration::from_millis(80));
        assert_eq!(
            tally.to_string(),
            "plays (mean wait to start): 2 from memory (1.5 ms), 1 from the origin (80.0 ms)"
        );
    }
}
