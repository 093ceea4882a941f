//! The store's side of the account: which chunks are held.

use std::collections::hash_map::Entry;

use foldhash::HashMap;

use crate::policy::{ChunkId, TitleId};

/// A bit for each chunk, in words that exist only while they have a bit set. So the size follows
/// what is held, whatever the titles' lengths.
#[derive(Default)]
pub struct Held(HashMap<(TitleId, u32), u64>);

impl Held {
    pub fn contains(&self, chunk: ChunkId) -> bool {
        let (word, bit) = locate(chunk);
        self.0.get(&word).is_some_and(|bits| bits & bit != 0)
    }

    pub fn insert(&mut self, chunk: ChunkId) {
        let (word, bit) = locate(chunk);
        *self.0.entry(word).or_default() |= bit;
    }

    pub fn remove(&mut self, chunk: ChunkId) {
        let (word, bit) = locate(chunk);
        if let Entry::Occupied(mut bits) = self.0.entry(word) {
            *bits.get_mut() &= !bit;
            if *bits.get() == 0 {
                bits.remove();
            }
        }
    }
}

fn locate(chunk: ChunkId) -> ((TitleId, u32), u64) {
    let word = (chunk.title, chunk.index / u64::BITS);
    (word, 1 << (chunk.index % u64::BITS))
}
