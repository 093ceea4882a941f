//! The account of a region: which chunks of which titles are held, and what each costs.
//!
//! Memory follows the chunks held, never a title's length.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::table::{Table, tree_entry_bytes};
use super::{ChunkId, Delivery, TitleId};

#[derive(Default)]
pub struct Holdings {
    costs: BTreeMap<ChunkId, u64>,
    titles: Table<u64>,
    bytes: u64,
}

impl Holdings {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The summed cost of a title's chunks, if it has any.
    pub fn bytes_of(&self, title: TitleId) -> Option<u64> {
        self.titles.get(title).copied()
    }

    pub fn has_room(&self, cost: u64, capacity: u64) -> bool {
        self.bytes
            .checked_add(cost)
            .is_some_and(|sum| sum <= capacity)
    }

    /// A title's held chunks among `indexes`, in order.
    pub fn within(
        &self,
        title: TitleId,
        indexes: RangeInclusive<u32>,
    ) -> impl DoubleEndedIterator<Item = u32> {
        let chunk = |&index| ChunkId { title, index };
        self.costs
            .range(chunk(indexes.start())..=chunk(indexes.end()))
            .map(|(chunk, _)| chunk.index)
    }

    /// The held chunks of which a delivery has any part, in order. An empty title has one chunk.
    pub fn touched(&self, delivery: &Delivery, chunk_bytes: u64) -> impl Iterator<Item = ChunkId> {
        let Delivery { title, span, .. } = delivery;
        let index = |offset: u64| u32::try_from(offset / chunk_bytes.max(1)).unwrap_or(u32::MAX);
        let last = span.end.saturating_sub(1).max(span.start);
        self.within(title.id, index(span.start)..=index(last))
            .map(|index| title.chunk(index))
    }

    /// Adds a chunk for which [`has_room`](Self::has_room) holds.
    pub fn insert(&mut self, chunk: ChunkId, cost: u64) {
        let replaced = self.costs.insert(chunk, cost).unwrap_or(0);
        let title_bytes = self.titles.get_or_default(chunk.title);
        *title_bytes = *title_bytes - replaced + cost;
        self.bytes = self.bytes - replaced + cost;
    }

    pub fn remove(&mut self, chunk: ChunkId) {
        let Some(cost) = self.costs.remove(&chunk) else {
            return;
        };
        self.bytes -= cost;
        if self.within(chunk.title, 0..=u32::MAX).next().is_some() {
            *self.titles.get_or_default(chunk.title) -= cost;
        } else {
            self.titles.remove(chunk.title);
        }
    }

    /// Drops a whole title, naming each of its chunks to `dropped`.
    pub fn remove_title(&mut self, title: TitleId, dropped: impl FnMut(ChunkId)) {
        self.bytes -= self.titles.remove(title).unwrap_or(0);
        let chunk = |index| ChunkId { title, index };
        self.costs
            .extract_if(chunk(0)..=chunk(u32::MAX), |_, _| true)
            .map(|(chunk, _)| chunk)
            .for_each(dropped);
    }

    pub fn memory_bytes(&self) -> u64 {
        self.costs.len() as u64 * tree_entry_bytes::<(ChunkId, u64)>() + self.titles.memory_bytes()
    }
}
