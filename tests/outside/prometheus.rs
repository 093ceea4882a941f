//! Prometheus's own linter reads the metrics page.

use std::process::Command;

use crate::program::run;
use crate::support::{Daemon, MIB, Origin, Title};

#[test]
fn promtool_accepts_the_metrics_before_and_after_traffic() {
    let mut origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(MIB));
    let daemon = Daemon::start(origin.address);
    let check = || {
        run(
            Command::new("promtool").args(["check", "metrics"]),
            &daemon.scrape(),
        )
    };
    assert_eq!(check(), "");

    daemon
        .get("/film.mp4")
        .range(0..2)
        .open()
        .expect_part(film, 0..2);
    daemon.get("/film.mp4").open().expect_whole(film);
    daemon.get("/film.mp4").open().expect_whole(film);
    daemon
        .request("POST", "/api")
        .body(b"1")
        .open()
        .expect_status(404);
    origin.stop();
    daemon.get("/other.mp4").open().expect_status(502);
    daemon.expect_metric("requests_total", 5);

    assert_eq!(check(), "");
}
