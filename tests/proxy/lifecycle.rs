//! Health, logs and the drain.

use std::net::TcpStream;

use crate::support::{Daemon, Ending, KIB, MIB, Origin, Signal, Title, eventually};

#[test]
fn the_admin_listener_reports_health_and_readiness() {
    let origin = Origin::start();
    let daemon = Daemon::start(origin.address);

    daemon.admin("GET", "/healthz").open().expect_status(200);
    daemon.admin("GET", "/readyz").open().expect_status(200);
    daemon.admin("GET", "/unknown").open().expect_status(404);

    origin.expect_requests(0);
}

#[test]
fn admin_paths_on_the_proxy_listener_belong_to_the_origin() {
    let origin = Origin::start();
    let page = origin.put("/metrics", Title::new("text/plain", KIB));
    let daemon = Daemon::start(origin.address);

    daemon.get("/metrics").open().expect_whole(page);
}

#[test]
fn the_log_names_the_address_being_served() {
    let origin = Origin::start();
    let daemon = Daemon::start(origin.address);

    let address = daemon.address.to_string();
    eventually("the address in the log", || daemon.log().contains(&address));
}

#[test]
fn sigterm_finishes_responses_under_way_and_takes_no_more() {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(2 * MIB));
    let cover = origin.put("/cover.jpg", Title::new("image/jpeg", KIB));
    let gate = origin.hold_at(MIB);
    let daemon = Daemon::start(origin.address);
    let idle = daemon.get("/cover.jpg").open().expect_whole(cover);
    let viewer = daemon.get("/film.mp4").open().expect_bytes(film, 0..MIB);

    daemon.signal(Signal::TERM);

    idle.into_connection().expect_closed();
    eventually("the listener to close", || {
        TcpStream::connect(daemon.address).is_err()
    });
    daemon.admin("GET", "/readyz").open().expect_status(503);
    daemon.admin("GET", "/healthz").open().expect_status(200);
    gate.open();
    viewer.expect_rest(film, MIB);
    assert!(daemon.await_exit().success());
}

#[test]
fn the_drain_gives_up_on_a_response_that_outlasts_its_timeout() {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(MIB));
    let gate = origin.hold_at(KIB);
    let daemon = Daemon::with(origin.address, 64 * MIB, &["drain_timeout = '200ms'"]);
    let mut viewer = daemon.get("/film.mp4").open().expect_bytes(film, 0..KIB);

    daemon.signal(Signal::TERM);

    assert_eq!(viewer.rest(), (Vec::new(), Ending::Aborted));
    assert!(daemon.await_exit().code().is_some(), "killed by the signal");
    gate.open();
}
