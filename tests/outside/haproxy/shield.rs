//! One daemon as the origin of others.

use std::process::Command;

use crate::program::run;
use crate::support::*;

fn start() -> (Origin, Daemon, [Daemon; 2]) {
    let origin = Origin::start();
    let shield = Daemon::start(origin.address);
    let edges = [(); 2].map(|()| Daemon::start(shield.address));
    (origin, shield, edges)
}

fn cache_statuses(response: &Response) -> Vec<String> {
    let text = response.headers.to_string().to_lowercase();
    let values = text
        .lines()
        .filter_map(|line| line.strip_prefix("cache-status:"));
    let entries = values.flat_map(|value| value.split(','));
    entries.map(|entry| entry.trim().to_owned()).collect()
}

#[test]
fn two_edges_cost_one_origin_fetch_and_keep_the_age() {
    let (origin, shield, edges) = start();
    let film = origin.put("/a.mp4", Title::video(MIB).header("age", 600));
    let (miss, hit) = ("headstart; fwd=uri-miss", "headstart; hit");
    for (edge, expected) in [(0, [miss, miss]), (1, [hit, miss]), (1, [hit, hit])] {
        let response = edges[edge].get("/a.mp4").open().expect_whole(film);
        assert_eq!(cache_statuses(&response), expected);
        let age: u64 = response.headers.get("age").unwrap().parse().unwrap();
        assert!((600..700).contains(&age), "{age}");
        shield.settle();
        edges[edge].settle();
    }
    origin.expect_requests(1);
    let sent = origin.await_request(0).headers.to_string();
    assert_eq!(sent.matches("1.1 headstart-").count(), 2, "{sent}");
}

#[test]
fn a_range_is_widened_only_once() {
    let (origin, shield, edges) = start();
    let film = origin.put("/a.mp4", Title::video(8 * MIB));
    for (edge, start) in edges.iter().zip([CHUNK + 10, CHUNK + 5000]) {
        let span = start..start + 100;
        edge.get("/a.mp4")
            .range(span.clone())
            .open()
            .expect_part(film, span);
        edge.settle();
        shield.settle();
    }
    origin.expect_requests(1);
    assert_eq!(
        origin.await_request(0).span(film.length),
        Some(CHUNK..2 * CHUNK)
    );
}

#[test]
fn a_purge_holds_only_if_it_reaches_the_shield_first() {
    let (origin, shield, [edge, _]) = start();
    let purge = |nodes: String| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_headstart"));
        command
            .env_clear()
            .args(["purge", "--tag", "film", "--admin", &nodes]);
        run(&mut command, "")
    };
    let version = || Title::video(MIB).header("surrogate-key", "film");
    let old = origin.put("/a.mp4", version());
    edge.get("/a.mp4").open().expect_whole(old);
    shield.settle();
    let new = origin.put("/a.mp4", version());

    assert!(purge(edge.admin_address.to_string()).contains("1 title purged"));
    edge.get("/a.mp4").open().expect_whole(old);

    let report = purge(format!("{},{}", shield.admin_address, edge.admin_address));
    assert!(report.starts_with(&format!("{}: ", shield.admin_address)));
    edge.get("/a.mp4").open().expect_whole(new);
}
