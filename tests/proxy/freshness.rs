//! Lifetimes and revalidation. An Age from the origin makes a title stale without a wait.

use std::time::{Duration, SystemTime};

use httpdate::fmt_http_date;

use crate::support::{Daemon, KIB, MIB, Origin, Title, eventually};

const HOUR: Duration = Duration::from_secs(3600);

fn playlist() -> Title {
    Title::new("application/vnd.apple.mpegurl", KIB).without("cache-control")
}

/// Whether a second request is answered without asking the origin.
fn is_reused(title: Title) -> bool {
    let origin = Origin::start();
    let content = origin.put("/title", title);
    let daemon = Daemon::start(origin.address);
    for _ in 0..2 {
        daemon.get("/title").open().expect_whole(content);
        daemon.settle();
    }
    origin.request_count() == 1
}

#[test]
fn cache_control_sets_the_lifetime() {
    for (directives, reused) in [
        ("max-age=3600", true),
        ("max-age=0, s-maxage=3600", true),
        ("max-age=0", false),
        ("max-age=3600, s-maxage=0", false),
        ("max-age=3600, no-cache", false),
    ] {
        let title = playlist().header("cache-control", directives);
        assert_eq!(is_reused(title), reused, "{directives}");
    }
}

#[test]
fn expires_sets_the_lifetime_unless_cache_control_does() {
    let now = SystemTime::now();
    let future = playlist().header("expires", fmt_http_date(now + HOUR));
    let past = playlist().header("expires", fmt_http_date(now - HOUR));

    assert!(is_reused(future.clone()));
    assert!(!is_reused(past.clone()));
    assert!(!is_reused(playlist().header("expires", "0")));
    assert!(!is_reused(future.header("cache-control", "max-age=0")));
    assert!(is_reused(past.header("cache-control", "max-age=3600")));
}

#[test]
fn without_cache_headers_media_is_reused_but_a_playlist_is_not() {
    assert!(is_reused(Title::video(KIB).without("cache-control")));
    assert!(!is_reused(playlist()));
}

#[test]
fn age_counts_the_time_spent_in_earlier_caches() {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(KIB).header("age", 1000));
    let daemon = Daemon::start(origin.address);
    daemon.get("/film.mp4").open().expect_whole(film);
    daemon.settle();

    let hit = daemon.get("/film.mp4").open().expect_cache("hit");
    let age: u64 = hit.headers.get("age").unwrap().parse().unwrap();
    assert!((1000..1100).contains(&age), "age {age}");
}

#[test]
fn a_title_goes_stale_as_time_passes() {
    let origin = Origin::start();
    let title = Title::video(KIB).header("cache-control", "max-age=2");
    let film = origin.put("/film.mp4", title);
    let daemon = Daemon::start(origin.address);

    eventually("a revalidation", || {
        daemon.get("/film.mp4").open().expect_whole(film);
        daemon.metric("revalidations_total") > 0
    });
    assert_eq!(origin.body_bytes(), film.length);
}

#[test]
fn one_304_refreshes_every_chunk_of_a_stale_title() {
    for (validator, condition, other) in [
        ("etag", "if-none-match", "last-modified"),
        ("last-modified", "if-modified-since", "etag"),
    ] {
        let origin = Origin::start();
        let title = Title::video(3 * MIB).without(other);
        let film = origin.put("/film.mp4", title.clone().header("age", 7200));
        let daemon = Daemon::start(origin.address);
        daemon.get("/film.mp4").open().expect_whole(film);
        daemon.settle();
        origin.put("/film.mp4", title.clone().header("x-revision", 2));

        let stale = daemon.get("/film.mp4").range(0..10).open();
        stale
            .expect_part(film, 0..10)
            .expect_cache("fwd-status=304");
        let fresh = daemon.get("/film.mp4").open().expect_whole(film);
        fresh.expect_cache("hit").expect_header("x-revision", 2);

        origin.expect_requests(2);
        let asked = origin.await_request(1).headers;
        assert_eq!(asked.get(condition), title.headers.get(validator));
        assert_eq!(origin.body_bytes(), film.length);
        daemon.expect_metric("revalidations_total", 1);
    }
}

#[test]
fn revalidation_replaces_a_title_that_changed() {
    let origin = Origin::start();
    let old = origin.put("/film.mp4", Title::video(MIB).header("age", 7200));
    let daemon = Daemon::start(origin.address);
    daemon.get("/film.mp4").open().expect_whole(old);
    daemon.settle();
    let new = origin.put("/film.mp4", Title::video(MIB));

    daemon
        .get("/film.mp4")
        .range(0..10)
        .open()
        .expect_part(new, 0..10);
    daemon.get("/film.mp4").open().expect_whole(new);
}

#[test]
fn revalidation_finds_that_a_title_is_gone() {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(MIB).header("age", 7200));
    let daemon = Daemon::start(origin.address);
    daemon.get("/film.mp4").open().expect_whole(film);
    daemon.settle();

    origin.delete("/film.mp4");

    daemon.get("/film.mp4").open().expect_status(404);
}

#[test]
fn a_clients_conditions_are_answered_from_memory() {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(MIB));
    let daemon = Daemon::start(origin.address);
    let first = daemon.get("/film.mp4").open().expect_whole(film);
    let (current, other) = (first.headers.get("etag").unwrap(), "\"other\"");
    daemon.settle();
    let ask = |name, value| daemon.get("/film.mp4").header(name, value);

    ask("if-none-match", current).open().expect_status(304);
    ask("if-none-match", other).open().expect_whole(film);
    ask("if-range", current)
        .range(5..9)
        .open()
        .expect_part(film, 5..9);
    ask("if-range", other).range(5..9).open().expect_whole(film);

    origin.expect_requests(1);
}
