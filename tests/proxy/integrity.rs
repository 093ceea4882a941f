//! Exact bytes under eviction, by sendfile and by copying.

use std::{fs, thread};

use crate::support::{Content, Daemon, KIB, MIB, Origin, Title, eventually};

const MEMORY: u64 = 16 * MIB;
const ZERO_COPY: &[&str] = &[];
const COPYING: &[&str] = &["store.zero_copy = false"];

/// Serves a title cold and warm, and gives the daemon once the hit is counted.
fn serve_a_hit(settings: &[&str]) -> Daemon {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(4 * MIB));
    let daemon = Daemon::with(origin.address, 4 * MEMORY, settings);
    daemon.get("/film.mp4").open().expect_whole(film);
    daemon.settle();
    daemon
        .get("/film.mp4")
        .open()
        .expect_whole(film)
        .expect_cache("hit");
    daemon.expect_metric("response_bytes_total{outcome=hit}", film.length);
    daemon
}

#[test]
fn hits_go_out_by_sendfile() {
    serve_a_hit(ZERO_COPY).await_metric("sendfile_bytes_total", |bytes| bytes >= 4 * MIB);
}

#[test]
fn hits_are_copied_when_zero_copy_is_off() {
    assert_eq!(serve_a_hit(COPYING).metric("sendfile_bytes_total"), 0);
}

/// Titles of uneven lengths that add up to four times the memory.
fn catalogue(origin: &Origin) -> Vec<(String, Content)> {
    let titles = (0..16).map(|number| {
        let path = format!("/{number}.mp4");
        let length = MEMORY / 4 + number * 100_003 - 750_000;
        let content = origin.put(&path, Title::video(length));
        (path, content)
    });
    titles.collect()
}

fn read_random_ranges(daemon: &Daemon, titles: &[(String, Content)], seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    for step in 0..60 {
        // The favourites drift, so that the policy keeps changing its mind.
        let rank = random
            .usize(..titles.len())
            .min(random.usize(..titles.len()));
        let (path, content) = &titles[(rank + step / 15 * 4) % titles.len()];
        let start = random.u64(..content.length) * random.u64(0..=1);
        let end = content.length.min(start + random.u64(1..2 * MIB));
        let request = daemon
            .get(path)
            .header("user-agent", format!("{seed}/{step}"));
        let response = request.range(start..end).open().expect_status(206);
        if random.u8(..8) == 0 {
            drop(response.expect_bytes(*content, start..start.midpoint(end)));
        } else {
            response.expect_part(*content, start..end);
        }
    }
}

fn random_ranges_are_exact(settings: &[&str]) {
    let origin = Origin::start();
    let titles = catalogue(&origin);
    let daemon = Daemon::with(origin.address, MEMORY, settings);

    thread::scope(|scope| {
        for seed in 0..8 {
            let (daemon, titles) = (&daemon, &titles);
            scope.spawn(move || read_random_ranges(daemon, titles, seed));
        }
    });

    // Until the daemon notices that a viewer has left, that response may start another fill.
    daemon.expect_metric("connections", 0);
    daemon.settle();
    daemon.expect_metric("memory_in_flight_bytes", 0);
    assert!(daemon.metric("evictions_total{region=media}") > 0);
    assert!(daemon.metric("delivered_bytes_total{source=cache}") > 0);
    assert!(daemon.metric("region_bytes") <= MEMORY);
    // Hot chunks count twice while the housekeeper copies them to a huge page.
    daemon.await_metric("memory_used_bytes", |used| used <= MEMORY);
}

#[test]
fn concurrent_random_ranges_are_exact_by_sendfile() {
    random_ranges_are_exact(ZERO_COPY);
}

#[test]
fn concurrent_random_ranges_are_exact_by_copying() {
    random_ranges_are_exact(COPYING);
}

