//! The record of each known title, found by its id or by its slot.

use std::hash::BuildHasher;
use std::ops::{Index, IndexMut};

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::rate::Counts;
use super::reach::Reach;
use super::runs::Runs;
use crate::policy::TitleId;

/// The index is split so that growing it never moves more than a sixteenth of the titles.
const SHARDS: usize = 16;

#[derive(Default)]
pub struct Record {
    pub id: TitleId,
    pub length: u64,
    /// At least 1.
    pub chunks: u32,
    pub counts: Counts,
    pub reach: Reach,
    pub held: Runs,
}

/// Slots are dense: removing a record moves the last one into its place.
#[derive(Default)]
pub struct Records {
    records: Vec<Record>,
    shards: [HashTable<(TitleId, u32)>; SHARDS],
    hasher: RandomState,
    /// The slot found last. The calls for one play come together.
    latest: u32,
}

impl Records {
    /// A record and its share of the index, which is between 44% and 88% full.
    pub const ENTRY_BYTES: u64 = size_of::<Record>() as u64 + 28;

    pub fn len(&self) -> usize {
        self.records.len()
    }

    pub fn find(&mut self, id: TitleId) -> Option<u32> {
        let latest = self.records.get(self.latest as usize);
        if latest.is_none_or(|record| record.id != id) {
            let hash = self.hasher.hash_one(id);
            self.latest = self.shards[shard(hash)]
                .find(hash, |entry| entry.0 == id)?
                .1;
        }
        Some(self.latest)
    }

    pub fn insert(&mut self, id: TitleId) -> u32 {
        self.latest = self.records.len() as u32;
        self.records.push(Record {
            id,
            chunks: 1,
            ..Record::default()
        });
        let hash = self.hasher.hash_one(id);
        let rehash = |entry: &(TitleId, u32)| self.hasher.hash_one(entry.0);
        self.shards[shard(hash)].insert_unique(hash, (id, self.latest), rehash);
        self.latest
    }

    pub fn swap_remove(&mut self, slot: u32) -> Record {
        let record = self.records.swap_remove(slot as usize);
        super::trim(&mut self.records);
        let hash = self.hasher.hash_one(record.id);
        let table = &mut self.shards[shard(hash)];
        if let Ok(entry) = table.find_entry(hash, |entry| entry.0 == record.id) {
            entry.remove();
        }
        if table.capacity() > 4 * table.len() + 16 {
            table.shrink_to_fit(|entry| self.hasher.hash_one(entry.0));
        }
        if let Some(moved) = self.records.get(slot as usize) {
            let hash = self.hasher.hash_one(moved.id);
            if let Some(entry) = self.shards[shard(hash)].find_mut(hash, |it| it.0 == moved.id) {
                entry.1 = slot;
            }
        }
        record
    }
}

/// A table uses the lowest and the highest bits of a hash itself.
fn shard(hash: u64) -> usize {
    (hash >> 40) as usize % SHARDS
}

impl Index<u32> for Records {
    type Output = Record;

    fn index(&self, slot: u32) -> &Record {
        &self.records[slot as usize]
    }
}

impl IndexMut<u32> for Records {
    fn index_mut(&mut self, slot: u32) -> &mut Record {
        &mut self.records[slot as usize]
    }
}
