//! The store's own thread. It does the policies' work for hits, makes room for what connections
//! and fills have taken, and moves hot runs to huge pages.

use std::sync::Weak;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use super::mapping::HUGE_PAGE_BYTES;
use super::{Store, footprint};

const PERIOD: Duration = Duration::from_millis(250);
const MOVES_PER_ROUND: usize = 64;
/// How long to leave the kernel alone after it had no huge page to give.
const RESPITE: Duration = Duration::from_secs(60);

pub(super) fn run(store: &Weak<Store>) {
    let (mut next_round, mut next_move) = (Instant::now(), Instant::now());
    while let Some(store) = store.upgrade() {
        // A full journal wakes the thread between rounds, for this alone.
        drop(store.current_ledger());
        if Instant::now() >= next_round {
            next_round = Instant::now() + PERIOD;
            keep_within_limit(&store);
            store.arena.check_page_size();
            if Instant::now() >= next_move
                && let Err(error) = move_hot_runs(&store)
            {
                tracing::debug!(%error, "no huge page for a hot run");
                next_move = Instant::now() + RESPITE;
            }
        }
        drop(store);
        thread::park_timeout(next_round.saturating_duration_since(Instant::now()));
    }
}

fn keep_within_limit(store: &Store) {
    let unaccounted_bytes = footprint::unaccounted_bytes(store);
    store
        .pace
        .budget
        .unaccounted
        .store(unaccounted_bytes, Relaxed);
    store.ledger.lock().rebalance();
}

fn move_hot_runs(store: &Store) -> std::io::Result<()> {
    for _ in 0..MOVES_PER_ROUND {
        let Some((title, start)) = store.ledger.lock().take_hot_run() else {
            break;
        };
        let offsets = (start..start + HUGE_PAGE_BYTES).step_by(store.chunk_bytes() as usize);
        let read = |offset| title.read(offset..offset + store.chunk_bytes());
        let Some(chunks) = offsets.map(read).collect::<Option<Vec<_>>>() else {
            continue;
        };
        let moved = store
            .arena
            .gather(&chunks, title.chunk_before(start).as_deref())?;
        drop(chunks);
        // Under the ledger's lock, no chunk of the run is evicted half-way through.
        let _ledger = store.ledger.lock();
        store
            .metrics
            .huge_page_moves
            .add(u64::from(!moved.is_empty()));
        title.replace_chunks(start, moved);
    }
    Ok(())
}