/// The kernel still refers to a chunk's pages after sendfile has returned and the daemon
/// has let go of the chunk, so reusing them would change what a paused client receives.
fn paused_hits_survive_reuse_of_their_chunks(settings: &[&str]) {
    let origin = Origin::start();
    // One fits whole into socket buffers; the other leaves the daemon blocked mid-body.
    let victims = [("/short.mp4", 300 * KIB), ("/long.mp4", 6 * MIB)];
    let victims = victims.map(|(path, length)| (path, origin.put(path, Title::video(length))));
    let rivals = catalogue(&origin);
    let daemon = Daemon::with(origin.address, MEMORY, settings);
    let paused = victims.map(|(path, content)| {
        daemon.get(path).open().expect_whole(content);
        daemon.settle();
        let hit = daemon.get(path).small_buffer().open().expect_cache("hit");
        (hit.expect_bytes(content, 0..KIB), content)
    });

    let mut plays = 0;
    eventually("the whole cache to be replaced twice", || {
        let (path, content) = &rivals[plays / 6 % rivals.len()];
        plays += 1;
        let request = daemon.get(path).header("user-agent", plays);
        request.open().expect_whole(*content);
        daemon.metric("evicted_bytes_total{region=media}") > 2 * MEMORY
    });
    for (path, content) in victims {
        let before = origin.body_bytes();
        daemon.get(path).open().expect_whole(content);
        let evicted = origin.body_bytes() - before;
        assert!(evicted > content.length / 2, "{path} lost only {evicted}");
    }

    for (response, content) in paused {
        response.expect_rest(content, KIB);
    }
}

#[test]
fn a_paused_hit_by_sendfile_survives_reuse_of_its_chunks() {
    paused_hits_survive_reuse_of_their_chunks(ZERO_COPY);
}

#[test]
fn a_paused_hit_by_copying_survives_reuse_of_its_chunks() {
    paused_hits_survive_reuse_of_their_chunks(COPYING);
}

const HUGE_PAGE: u64 = 2 * MIB;
const LRU_WITH_DEBUG_LOG: &[&str] = &["media.policy = 'chunk-lru'", "log.level = 'debug'"];

/// Plays a new title until all of it is on huge pages, or the kernel turns out to give none.
fn heat(daemon: &Daemon, path: &str, content: Content) {
    let moves = daemon.metric("huge_page_moves_total") + content.length / HUGE_PAGE;
    let play = || drop(daemon.get(path).open().expect_whole(content));
    play();
    daemon.settle();
    (0..16).for_each(|_| play());
    let page_size = fs::read_to_string("/sys/kernel/mm/transparent_hugepage/hpage_pmd_size");
    if page_size.is_ok_and(|size| size.trim().parse() == Ok(HUGE_PAGE)) {
        eventually("a move to huge pages, or a refusal", || {
            play();
            daemon.metric("huge_page_moves_total") >= moves
                || daemon.log().contains("no huge page for a hot run")
        });
    }
}

/// Pauses a hit on a hot title's first `sent` bytes, and evicts all but half of its first run.
fn paused_hit_survives_the_breakup_of_its_huge_page(length: u64, sent: u64) {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(length));
    let daemon = Daemon::with(origin.address, MEMORY, LRU_WITH_DEBUG_LOG);
    heat(&daemon, "/film.mp4", film);
    let request = daemon.get("/film.mp4").range(0..sent).small_buffer();
    let paused = request.open().expect_cache("hit");
    let paused = paused.expect_bytes(film, 0..KIB);

    let use_the_kept_half = || {
        let (kept, before) = (HUGE_PAGE / 2..HUGE_PAGE, origin.body_bytes());
        let response = daemon.get("/film.mp4").range(kept.clone()).open();
        response.expect_cache("hit").expect_part(film, kept);
        assert_eq!(origin.body_bytes(), before, "the kept half was fetched");
    };
    for number in 0..2 * MEMORY / MIB {
        use_the_kept_half();
        let path = format!("/{number}.mp4");
        let rival = origin.put(&path, Title::video(MIB));
        daemon.get(&path).open().expect_whole(rival);
        daemon.settle();
    }
    // Only another hot run can take the place of a huge page that was freed.
    let successor = origin.put("/successor.mp4", Title::video(HUGE_PAGE));
    heat(&daemon, "/successor.mp4", successor);
    use_the_kept_half();

    let before = origin.body_bytes();
    daemon.get("/film.mp4").open().expect_whole(film);
    let evicted = origin.body_bytes() - before;
    assert!(evicted >= length - HUGE_PAGE / 2, "lost only {evicted}");
    paused.expect_bytes(film, KIB..sent).expect_end();
}

#[test]
fn a_hit_left_in_socket_buffers_survives_reuse_of_its_huge_page() {
    paused_hit_survives_the_breakup_of_its_huge_page(HUGE_PAGE, 160 * KIB);
}

#[test]
fn a_hit_blocked_mid_body_survives_the_breakup_of_its_huge_page() {
    paused_hit_survives_the_breakup_of_its_huge_page(3 * HUGE_PAGE, 3 * HUGE_PAGE);
}
