//! A clean stop and start loses nothing.

use crate::site::{Site, crash, objects, play, stop};
use crate::support::{CHUNK, KIB, MIB, Title, eventually};

#[test]
fn titles_of_every_kind_are_hits_after_two_restarts() {
    let site = Site::new();
    let unvalidated = |title: Title| title.without("etag").without("last-modified");
    let titles = [
        ("/sparse.mp4", Title::video(3 * MIB + 17)),
        ("/whole.mp4", unvalidated(Title::video(2 * CHUNK + 1))),
        ("/even.mp4", unvalidated(Title::video(2 * CHUNK))),
        ("/page.html", Title::new("text/html", 900)),
        ("/empty.txt", Title::new("text/plain", 0)),
    ];
    let titles =
        titles.map(|(path, title)| (path, site.origin.put(path, title.header("x-note", path))));
    let mut daemon = site.start();
    titles
        .iter()
        .for_each(|&(path, content)| play(&daemon, path, content));
    let asked = site.origin.request_count();
    let held = |daemon: &crate::support::Daemon| {
        ["media", "general"]
            .map(|region| daemon.metric(&format!("region_objects{{region={region}}}")))
    };
    for _ in 0..2 {
        stop(daemon);
        daemon = site.start();
        assert_eq!(held(&daemon), [3, 2]);
        for (path, content) in titles {
            daemon
                .get(path)
                .open()
                .expect_header("x-note", path)
                .expect_whole(content);
        }
        site.origin.expect_requests(asked);
    }
}

#[test]
fn a_partly_held_title_costs_only_its_gaps() {
    let site = Site::new();
    let film = site.origin.put("/film.mp4", Title::video(8 * CHUNK));
    let daemon = site.start();
    for span in [0..CHUNK, 5 * CHUNK..7 * CHUNK] {
        daemon
            .get("/film.mp4")
            .range(span.clone())
            .open()
            .expect_part(film, span);
    }
    daemon.settle();
    stop(daemon);
    assert_eq!(site.cost(&site.start(), "/film.mp4", film), 5 * CHUNK);
}

#[test]
fn a_title_ages_while_the_daemon_is_down_and_is_then_only_revalidated() {
    let site = Site::new();
    let film = site.origin.put(
        "/film.mp4",
        Title::video(MIB).header("cache-control", "max-age=1"),
    );
    let daemon = site.start();
    play(&daemon, "/film.mp4", film);
    let fetched = std::time::Instant::now();
    stop(daemon);
    eventually("the lifetime to pass", || fetched.elapsed().as_secs() >= 1);
    assert_eq!(site.cost(&site.start(), "/film.mp4", film), 0);
    assert!(
        site.origin
            .await_request(1)
            .headers
            .get("if-none-match")
            .is_some()
    );
}

#[test]
fn variants_stay_apart() {
    let site = Site::new();
    let daemon = site.start();
    let variants = ["en", "de"].map(|language| {
        let page = site.origin.put(
            "/page",
            Title::new("text/html", KIB).header("vary", "accept-language"),
        );
        daemon
            .get("/page")
            .header("accept-language", language)
            .open()
            .expect_whole(page);
        (language, page)
    });
    daemon.settle();
    stop(daemon);
    let daemon = site.start();
    for (language, page) in variants {
        daemon
            .get("/page")
            .header("accept-language", language)
            .open()
            .expect_whole(page);
    }
    site.origin.expect_requests(2);
    daemon
        .get("/page")
        .header("accept-language", "fr")
        .open()
        .expect_status(200);
    site.origin.expect_requests(3);
}

#[test]
fn history_survives_a_stop_and_then_a_crash() {
    let site = Site::new();
    let film = site.origin.put("/film.mp4", Title::video(CHUNK));
    let plays = |daemon: &_| objects(daemon)[0]["plays"].as_f64().unwrap();
    let daemon = site.start();
    for viewer in 0..20 {
        daemon
            .get("/film.mp4")
            .header("user-agent", viewer)
            .open()
            .expect_whole(film);
    }
    daemon.expect_metric("starts_total", 20);
    let before = plays(&daemon);
    assert!(before > 10.0, "{before}");
    stop(daemon);

    let daemon = site.start();
    let after = plays(&daemon);
    assert!(
        (after / before - 1.0).abs() < 0.05,
        "{before} became {after}"
    );
    crash(daemon);

    let daemon = site.start();
    assert_eq!(site.cost(&daemon, "/film.mp4", film), CHUNK);
    assert!(plays(&daemon) > 0.95 * before);
}
