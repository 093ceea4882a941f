//! HEAD and single ranges, cold and warm.

use std::ops::Range;

use crate::support::{CHUNK, Daemon, MIB, Origin, Title};

const LENGTH: u64 = 5 * CHUNK + 1234;

/// Players' probes, and ranges that start or end on either side of a chunk edge.
fn cases() -> Vec<(String, Range<u64>)> {
    let mut cases = vec![
        ("bytes=0-".to_owned(), 0..LENGTH),
        ("bytes=-500".to_owned(), LENGTH - 500..LENGTH),
        ("bytes=-300000".to_owned(), LENGTH - 300_000..LENGTH),
        ("bytes=-99999999".to_owned(), 0..LENGTH),
        ("bytes=700000-99999999".to_owned(), 700_000..LENGTH),
        (format!("bytes={}-", LENGTH - 1), LENGTH - 1..LENGTH),
    ];
    let mut spans = vec![0..1, 0..2];
    for edge in [CHUNK - 1, CHUNK, CHUNK + 1] {
        spans.extend([0..edge, edge..edge + 1, edge..edge + 2 * CHUNK]);
    }
    for span in spans {
        cases.push((format!("bytes={}-{}", span.start, span.end - 1), span));
    }
    cases
}

#[test]
fn a_range_of_a_cold_title_is_exact_and_then_cached() {
    let origin = Origin::start();
    let daemon = Daemon::start(origin.address);
    for (number, (range, span)) in cases().into_iter().enumerate() {
        eprintln!("{range}");
        let path = format!("/{number}.mp4");
        let film = origin.put(&path, Title::video(LENGTH));
        let request = daemon.get(&path).header("range", range);

        request.clone().open().expect_part(film, span.clone());
        daemon.settle();
        request.open().expect_part(film, span).expect_cache("hit");
    }
}

#[test]
fn a_range_of_a_partly_cached_title_is_not_shortened() {
    let origin = Origin::start();
    let daemon = Daemon::start(origin.address);
    for (number, (range, span)) in cases().into_iter().enumerate() {
        eprintln!("{range}");
        let path = format!("/{number}.mp4");
        let film = origin.put(&path, Title::video(LENGTH));
        let second_chunk = daemon.get(&path).range(CHUNK..2 * CHUNK).open();
        second_chunk.expect_part(film, CHUNK..2 * CHUNK);

        let response = daemon.get(&path).header("range", range).open();
        response.expect_part(film, span);
    }
}

#[test]
fn every_range_of_a_warm_title_is_a_hit() {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(LENGTH));
    let daemon = Daemon::start(origin.address);
    daemon.get("/film.mp4").open().expect_whole(film);
    daemon.settle();

    for (range, span) in cases() {
        let response = daemon.get("/film.mp4").header("range", range).open();
        response.expect_part(film, span).expect_cache("hit");
    }
    origin.expect_requests(1);
}

#[test]
fn a_range_past_the_end_gives_416_with_the_length() {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(LENGTH));
    let daemon = Daemon::start(origin.address);

    for _cold_then_warm in 0..2 {
        for start in [LENGTH, LENGTH + 10 * CHUNK] {
            let request = daemon.get("/film.mp4");
            let response = request.header("range", format!("bytes={start}-")).open();
            response
                .expect_status(416)
                .expect_header("content-range", format!("bytes */{LENGTH}"));
        }
        daemon.get("/film.mp4").open().expect_whole(film);
    }
}

#[test]
fn a_cold_seek_fetches_only_the_chunk_that_it_needs() {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(8192 * MIB));
    let daemon = Daemon::start(origin.address);
    let edge = 5000 * MIB;
    let span = edge + 100..edge + 200;

    let seek = daemon.get("/film.mp4").range(span.clone()).open();
    seek.expect_part(film, span);

    origin.expect_requests(1);
    let asked = origin.await_request(0).span(film.length);
    assert_eq!(asked, Some(edge..edge + CHUNK));
}

#[test]
fn a_seek_does_not_wait_for_a_fill_far_behind_it() {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(64 * MIB));
    let gate = origin.hold_at(1000);
    let daemon = Daemon::start(origin.address);
    let from_start = daemon.get("/film.mp4").open().expect_bytes(film, 0..1000);

    let seek = daemon.get("/film.mp4").range(40 * MIB..41 * MIB).open();
    seek.expect_part(film, 40 * MIB..41 * MIB);

    gate.open();
    from_start.expect_bytes(film, 1000..MIB);
}

#[test]
fn an_origin_that_ignores_range_never_yields_misplaced_bytes() {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(LENGTH));
    origin.script(|request, reply| {
        if request.number > 0 {
            reply.ignore_range();
        }
    });
    let daemon = Daemon::start(origin.address);

    for span in [0..CHUNK, 3 * CHUNK + 5..4 * CHUNK] {
        let response = daemon.get("/film.mp4").range(span.clone()).open();
        response.expect_part(film, span);
    }
    daemon.get("/film.mp4").open().expect_whole(film);
}

#[test]
fn head_of_a_cold_title_stays_head_and_does_not_spoil_the_get() {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(LENGTH));
    let daemon = Daemon::start(origin.address);

    let head = daemon.request("HEAD", "/film.mp4").open();
    let head = head.expect_status(200);
    let connection = head
        .expect_header("content-length", LENGTH)
        .into_connection();
    assert_eq!(origin.await_request(0).method, "HEAD");
    assert_eq!(origin.body_bytes(), 0);

    let get = daemon.get("/film.mp4").send_on(connection);
    get.response().expect_whole(film);
}

#[test]
fn head_of_a_partly_cached_title_is_answered_from_memory() {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(LENGTH));
    let daemon = Daemon::start(origin.address);
    let probe = daemon.get("/film.mp4").range(0..2).open();
    probe.expect_part(film, 0..2);
    daemon.settle();

    let head = daemon.request("HEAD", "/film.mp4").open();
    head.expect_status(200)
        .expect_cache("hit")
        .expect_header("content-length", LENGTH)
        .expect_header("accept-ranges", "bytes")
        .expect_no_header("content-range");
    origin.expect_requests(1);
}

#[test]
fn the_content_range_of_a_200_is_kept_out_of_partial_responses() {
    let origin = Origin::start();
    let title = Title::video(100).header("content-range", "bytes 0-99/100");
    let film = origin.put("/film.mp4", title);
    let daemon = Daemon::start(origin.address);
    let whole = daemon.get("/film.mp4").open();
    whole.expect_bytes(film, 0..100).expect_end();
    daemon.settle();

    let part = daemon.get("/film.mp4").range(5..9).open();
    part.expect_part(film, 5..9);
    let parts = daemon.get("/film.mp4").header("range", "bytes=0-1,98-99");
    let parts = parts.open().expect_status(206);
    parts.expect_no_header("content-range");
    origin.expect_requests(1);
}
