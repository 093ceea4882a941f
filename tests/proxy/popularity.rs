//! What PPC and LFRR keep when memory is short.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::support::{Content, Daemon, MIB, Origin, Title, eventually};

const MEMORY: u64 = 32 * MIB;

struct Film<'a> {
    origin: &'a Origin,
    daemon: &'a Daemon,
    path: String,
    content: Content,
}

impl<'a> Film<'a> {
    fn new(origin: &'a Origin, daemon: &'a Daemon, length: u64) -> Self {
        let title = Title::video(length);
        let path = format!("/{}.mp4", title.content.seed);
        Self {
            origin,
            daemon,
            content: origin.put(&path, title),
            path,
        }
    }

    /// Plays to the end as a new viewer, and gives the prefix that came from memory.
    fn play(&self) -> u64 {
        static VIEWERS: AtomicU64 = AtomicU64::new(0);
        let viewer = format!("player/{}", VIEWERS.fetch_add(1, Ordering::Relaxed));
        let earlier = self.origin.request_count();
        let request = self.daemon.get(&self.path).header("user-agent", viewer);
        request.open().expect_whole(self.content);
        self.daemon.settle();

        let length = self.content.length;
        let fetches = self.origin.requests().into_iter().skip(earlier);
        let starts = fetches.map(|fetch| fetch.span(length).map_or(0, |span| span.start));
        starts.min().unwrap_or(length)
    }
}

#[test]
fn while_memory_is_free_even_a_title_played_once_is_kept_whole() {
    let origin = Origin::start();
    let daemon = Daemon::with(origin.address, MEMORY, &[]);
    let films = [(); 5].map(|()| Film::new(&origin, &daemon, 4 * MIB));

    assert_eq!(films.each_ref().map(Film::play), [0; 5]);
    assert_eq!(films.each_ref().map(Film::play), [4 * MIB; 5]);
}

#[test]
fn a_run_of_titles_played_once_does_not_displace_a_popular_one() {
    let origin = Origin::start();
    let daemon = Daemon::with(origin.address, MEMORY, &[]);
    let popular = Film::new(&origin, &daemon, 4 * MIB);
    for _ in 0..8 {
        popular.play();
    }

    for _ in 0..16 {
        Film::new(&origin, &daemon, 4 * MIB).play();
    }

    assert_eq!(popular.play(), 4 * MIB);
}

#[test]
fn a_title_that_becomes_popular_wins_room_in_a_full_cache() {
    let origin = Origin::start();
    let daemon = Daemon::with(origin.address, MEMORY, &[]);
    for _ in 0..10 {
        Film::new(&origin, &daemon, 4 * MIB).play();
    }

    let rising = Film::new(&origin, &daemon, 4 * MIB);
    let prefixes = [(); 8].map(|()| rising.play());

    assert_eq!(prefixes[7], 4 * MIB, "{prefixes:?}");
    assert!(daemon.metric("evictions_total{region=media}") > 0);
}

#[test]
fn prefixes_grow_as_long_as_their_titles_are_popular() {
    let origin = Origin::start();
    let settings = ["media.ppc.period = '1s'"];
    let daemon = Daemon::with(origin.address, 16 * MIB, &settings);
    let [rare, middling, popular] = [(); 3].map(|()| Film::new(&origin, &daemon, 12 * MIB));
    // Gives the prefix that the last of the plays found.
    let round = |film: &Film, plays| (0..plays).fold(0, |_, _| film.play());

    // The rare title comes first and takes most of the memory, so it has to be cut.
    eventually("prefixes in the order of popularity", || {
        let prefixes = [round(&rare, 1), round(&middling, 3), round(&popular, 8)];
        eprintln!("prefixes: {prefixes:?}");
        let [rare, middling, popular] = prefixes;
        rare < middling && middling < popular && rare < 3 * MIB && popular > 5 * MIB
    });
}
