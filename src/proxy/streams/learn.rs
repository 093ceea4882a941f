//! Parses a manifest off the runtime's threads, and enters its segments in the registry.

use std::borrow::Cow;
use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use flate2::read::MultiGzDecoder;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::registry::{Entry, Manifest, Rendition};
use super::{mark_as_segment, unix_seconds};
use crate::memory::Reservation;
use crate::proxy::ask::Ask;
use crate::proxy::prefetch::{self, Wish};
use crate::store::{Part, Title};
use crate::streams::{self, SEGMENT_OVERHEAD_BYTES};

/// How long a manifest's end is kept from its client. A parse that has begun goes on.
const PATIENCE: Duration = Duration::from_millis(500);
/// A manifest's own record, or a rendition's with the viewer who waits at its edge.
const RECORD_BYTES: u64 = 1024;

/// A manifest on its way to a client.
pub(super) struct Lesson {
    pub ask: Arc<Ask>,
    pub title: Option<Arc<Title>>,
    pub owner: Option<u64>,
    pub is_gzip: bool,
    pub body: Vec<u8>,
    pub reservation: Reservation,
}

impl Lesson {
    /// False if the manifest is too large to be read.
    pub fn append(&mut self, bytes: &[u8]) -> bool {
        let length = (self.body.len() + bytes.len()) as u64;
        let fits = length <= self.ask.config().streams.max_manifest_size;
        if fits {
            self.body.extend_from_slice(bytes);
            self.reservation.resize(self.body.capacity() as u64);
        }
        fits
    }

    pub async fn learn(self) {
        let proxy = self.ask.client.proxy.clone();
        let (key_hash, digest) = (self.hash(self.ask.key.as_bytes()), self.hash(&self.body));
        let now = unix_seconds(SystemTime::now());
        let registry = &proxy.streams.registry;
        if registry.has_read(key_hash, self.owner, digest, now) {
            return self.mark_as_read(now);
        }
        let parse = async {
            let turn = proxy.streams.parsers.clone().acquire_owned().await;
            // First, so that a manifest that makes the parser panic is not tried on every hit.
            self.mark_as_read(now);
            spawn_blocking(move || {
                self.register(key_hash, digest);
                drop(turn);
            })
            .await
        };
        // The client gets its manifest whatever becomes of this.
        let _ = timeout(PATIENCE, parse).await;
    }

    fn hash(&self, bytes: &[u8]) -> u64 {
        self.ask.proxy().store.hash(bytes)
    }

    fn mark_as_read(&self, now: u32) {
        if let Some(title) = &self.title {
            title.stream_mark.store(now, Relaxed);
        }
    }

    /// One that cannot be read is entered as empty, so that it is not parsed again at once.
    fn register(&self, key_hash: u64, digest: u64) {
        let (proxy, now) = (self.ask.proxy(), SystemTime::now());
        let most_bytes = (proxy.budget.limit() / 32).max(256 << 10);
        let mut renditions = self.renditions(most_bytes, now).unwrap_or_else(|error| {
            tracing::debug!(path = ?self.ask.uri.path(), %error, "a manifest was not read");
            proxy.metrics.unread_manifests.inc();
            Vec::new()
        });
        let mut bytes = RECORD_BYTES;
        renditions.retain(|rendition| {
            let costs = rendition.entries.iter().map(|it| it.wish.heap_bytes());
            let cost: u64 = costs.map(|cost| cost + SEGMENT_OVERHEAD_BYTES).sum();
            let fits = bytes + cost + RECORD_BYTES <= most_bytes;
            bytes += if fits { cost + RECORD_BYTES } else { 0 };
            fits
        });
        let manifest = Manifest {
            owner: self.owner,
            digest,
            read_at: unix_seconds(now),
            renditions: renditions.clone(),
            reservation: proxy.budget.stored.reserve(bytes),
        };
        let replaced = proxy
            .streams
            .registry
            .insert(key_hash, manifest, most_bytes);
        for entry in renditions.iter().flat_map(|it| &it.entries) {
            let titles = proxy.store.variants(&entry.wish.key);
            titles.iter().for_each(|title| mark_as_segment(title));
        }
        replaced.iter().for_each(|old| self.move_edge(old, now));
    }

