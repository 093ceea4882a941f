//! Concurrent viewers of one title.

use std::thread;

use crate::support::{CHUNK, Daemon, KIB, MIB, Origin, Title};

#[test]
fn viewers_who_arrive_before_the_origin_answers_share_one_request() {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(4 * MIB));
    let gate = origin.hold_heads();
    let daemon = Daemon::start(origin.address);

    let viewers: Vec<_> = (0..12).map(|_| daemon.get("/film.mp4").send()).collect();
    gate.await_arrivals(1);
    daemon.expect_metric("connections", 12);
    gate.open();
    thread::scope(|scope| {
        for viewer in viewers {
            scope.spawn(move || viewer.response().expect_whole(film));
        }
    });

    origin.expect_requests(1);
    assert_eq!(origin.body_bytes(), film.length);
}

#[test]
fn a_late_viewer_gets_what_has_arrived_and_joins_the_fill() {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(2 * MIB));
    let arrived = CHUNK + 10 * KIB;
    let gate = origin.hold_at(arrived);
    let daemon = Daemon::start(origin.address);

    let join = || {
        daemon
            .get("/film.mp4")
            .open()
            .expect_bytes(film, 0..arrived)
    };
    let (first, late) = (join(), join());
    gate.open();

    first.expect_rest(film, arrived);
    late.expect_rest(film, arrived);
    origin.expect_requests(1);
    daemon.expect_metric("collapsed_requests_total", 1);
}

#[test]
fn the_fill_goes_on_when_the_viewer_who_began_it_leaves() {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(8 * MIB));
    let gate = origin.hold_at(KIB);
    let daemon = Daemon::start(origin.address);

    let join = || daemon.get("/film.mp4").open().expect_bytes(film, 0..KIB);
    let (first, second) = (join(), join());
    drop(first);
    gate.open();

    second.expect_rest(film, KIB);
    origin.expect_requests(1);
}

#[test]
fn a_paused_first_viewer_does_not_hold_back_the_second() {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(48 * MIB));
    let daemon = Daemon::with(origin.address, 16 * MIB, &[]);

    let paused = daemon.get("/film.mp4").small_buffer().open();
    let paused = paused.expect_bytes(film, 0..KIB);
    daemon.get("/film.mp4").open().expect_whole(film);

    paused.expect_rest(film, KIB);
}
