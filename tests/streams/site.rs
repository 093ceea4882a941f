//! An origin with manifests and segments, and a daemon in front of it.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::support::{Content, Daemon, Ending, KIB, MIB, Origin, Received, Reply, Request, Title};

pub const SEGMENT_BYTES: u64 = 100 * KIB;
pub const PLAYLIST: &str = "/v/index.m3u8";

pub struct Site {
    pub origin: Origin,
    pub daemon: Daemon,
    /// At `/v/0.ts` and on.
    pub segments: Vec<Content>,
    texts: Arc<Mutex<HashMap<String, Vec<u8>>>>,
}

pub fn playlist<T: AsRef<str>>(references: impl IntoIterator<Item = T>) -> String {
    let entry = |reference: T| format!("#EXTINF:2,\n{}\n", reference.as_ref());
    let entries: String = references.into_iter().map(entry).collect();
    format!("#EXTM3U\n#EXT-X-TARGETDURATION:2\n{entries}")
}

pub fn live(numbers: Range<usize>) -> String {
    playlist(numbers.map(|number| format!("{number}.ts")))
}

pub fn finished(numbers: Range<usize>) -> String {
    live(numbers) + "#EXT-X-ENDLIST\n"
}

pub fn is_prefetch(request: &Received) -> bool {
    request.headers.get("sec-purpose") == Some("prefetch")
}

impl Site {
    pub fn new(settings: &[&str]) -> Self {
        Self::sized(256 * MIB, SEGMENT_BYTES, settings)
    }

    pub fn sized(memory_bytes: u64, segment_bytes: u64, settings: &[&str]) -> Self {
        let origin = Origin::start();
        let put = |number| origin.put(&format!("/v/{number}.ts"), Title::video(segment_bytes));
        let site = Self {
            segments: (0..8).map(put).collect(),
            daemon: Daemon::with(origin.address, memory_bytes, settings),
            origin,
            texts: Arc::default(),
        };
        site.script(|_, _| {});
        site
    }

    /// One whose playlist of all its segments has been read.
    pub fn showing(settings: &[&str]) -> Self {
        let site = Self::new(settings);
        site.show(finished(0..8));
        site
    }

    pub fn script(&self, mut script: impl FnMut(&Received, &mut Reply) + Send + 'static) {
        let texts = self.texts.clone();
        self.origin.script(move |request, reply| {
            reply.literal = texts.lock().get(request.path()).cloned();
            script(request, reply);
        });
    }

    pub fn publish(&self, path: &str, text: impl Into<Vec<u8>>, headers: &[(&str, &str)]) {
        let text = text.into();
        let mut title = Title::new("text/plain", text.len() as u64);
        for (name, value) in headers {
            title = title.header(name, value);
        }
        self.texts.lock().insert(path.to_owned(), text);
        self.origin.put(path, title);
    }

    /// Publishes a playlist that cannot be cached, and reads it.
    pub fn show(&self, text: String) {
        self.publish(PLAYLIST, &*text, &[("cache-control", "no-store")]);
        assert_eq!(self.daemon.get(PLAYLIST).open().text(), text);
        self.await_learning();
    }

    /// Fetches a manifest, and waits until it is learnt.
    #[track_caller]
    pub fn learn(&self, request: Request) -> Vec<u8> {
        let body = self.fetch(request);
        self.await_learning();
        body
    }

    /// A manifest's end waits only half a second for its parse, but its copy counts as in flight
    /// for as long as that takes.
    #[track_caller]
    pub fn await_learning(&self) {
        self.daemon.expect_metric("memory_in_flight_bytes", 0);
    }

    pub fn segment(&self, number: usize) -> Request {
        self.daemon.get(&format!("/v/{number}.ts"))
    }

    #[track_caller]
    pub fn play(&self, number: usize) {
        let response = self.segment(number).open();
        response.expect_whole(self.segments[number]);
        self.daemon.settle();
    }

    #[track_caller]
    pub fn fetch(&self, request: Request) -> Vec<u8> {
        let mut response = request.open();
        assert!(matches!(response.status, 200 | 206), "{}", response.status);
        let (body, ending) = response.rest();
        assert_eq!(ending, Ending::Complete);
        self.daemon.settle();
        body
    }

    pub fn prefetches(&self) -> Vec<Received> {
        self.daemon.settle();
        let requests = self.origin.requests();
        requests.into_iter().filter(is_prefetch).collect()
    }

    #[track_caller]
    pub fn expect_prefetched(&self, targets: &[&str]) {
        let prefetched: Vec<_> = self.prefetches().into_iter().map(|it| it.target).collect();
        assert_eq!(prefetched, targets);
    }

    pub fn requests_for(&self, path: &str) -> usize {
        let requests = self.origin.requests();
        requests.iter().filter(|it| it.path() == path).count()
    }
}
