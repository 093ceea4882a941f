//! What a chunk is worth: the bytes that it is expected to serve, per play and per byte it costs.

use std::ops::Range;

use super::curve::Curves;
use super::decay::Forecast;
use super::rate::Rates;
use super::records::Record;

/// A start weight applies as it stands where a viewer plays this many chunks per start.
const PLAIN_PLAY_CHUNKS: f32 = 32.0;
const START_POWER: f32 = 0.5;
/// The mean length of a play is taken over about this many starts.
const MEMORY_STARTS: f32 = 4096.0;
const HORIZON: f32 = 1.0;

/// A held chunk, with the uses that a play makes of it per byte of cost.
#[derive(Clone, Copy)]
pub struct Priced {
    pub index: u32,
    pub density: f32,
}

/// All that a region has learned beyond its records.
pub struct Model {
    pub rates: Rates,
    curves: Curves,
    chunk_bytes: u64,
    start_weight: f32,
    start_bonus: f32,
    starts: f32,
    delivered_chunks: f32,
}

impl Model {
    pub fn new(chunk_bytes: u64, start_weight: f64) -> Self {
        let start_weight = (start_weight as f32).max(1.0).min(1e6);
        Self {
            rates: Rates::new(),
            curves: Curves::new(),
            chunk_bytes: chunk_bytes.max(1),
            start_weight,
            start_bonus: start_weight - 1.0,
            starts: 0.0,
            delivered_chunks: 0.0,
        }
    }

    /// `start` is the offset for which a viewer waits, if one does.
    pub fn note_play(&mut self, record: &mut Record, start: Option<u64>) {
        self.rates.note_play(&mut record.counts);
        let start = start.map(|offset| narrow(offset / self.chunk_bytes));
        record.reach.note_play(start);
        self.curves.note_play(record.chunks, record.reach.plays());
        if start.is_some() {
            self.note_start();
        }
    }

    pub fn note_reach(&mut self, record: &mut Record, reached: Range<u32>) {
        self.delivered_chunks += reached.len() as f32;
        self.curves
            .note_reach(&reached, record.chunks, record.reach.plays());
        record.reach.note_delivery(reached);
    }

    pub fn chunks_in(&self, length: u64) -> u32 {
        narrow(length.div_ceil(self.chunk_bytes)).max(1)
    }

    /// The chunks whose middle lies in `span`, so that consecutive spans count each once and a
    /// probe counts none. The last chunk goes by its last byte, which is where an index ends.
    pub fn reached_by(&self, span: &Range<u64>, record: &Record) -> Range<u32> {
        let edge = |offset: u64| match offset {
            0 => 0,
            _ if offset >= record.length => record.chunks,
            _ => narrow(offset.saturating_add(self.chunk_bytes / 2) / self.chunk_bytes)
                .min(record.chunks - 1),
        };
        edge(span.start)..edge(span.end)
    }

    /// A title's forecast, and its age on it.
    pub fn forecast(&self, record: &Record) -> (Forecast, u64) {
        let age = self.rates.clock() - record.counts.latest + HORIZON as u64;
        (self.rates.forecast(&record.counts), age)
    }

    pub fn rate(&self, record: &Record) -> f32 {
        let (forecast, age) = self.forecast(record);
        forecast.at(age)
    }

    pub fn density(&self, record: &Record, index: u32, cost: u64) -> f32 {
        let curve = self.curves.of(record.chunks);
        let uses = record
            .reach
            .uses(index, record.chunks, curve, self.start_bonus);
        let offset = u64::from(index).saturating_mul(self.chunk_bytes);
        let payload = record.length.saturating_sub(offset).min(self.chunk_bytes);
        if payload >= cost {
            return uses;
        }
        // Saving a trip to the origin is worth something even when the body is next to nothing.
        uses * (payload as f32 / cost as f32).max(0.25)
    }

    /// The held chunk of a title that is worth least.
    pub fn cheapest(&self, record: &Record) -> Option<Priced> {
        let mut cheapest: Option<Priced> = None;
        let mut top = Some(u32::MAX);
        while let Some((index, cost)) = top.and_then(|top| record.held.at_or_below(top)) {
            let density = self.density(record, index, cost);
            if cheapest.is_none_or(|cheapest| density < cheapest.density) {
                cheapest = Some(Priced { index, density });
            }
            top = record.reach.floor_of(index, record.chunks).checked_sub(1);
        }
        cheapest
    }

    pub fn memory_bytes(&self) -> u64 {
        self.rates.memory_bytes() + self.curves.memory_bytes()
    }

    /// The longer plays are, the less of the region their first chunks take, and the more a start
    /// can be favoured for the same loss of bytes.
    fn note_start(&mut self) {
        if self.starts >= MEMORY_STARTS {
            self.starts *= 0.5;
            self.delivered_chunks *= 0.5;
        }
        self.starts += 1.0;
        if (self.starts as u32).is_multiple_of(64) {
            let length = self.delivered_chunks / self.starts / PLAIN_PLAY_CHUNKS;
            self.start_bonus = (self.start_weight - 1.0) * length.powf(START_POWER);
        }
    }
}

fn narrow(index: u64) -> u32 {
    u32::try_from(index).unwrap_or(u32::MAX)
}
