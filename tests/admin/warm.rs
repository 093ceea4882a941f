use serde_json::Value;

use crate::support::{CHUNK, Daemon, KIB, MIB, Origin, Response, Title, eventually};
use crate::{MISS, objects, play, purge, start};

fn begin(daemon: &Daemon, query: &str) -> Response {
    daemon
        .admin("POST", &format!("/api/warm?{query}"))
        .open()
        .expect_status(200)
}

fn lines(response: Response) -> Vec<Value> {
    response
        .text()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

fn warm(daemon: &Daemon, query: &str) -> Value {
    lines(begin(daemon, query)).pop().unwrap()
}

#[track_caller]
fn expect_warmed(daemon: &Daemon, query: &str, bytes: u64) {
    let last = warm(daemon, query);
    assert!(
        last["state"] == "done" && last["cached_bytes"] == bytes,
        "{query}: {last}"
    );
}

#[test]
fn a_warmed_title_is_a_hit_and_no_client_was_counted() {
    let (origin, daemon) = start();
    let film = origin.put("/a.mp4", Title::video(5 * MIB + 1));
    expect_warmed(&daemon, "url=/a.mp4", film.length);
    expect_warmed(&daemon, "url=/a.mp4", film.length);
    for series in [
        "requests_total",
        "delivered_bytes_total",
        "starts_total",
        "collapsed_requests_total",
    ] {
        assert_eq!(daemon.metric(series), 0, "{series}");
    }
    play(&daemon, "/a.mp4", film, "hit");
    origin.expect_requests(1);
}

#[test]
fn first_bytes_cost_only_their_chunks_and_the_rest_comes_later() {
    let (origin, daemon) = start();
    origin.put("/a.mp4", Title::video(8 * MIB));
    expect_warmed(&daemon, "url=/a.mp4&bytes=300KiB", 300 * KIB);
    assert_eq!(origin.body_bytes(), 2 * CHUNK);
    expect_warmed(&daemon, "url=/a.mp4&bytes=18446744073709551615", 8 * MIB);
    assert_eq!(origin.body_bytes(), 8 * MIB);
}

#[test]
fn titles_that_are_kept_only_whole_are_warmed_too() {
    let (origin, daemon) = start();
    origin.script(|request, reply| reply.chunked = request.path() == "/chunked");
    for (path, length) in [
        ("/plain", 3 * MIB),
        ("/chunked", 3 * MIB + 1),
        ("/empty", 0),
    ] {
        let content = origin.put(
            path,
            Title::video(length)
                .without("etag")
                .without("last-modified"),
        );
        expect_warmed(&daemon, &format!("url={path}"), length);
        play(&daemon, path, content, "hit");
    }
}

#[test]
fn a_stale_title_is_revalidated() {
    let (origin, daemon) = start();
    let film = origin.put("/a.mp4", Title::video(MIB));
    play(&daemon, "/a.mp4", film, MISS);
    purge(&daemon, "url=/a.mp4&soft=true");
    expect_warmed(&daemon, "url=/a.mp4", MIB);
    play(&daemon, "/a.mp4", film, "hit");
    assert_eq!(origin.body_bytes(), MIB);
}

#[test]
fn an_absolute_url_names_no_host_to_contact() {
    let (origin, daemon) = start();
    let bystander = Origin::start();
    origin.put("/a.mp4", Title::video(KIB));
    expect_warmed(
        &daemon,
        &format!("url=http://{}/a.mp4", bystander.address),
        KIB,
    );
    assert_eq!(
        warm(&daemon, &format!("url=//{}/a.mp4", bystander.address))["reason"],
        "origin-status"
    );
    assert_eq!(bystander.connections(), 0);
}

#[test]
fn a_full_cache_makes_room() {
    ["adaptive", "lru", "lfu", "chunk-s3fifo"]
        .into_iter()
        .for_each(makes_room);
}

fn makes_room(policy: &str) {
    eprintln!("policy {policy}");
    let origin = Origin::start();
    let daemon = Daemon::with(
        origin.address,
        24 * MIB,
        &[&format!("media.policy = '{policy}'")],
    );
    for number in 0..16 {
        let path = format!("/{number}.mp4");
        let content = origin.put(&path, Title::video(2 * MIB));
        for _ in 0..2 {
            daemon.get(&path).open().expect_whole(content);
        }
    }
    daemon.settle();
    let premiere = origin.put("/new.mp4", Title::video(4 * MIB));
    expect_warmed(&daemon, "url=/new.mp4", 4 * MIB);
    play(&daemon, "/new.mp4", premiere, "hit");
}

#[test]
fn the_last_line_says_why_a_title_is_not_held() {
    let mut origin = Origin::start();
    let daemon = Daemon::with(origin.address, 16 * MIB, &[]);
    origin.put(
        "/private.mp4",
        Title::video(KIB).header("cache-control", "private"),
    );
    origin.put("/huge.mp4", Title::video(64 * MIB));
    origin.put("/large.mp4", Title::video(16 * MIB));
    for (path, reason, cause) in [
        ("/private.mp4", "uncacheable", "private"),
        ("/missing.mp4", "origin-status", "404"),
        ("/huge.mp4", "too-large", "larger"),
        ("/large.mp4", "refused-by-policy", "policy"),
    ] {
        let last = warm(&daemon, &format!("url={path}"));
        assert!(
            last["state"] == "failed" && last["reason"] == reason,
            "{last}"
        );
        assert!(last["error"].as_str().unwrap().contains(cause), "{last}");
        assert!(last["cached_bytes"].as_u64().unwrap() < 16 * MIB, "{last}");
    }
    origin.stop();
    assert_eq!(warm(&daemon, "url=/other.mp4")["reason"], "fetch-failed");
}

#[test]
fn a_purge_beats_a_warm_under_way() {
    let (origin, daemon) = start();
    origin.put("/a.mp4", Title::video(4 * CHUNK));
    let gate = origin.hold_at(CHUNK + KIB);
    let warming = begin(&daemon, "url=/a.mp4");
    eventually("the first chunk", || {
        objects(&daemon, "")["objects"][0]["cached_bytes"] == CHUNK
    });
    assert_eq!(purge(&daemon, "url=/a.mp4"), 1);
    gate.open();
    let mut lines = lines(warming);
    let last = lines.pop().unwrap();
    assert!(
        last["reason"] == "purged" && last["cached_bytes"] == 0,
        "{last}"
    );
    assert!(
        lines
            .iter()
            .any(|line| line["state"] == "fetching" || line["state"] == "waiting")
    );
    assert_eq!(objects(&daemon, "")["total"], 0);
}

#[test]
fn four_run_at_once_and_each_stops_when_its_caller_leaves() {
    let (origin, daemon) = start();
    let gate = origin.hold_at(KIB);
    let mut callers: Vec<_> = (0..64)
        .map(|number| {
            origin.put(&format!("/{number}.mp4"), Title::video(MIB));
            begin(&daemon, &format!("url=/{number}.mp4"))
        })
        .collect();
    gate.await_arrivals(4);
    daemon
        .admin("POST", "/api/warm?url=/0.mp4")
        .open()
        .expect_status(429);
    origin.expect_requests(4);

    callers.clear();
    eventually("every warm to stop", || {
        daemon.log().matches("caller left").count() == 64
    });
    daemon.settle();
    assert_eq!(objects(&daemon, "")["total"], 0);
    gate.open();
}

#[test]
fn the_host_chooses_the_route_and_its_key() {
    let (origin, tenants) = (Origin::start(), Origin::start());
    let routes = format!(
        "[[route]]\nhosts = ['one.example']\norigins = ['http://{}']\nhost_header = 'preserve'\n\
         [[route]]\npath = '/live'\nbypass = true\n\
         [[route]]\npath = '/each'\nhost_header = 'preserve'",
        tenants.address
    );
    let daemon = Daemon::with(origin.address, 64 * MIB, &[&routes]);
    let film = tenants.put("/a.mp4", Title::video(MIB));
    expect_warmed(&daemon, "url=http://one.example/a.mp4", MIB);
    daemon
        .get("/a.mp4")
        .header("host", "one.example")
        .open()
        .expect_cache("hit")
        .expect_whole(film);

    assert_eq!(warm(&daemon, "url=/live/a.mp4")["reason"], "uncacheable");
    daemon
        .admin("POST", "/api/warm?url=/each/a.mp4")
        .open()
        .expect_status(400);
    origin.expect_requests(0);
}

#[test]
fn a_warms_query_stays_out_of_the_log() {
    let (origin, daemon) = start();
    origin.put("/a.mp4", Title::video(KIB));
    expect_warmed(&daemon, "url=/a.mp4%3Fsignature%3Dsecret", KIB);
    eventually("the warm to be logged", || daemon.log().contains("/a.mp4"));
    assert!(!daemon.log().contains("secret"));
}
