//! What a client may bring, and the refusal past each limit.

use std::io::Write;

use super::launch::Launched;
use super::peer::{Listener, Peer};
use super::{cover, fetch, start};
use crate::support::{Daemon, Ending, KIB, MIB, Origin, Title, eventually};

#[test]
fn a_large_head_passes_and_one_past_the_limit_gives_431() {
    let (origin, daemon) = start(&[]);
    let content = origin.put("/cover", cover());
    let ask = |bytes| daemon.get("/cover").header("cookie", "c".repeat(bytes));

    ask(63 << 10).open().expect_whole(content);
    ask(65 << 10).open().expect_status(431);
    let crowded = (0..100).fold(daemon.get("/cover"), |request, number| {
        request.header(&format!("x-{number}"), 1)
    });
    crowded.open().expect_status(431);
    origin.expect_requests(1);
}

#[test]
fn a_url_at_the_limit_passes_and_a_longer_one_gives_414() {
    let (origin, daemon) = start(&[]);
    let content = origin.put("/cover", cover());
    let ask = |bytes: usize| daemon.get(&format!("{:a<bytes$}", "/cover?")).open();

    ask(16 << 10).expect_whole(content);
    let refusal = ask((16 << 10) + 1).expect_status(414).text();
    assert!(refusal.contains("16384 bytes"), "{refusal}");
    origin.expect_requests(1);
}

#[test]
fn too_many_ranges_are_ignored_cold_and_warm() {
    let (origin, daemon) = start(&["limits.max_ranges = 2"]);
    let film = origin.put("/film", Title::video(KIB));
    let ask = |ranges| daemon.get("/film").header("range", ranges).open();

    for _ in 0..2 {
        ask("bytes=0-1,10-11,20-21").expect_whole(film);
        daemon.settle();
    }
    ask("bytes=0-1,10-11").expect_status(206);
    assert_eq!(origin.await_request(0).headers.get("range"), None);
}

#[test]
fn a_connection_past_the_limit_gets_503_until_another_closes() {
    let (origin, daemon) = start(&["limits.max_connections = 2"]);
    let content = origin.put("/cover", cover());
    let get = daemon.get("/cover");
    let [staying, leaving] = [(); 2].map(|()| get.clone().open().expect_whole(content));

    let refused = get.clone().open().expect_status(503);
    refused.expect_header("retry-after", 1);
    daemon.expect_metric("refused_connections_total", 1);
    let again = get.clone().send_on(staying.into_connection()).response();
    let _staying = again.expect_whole(content);

    drop(leaving);
    eventually("room for a connection", || get.clone().open().status == 200);
}

#[test]
fn a_silent_an_idle_and_a_trickling_connection_are_closed() {
    let (origin, daemon) = start(&["limits.header_timeout = '2s'"]);
    let content = origin.put("/cover", cover());
    let idle = daemon.get("/cover").open().expect_whole(content);
    let mut silent = Peer::connect(daemon.address);
    let mut trickling = Peer::connect(daemon.address);

    trickling.send("GET /cover HTTP/1.1\r\nx-slow: ");
    eventually("a failed write", || trickling.socket().write(b"a").is_err());

    silent.expect_closed();
    idle.into_connection().expect_closed();
    origin.expect_requests(1);
}

#[test]
fn a_client_that_stops_reading_is_dropped_with_all_that_it_held() {
    let (origin, daemon) = start(&["limits.stall_timeout = '300ms'"]);
    for (path, directives) in [("/kept", "max-age=3600"), ("/relayed", "no-store")] {
        let title = Title::video(1024 * MIB).header("cache-control", directives);
        let film = origin.put(path, title);
        let mut stalled = daemon.get(path).small_buffer().open();

        daemon.expect_metric("connections", 0);
        daemon.expect_metric("origin_connections", 0);
        daemon.settle();

        let (bytes, ending) = stalled.rest();
        film.assert_at(0, &bytes);
        assert_eq!(ending, Ending::Aborted);
    }
}

#[test]
fn a_stalled_upload_gives_408_and_never_looks_complete_to_the_origin() {
    let origin = Listener::start();
    let daemon = Daemon::with(origin.address, 64 * MIB, &["limits.stall_timeout = '2s'"]);
    let mut client = Peer::connect(daemon.address);

    client.send("PUT /a HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n4\r\ndata\r\n");
    let mut server = origin.accept();
    server.expect_head(&["PUT /a "]);
    server.expect_bytes("4\r\ndata\r\n");

    client.expect_head(&["HTTP/1.1 408 "]);
    server.expect_closed();
    daemon.expect_metric("origin_errors_total", 0);
}

#[test]
fn a_slow_origin_does_not_count_against_the_wait_for_a_clients_head() {
    let (origin, daemon) = start(&["limits.header_timeout = '2s'"]);
    let content = origin.put("/cover", cover());
    let gate = origin.hold_heads();
    let waiting = daemon.get("/cover").send();
    gate.await_arrivals(1);

    // A later connection's end shows that the timeout has passed.
    Peer::connect(daemon.address).expect_closed();
    gate.open();

    waiting.response().expect_whole(content);
    daemon.settle();
    fetch(&daemon, daemon.get("/cover")).expect_cache("hit");
}

#[test]
fn a_daemon_out_of_file_descriptors_refuses_and_then_serves_again() {
    let origin = Origin::start();
    let content = origin.put("/cover", cover());
    let daemon = Launched::start(&format!("http://{}", origin.address));
    let visit = || daemon.get("/cover").open().expect_whole(content);
    let early = visit();
    let at_rest = daemon.descriptors().len();
    let limit = at_rest as u64 + 8;
    let mut crowd = Vec::new();
    while daemon.descriptors().range(..limit).count() < limit as usize {
        crowd.push(visit());
    }
    daemon.limit_open_files(limit);

    daemon.get("/cover").open().expect_status(503);
    let hit = daemon.get("/cover").send_on(early.into_connection());
    hit.response().expect_whole(content);

    drop(crowd);
    eventually("descriptors to be freed", || {
        daemon.descriptors().len() <= at_rest
    });
    daemon.get("/cover?new").open().expect_whole(content);
}
