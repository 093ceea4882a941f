//! `lfu`: every title is admitted whole, and the one with the fewest plays goes.
//!
//! Plays are counted from a title's admission, and the count is lost with the title. Among equals
//! the least recently used goes.

use std::collections::BTreeMap;

use super::table::{Table, tree_entry_bytes};
use super::whole::Order;
use super::{Seconds, TitleId};

#[derive(Default)]
pub struct Lfu {
    places: Table<Place>,
    queue: BTreeMap<Place, TitleId>,
    last_stamp: u64,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    repeat_plays: u64,
    stamp: u64,
}

impl Order for Lfu {
    fn played(&mut self, title: TitleId, _now: Seconds) {
        self.withdraw(title);
        if let Some(place) = self.places.get_mut(title) {
            place.repeat_plays += 1;
        }
    }

    fn used(&mut self, title: TitleId, _held_bytes: u64) {
        let place = self.places.get_or_default(title);
        if place.stamp == self.last_stamp && self.queue.get(place) == Some(&title) {
            return;
        }
        self.queue.remove(place);
        self.last_stamp += 1;
        place.stamp = self.last_stamp;
        self.queue.insert(*place, title);
    }

    fn withdraw(&mut self, title: TitleId) {
        if let Some(place) = self.places.get(title) {
            self.queue.remove(place);
        }
    }

    fn dropped(&mut self, title: TitleId) {
        self.withdraw(title);
        self.places.remove(title);
    }

    fn victim(&self, _size: u64) -> Option<TitleId> {
        self.queue.values().next().copied()
    }

    fn memory_bytes(&self) -> u64 {
        let queue_bytes = self.queue.len() as u64 * tree_entry_bytes::<(Place, TitleId)>();
        self.places.memory_bytes() + queue_bytes
    }
}
