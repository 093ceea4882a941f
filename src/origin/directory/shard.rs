//! One lock's worth of the directory, and what it forgets when it is full.

use foldhash::HashMap;

use crate::memory::Reservation;

/// A slot in a table that may be half empty, and the allocator's share of the target.
const RECORD_BYTES: u64 = 192;
/// A full shard forgets one in this many at once, which gives newcomers time to be asked for again.
const FORGOTTEN_ONE_IN: usize = 8;
/// Counts are halved whenever this many times the shard's records have been forgotten, so that
/// yesterday's favourites do not hold their places for ever.
const TURNOVERS_PER_HALVING: usize = 8;

#[derive(Clone)]
pub(super) struct Record {
    /// The directory that it belongs to.
    pub scope: u64,
    pub target: Box<str>,
    pub host_id: u64,
    pub count: u64,
    pub last_access_millis: u64,
    pub length: Option<u64>,
}

impl Record {
    pub fn rank(&self) -> (u64, u64) {
        (self.count, self.last_access_millis)
    }

    fn bytes(&self) -> u64 {
        RECORD_BYTES + self.target.len() as u64
    }
}

pub(super) struct Shard {
    records: HashMap<u64, Record>,
    reservation: Reservation,
    forgotten: usize,
}

impl Shard {
    pub fn new(reservation: Reservation) -> Self {
        Self {
            records: HashMap::default(),
            reservation,
            forgotten: 0,
        }
    }

    pub fn records(&self) -> impl ExactSizeIterator<Item = (&u64, &Record)> {
        self.records.iter()
    }

    pub fn bytes(&self) -> u64 {
        self.reservation.bytes()
    }

    /// The target must stay as it is, since its length is accounted for.
    pub fn get(&mut self, hash: u64) -> Option<&mut Record> {
        self.records.get_mut(&hash)
    }

    /// A newcomer always gets in, unless it alone would take more than half of the room.
    pub fn insert(&mut self, hash: u64, record: Record, room_bytes: u64) {
        if record.bytes() > room_bytes / 2 {
            return;
        }
        self.remove(hash);
        self.fit(room_bytes - record.bytes());
        self.reservation.resize(self.bytes() + record.bytes());
        self.records.insert(hash, record);
    }

    pub fn remove(&mut self, hash: u64) {
        if let Some(record) = self.records.remove(&hash) {
            self.reservation.resize(self.bytes() - record.bytes());
        }
    }

    pub fn retain(&mut self, stays: impl Fn(&Record) -> bool) {
        self.records.retain(|_, record| stays(record));
        self.records.shrink_to_fit();
        let bytes = self.records.values().map(Record::bytes).sum();
        self.reservation.resize(bytes);
    }

    pub fn fit(&mut self, room_bytes: u64) {
        while self.bytes() > room_bytes {
            self.forget_lowest();
        }
    }

    fn forget_lowest(&mut self) {
        let records = self.records.iter();
        let mut ranks: Vec<_> = records.map(|(hash, own)| (own.rank(), *hash)).collect();
        let count = ranks.len().div_ceil(FORGOTTEN_ONE_IN);
        ranks.select_nth_unstable(count - 1);
        for (_, hash) in &ranks[..count] {
            self.remove(*hash);
        }
        self.records.shrink_to(ranks.len());
        self.forgotten += count;
        if self.forgotten >= TURNOVERS_PER_HALVING * ranks.len() {
            self.forgotten = 0;
            for record in self.records.values_mut() {
                record.count = record.count.div_ceil(2);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::memory::Budget;

    const ROOM_BYTES: u64 = 16 * RECORD_BYTES;

    fn add(shard: &mut Shard, number: u64, count: u64) {
        let record = Record {
            scope: 0,
            target: "".into(),
            host_id: 0,
            count,
            last_access_millis: number,
            length: None,
        };
        shard.insert(number, record, ROOM_BYTES);
        assert!(shard.get(number).is_some() && shard.bytes() <= ROOM_BYTES);
    }

    #[test]
    fn a_favourite_outlasts_a_scan_but_not_for_ever() {
        let budget = Budget::new(1 << 20);
        let mut shard = Shard::new(budget.stored.reserve(0));
        add(&mut shard, 0, 8);
        (1..200).for_each(|number| add(&mut shard, number, 1));
        assert!(shard.get(0).is_some() && shard.get(1).is_none());
        (200..1000).for_each(|number| add(&mut shard, number, 1));
        assert!(shard.get(0).is_none());
        assert_eq!(budget.used(), shard.records.len() as u64 * RECORD_BYTES);
    }
}
