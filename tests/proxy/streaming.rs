//! Misses, hits and partly cached titles.

use crate::support::{CHUNK, Daemon, KIB, MIB, Origin, READ_AHEAD, Title};

#[test]
fn a_miss_fills_the_cache_and_the_next_request_hits() {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(3 * MIB + 17));
    let daemon = Daemon::start(origin.address);

    let cold = daemon.get("/film.mp4").open().expect_whole(film);
    let cold = cold.expect_cache("fwd=uri-miss");
    daemon.settle();
    let warm = daemon.get("/film.mp4").open().expect_whole(film);
    let warm = warm.expect_cache("hit");

    for response in [cold, warm] {
        response
            .expect_header("content-type", "video/mp4")
            .expect_header("content-length", film.length)
            .expect_header("etag", format!("\"v{}\"", film.seed))
            .expect_no_header("content-range");
    }
    origin.expect_requests(1);
    assert_eq!(origin.body_bytes(), film.length);
}

#[test]
fn a_miss_reaches_the_client_before_its_first_chunk_is_complete() {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(MIB));
    let gate = origin.hold_at(10 * KIB);
    let daemon = Daemon::start(origin.address);

    let viewer = daemon.get("/film.mp4").open().expect_status(200);
    let viewer = viewer.expect_bytes(film, 0..10 * KIB);
    gate.open();
    viewer.expect_rest(film, 10 * KIB);
}

#[test]
fn titles_that_end_around_a_chunk_edge_are_exact_cold_and_warm() {
    let origin = Origin::start();
    let daemon = Daemon::start(origin.address);
    let lengths = [0, 1, 4097, CHUNK - 1, CHUNK, CHUNK + 1, 2 * CHUNK];
    for length in lengths {
        let path = format!("/{length}.mp4");
        let clip = origin.put(&path, Title::video(length));
        daemon.get(&path).open().expect_whole(clip);
        daemon.settle();
        daemon.get(&path).open().expect_whole(clip);
    }
    origin.expect_requests(lengths.len());
}

#[test]
fn misses_in_turn_reuse_one_origin_connection() {
    let origin = Origin::start();
    let daemon = Daemon::start(origin.address);
    for number in 0..8 {
        let path = format!("/{number}.mp4");
        let clip = origin.put(&path, Title::video(300 * KIB));
        daemon.get(&path).open().expect_whole(clip);
        daemon.settle();
        daemon.expect_metric("origin_connections", 0);
    }
    origin.expect_requests(8);
    assert_eq!(origin.connections(), 1);
}

#[test]
fn one_client_connection_carries_misses_hits_and_heads() {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(MIB + 1));
    let daemon = Daemon::start(origin.address);
    let get = daemon.get("/film.mp4");

    let last = get.clone().open().expect_whole(film);
    let head = daemon.request("HEAD", "/film.mp4");
    let last = head.send_on(last.into_connection()).response();
    let last = last.expect_status(200).into_connection();
    let last = get.clone().range(5..CHUNK + 5).send_on(last).response();
    let last = last.expect_part(film, 5..CHUNK + 5).into_connection();
    get.send_on(last).response().expect_whole(film);
}

#[test]
fn a_title_with_gaps_is_one_response_and_each_gap_one_request() {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(16 * CHUNK + 99));
    let daemon = Daemon::start(origin.address);
    for span in [0..2 * CHUNK, 8 * CHUNK..10 * CHUNK] {
        let part = daemon.get("/film.mp4").range(span.clone()).open();
        part.expect_part(film, span);
        daemon.settle();
    }

    let whole = daemon.get("/film.mp4").open().expect_whole(film);
    whole.expect_cache("fwd=partial");

    origin.expect_requests(4);
    let gaps = [2, 3].map(|number| origin.await_request(number).span(film.length));
    let expected = [2 * CHUNK..8 * CHUNK, 10 * CHUNK..film.length];
    assert_eq!(gaps, expected.map(Some));
    assert_eq!(origin.body_bytes(), film.length);
}

#[test]
fn a_cached_prefix_plays_while_the_origin_has_yet_to_answer() {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(4 * MIB));
    let daemon = Daemon::start(origin.address);
    let prefix = daemon.get("/film.mp4").range(0..MIB).open();
    prefix.expect_part(film, 0..MIB);
    daemon.settle();
    let gate = origin.hold_heads();

    let viewer = daemon.get("/film.mp4").small_buffer().open();
    // The rest is asked for before the viewer has read any of the prefix.
    gate.await_arrivals(1);
    let viewer = viewer.expect_status(200).expect_bytes(film, 0..MIB);
    gate.open();
    viewer.expect_rest(film, MIB);
}

#[test]
fn a_fill_stops_soon_after_its_only_viewer_leaves() {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(4096 * MIB));
    let daemon = Daemon::start(origin.address);

    let viewer = daemon.get("/film.mp4").small_buffer().open();
    drop(viewer.expect_bytes(film, 0..CHUNK));

    daemon.settle();
    origin.await_open_connections(0);
    // Socket buffers towards the viewer take several megabytes more.
    let fetched = daemon.metric("origin_bytes_total");
    assert!(fetched < READ_AHEAD + 16 * MIB, "fetched {fetched}");
}

#[test]
fn a_paused_viewer_lets_go_of_the_origin_and_later_plays_on() {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(64 * MIB));
    let settings = ["origin.pause_timeout = '100ms'"];
    let daemon = Daemon::with(origin.address, 256 * MIB, &settings);

    let viewer = daemon.get("/film.mp4").small_buffer().open();
    let viewer = viewer.expect_bytes(film, 0..CHUNK);
    origin.await_open_connections(0);
    assert!(origin.body_bytes() < film.length);

    viewer.expect_rest(film, CHUNK);
}

#[test]
fn a_title_larger_than_memory_is_delivered_within_the_budget() {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(96 * MIB));
    let daemon = Daemon::with(origin.address, 16 * MIB, &[]);

    for _ in 0..2 {
        let mut viewer = daemon.get("/film.mp4").open().expect_status(200);
        for start in (0..12).map(|step| step * 8 * MIB) {
            viewer = viewer.expect_bytes(film, start..start + 8 * MIB);
            let used = daemon.metric("memory_used_bytes");
            assert!(used <= 16 * MIB, "used {used}");
        }
        viewer.expect_end();
    }
}
