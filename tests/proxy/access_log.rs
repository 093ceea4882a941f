use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::*;

/// Runs `traffic` through a daemon that logs to `path`, stops it, and returns the log.
fn logged(path: &Path, format: &str, traffic: impl FnOnce(&Daemon, Content)) -> String {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(2 * MIB));
    let file = format!("log.access = '{}'", path.display());
    let format = format!("log.access_format = '{format}'");
    let daemon = Daemon::with(origin.address, 64 * MIB, &[&file, &format]);
    traffic(&daemon, film);
    daemon.signal(Signal::TERM);
    assert!(daemon.await_exit().success());
    fs::read_to_string(path).unwrap()
}

#[test]
fn a_json_line_places_the_bytes_in_their_title() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let log = logged(file.path(), "json", |daemon, film| {
        let request = daemon
            .get("/film.mp4?a=1")
            .header("user-agent", "a \"b\" é");
        request.range(10..110).open().expect_part(film, 10..110);
    });

    let line: Value = serde_json::from_str(&log).unwrap();
    let expected = json!({
        "client": "127.0.0.1", "method": "GET", "target": "/film.mp4?a=1", "status": 206,
        "bytes": 100, "offset": 10, "size": 2 * MIB, "cache": "miss", "region": "media",
        "complete": true, "user_agent": "a \"b\" é", "referer": null,
    });
    for (field, value) in expected.as_object().unwrap() {
        assert_eq!(&line[field], value, "{field}");
    }
}

#[test]
fn a_clients_text_cannot_end_a_combined_field() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let log = logged(file.path(), "combined", |daemon, _| {
        let request = daemon.get("/none").header("user-agent", "a\" \"\\\té");
        request.open().expect_status(404);
    });

    let (start, rest) = log.split_once(" +0000] ").unwrap();
    assert!(start.starts_with("127.0.0.1 - - ["), "{log}");
    let agent = r"a\x22 \x22\x5C\x09\xC3\xA9";
    let tail = "cache=bypass offset=- size=- region=- range=\"-\"";
    assert_eq!(
        rest,
        format!("\"GET /none HTTP/1.1\" 404 0 \"-\" \"{agent}\" {tail}\n")
    );
}

#[test]
fn the_simulator_reads_both_formats() {
    for format in ["json", "combined"] {
        let file = tempfile::NamedTempFile::new().unwrap();
        logged(file.path(), format, |daemon, film| {
            daemon
                .get("/film.mp4")
                .range(MIB..2 * MIB)
                .open()
                .expect_part(film, MIB..2 * MIB);
            daemon.get("/film.mp4").open().expect_whole(film);
        });

        let mut simulate = Command::new(env!("CARGO_BIN_EXE_headstart"));
        simulate.args([
            "simulate",
            "--json",
            "--policy",
            "chunk-lru",
            "--memory",
            "100%",
        ]);
        let output = simulate.arg(file.path()).output().unwrap();
        let outcomes: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(outcomes[0]["delivered_bytes"], 3 * MIB, "{format}");
        assert_eq!(outcomes[0]["origin_bytes"], 2 * MIB, "{format}");
    }
}

#[test]
fn a_log_that_cannot_be_written_fails_no_request() {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(KIB));
    let daemon = Daemon::with(origin.address, 64 * MIB, &["log.access = '/dev/full'"]);

    daemon.get("/film.mp4").open().expect_whole(film);
    daemon.expect_metric("dropped_log_lines_total", 1);
    daemon.get("/film.mp4").open().expect_whole(film);
}