    fn renditions(&self, most_bytes: u64, now: SystemTime) -> anyhow::Result<Vec<Arc<Rendition>>> {
        let mut text = Cow::from(&self.body);
        if self.is_gzip {
            let (limit, mut plain) = (self.ask.config().streams.max_manifest_size, Vec::new());
            let decoder = MultiGzDecoder::new(&*self.body);
            let length = decoder.take(limit + 1).read_to_end(&mut plain)?;
            anyhow::ensure!(
                length as u64 <= limit,
                "it passes streams.max_manifest_size"
            );
            text = plain.into();
        }
        let read = streams::read(&text, &self.ask.uri, most_bytes, now)?;
        let keyed = read.into_iter().map(|rendition| self.keyed(rendition));
        let keyed = keyed.filter(|rendition| !rendition.entries.is_empty());
        Ok(keyed.map(Arc::new).collect())
    }

    /// Leaves out the segments of other routes. A host is never contacted, so any may be an alias.
    fn keyed(&self, rendition: streams::Rendition) -> Rendition {
        let mut previous_host = None;
        let entries = rendition.segments.into_iter().filter_map(|segment| {
            let host = segment.place.host;
            let host = host.filter(|host| Some(&**host) != self.ask.host());
            let moves_away = host.is_some() && host != previous_host;
            previous_host = host;
            let wish = Wish::new(&self.ask, &segment.place.target, segment.range)?;
            Some(Entry {
                key_hash: self.hash(wish.key.as_bytes()),
                wish,
                is_init: segment.is_init,
                moves_away,
                available_at: segment.available_at,
            })
        });
        let entries: Box<[Entry]> = entries.collect();
        // Ranges of one file are one title already.
        let is_grouped = rendition.finished
            && self.owner.is_none()
            && entries.iter().all(|entry| entry.wish.range.is_none());
        let first_part = self.first_part(&entries, rendition.typical_bytes);
        Rendition {
            entries,
            finished: rendition.finished,
            first_part: first_part.filter(|_| is_grouped),
            ..Rendition::default()
        }
    }

    /// Named for its segments, as the manifest's own URL may differ from one session to the next.
    fn first_part(&self, entries: &[Entry], typical_bytes: Option<u64>) -> Option<Part> {
        let keys = entries.iter().map(|entry| entry.key_hash.to_le_bytes());
        Some(Part {
            rendition: self.hash(&keys.flatten().collect::<Vec<u8>>()),
            position: 0,
            count: entries.len().try_into().ok()?,
            typical_bytes,
        })
    }

    /// Fetches the successor of what was the last segment, for a viewer who has had that.
    fn move_edge(&self, old: &Rendition, now: SystemTime) {
        let (proxy, settings) = (&self.ask.client.proxy, &self.ask.config().streams);
        let found = old.entries.last().and_then(|last| {
            let registry = &proxy.streams.registry;
            registry.find(last.key_hash, last.wish.start(), self.owner)
        });
        let Some((rendition, position)) = found else {
            return;
        };
        let paused_until = old.paused_until.load(Relaxed);
        rendition.paused_until.fetch_max(paused_until, Relaxed);
        let waiting = old.at_edge.lock().take();
        let Some(viewer) = waiting.filter(|it| it.is_within(settings.hold, now)) else {
            return;
        };
        if let Some(next) = rendition.after(position, now) {
            prefetch::start(proxy, &viewer, next, Some(&rendition));
        } else if rendition.is_live_edge(position) {
            rendition.wait_at_edge(|| Some(*viewer));
        }
    }
}
