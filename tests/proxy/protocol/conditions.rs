//! A client's conditions, and what the origin's 304 changes.

use super::{DAY, HOUR, cover, fetch, seconds_ago, start};
use crate::support::{KIB, MIB, Title};

#[test]
fn if_none_match_compares_weakly_and_overrules_if_modified_since() {
    let (origin, daemon) = start(&[]);
    let modified = seconds_ago(DAY);
    let title = cover().header("etag", "\"a\"");
    origin.put("/cover", title.header("last-modified", &modified));
    fetch(&daemon, daemon.get("/cover"));
    let tags = |tags| daemon.get("/cover").header("if-none-match", tags);
    let since = |date: &str| daemon.get("/cover").header("if-modified-since", date);

    for (request, status) in [
        (tags("W/\"a\""), 304),
        (tags("\"b\", \"a\""), 304),
        (tags("*"), 304),
        (tags("\"a\"").range(0..10), 304),
        (tags("\"b\"").header("if-modified-since", &modified), 200),
        (since(&modified), 304),
        (since(&seconds_ago(HOUR)), 304),
        (since(&seconds_ago(2 * DAY)), 200),
        (since("yesterday"), 200),
    ] {
        let response = request.open().expect_status(status);
        response
            .expect_header("etag", "\"a\"")
            .expect_header("cache-control", "max-age=3600");
    }
    origin.expect_requests(1);
}

#[test]
fn if_range_needs_an_exact_strong_validator_cold_and_warm() {
    let (origin, daemon) = start(&[]);
    let (modified, later) = (seconds_ago(DAY), seconds_ago(HOUR));
    let title = Title::video(MIB).header("etag", "\"a\"");
    let film = origin.put("/film", title.header("last-modified", &modified));
    let cases = [
        ("\"a\"", true),
        (&modified, true),
        ("W/\"a\"", false),
        ("\"b\"", false),
        (&later, false),
    ];
    for (number, (condition, holds)) in cases.into_iter().enumerate() {
        let request = daemon.get(&format!("/film?{number}")).range(5..KIB);
        for _ in 0..2 {
            let response = request.clone().header("if-range", condition).open();
            match holds {
                true => response.expect_part(film, 5..KIB),
                false => response.expect_whole(film),
            };
            daemon.settle();
        }
    }
}

#[test]
fn a_resumed_download_of_a_replaced_title_starts_over() {
    let (origin, daemon) = start(&[]);
    let old = Title::video(MIB).header("etag", "\"old\"");
    origin.put("/film", old.header("age", 2 * HOUR));
    fetch(&daemon, daemon.get("/film"));
    let new = origin.put("/film", Title::video(MIB));

    let request = daemon.get("/film").range(MIB / 2..MIB);
    let response = request.header("if-range", "\"old\"").open();
    response.expect_whole(new);
}

#[test]
fn a_304_for_one_clients_copy_is_not_given_to_the_next() {
    let (origin, daemon) = start(&[]);
    let content = origin.put("/cover", cover().header("etag", "\"a\""));

    let request = daemon.get("/cover").header("if-none-match", "\"a\"");
    fetch(&daemon, request).expect_status(304);
    daemon.get("/cover").open().expect_whole(content);
}

#[test]
fn the_origin_judges_if_match() {
    let (origin, daemon) = start(&[]);
    let content = origin.put("/cover", cover().header("etag", "\"a\""));
    fetch(&daemon, daemon.get("/cover"));
    let ask = |tag| daemon.get("/cover").header("if-match", tag).open();

    ask("\"b\"").expect_status(412);
    ask("\"a\"").expect_whole(content);
    daemon.get("/cover").open().expect_cache("hit");
    origin.expect_requests(3);
}

#[test]
fn a_304_updates_the_stored_fields_but_not_those_that_describe_the_bytes() {
    let (origin, daemon) = start(&[]);
    let title = cover().header("x-kept", 1).header("x-changed", 1);
    let content = origin.put("/cover", title.header("age", 2 * HOUR));
    fetch(&daemon, daemon.get("/cover"));
    origin.script(|_, reply| {
        reply.empty(304);
        reply.headers.set("cache-control", "max-age=600");
        reply.headers.set("x-changed", 2);
        reply.headers.set("content-length", 5);
        reply.headers.set("content-encoding", "gzip");
        reply.headers.set("set-cookie", "session=first");
    });

    for (outcome, cookie) in [("fwd-status=304", Some("session=first")), ("hit", None)] {
        let response = daemon.get("/cover").open().expect_cache(outcome);
        assert_eq!(response.headers.get("set-cookie"), cookie);
        response
            .expect_header("cache-control", "max-age=600")
            .expect_header("x-kept", 1)
            .expect_header("x-changed", 2)
            .expect_no_header("content-encoding")
            .expect_whole(content);
    }
}

#[test]
fn a_304_that_forbids_sharing_ends_it() {
    let (origin, daemon) = start(&[]);
    let title = cover();
    let content = origin.put("/cover", title.clone().header("age", 2 * HOUR));
    fetch(&daemon, daemon.get("/cover"));
    origin.put("/cover", title.header("cache-control", "private"));

    for _ in 0..2 {
        let response = daemon.get("/cover").open().expect_whole(content);
        response.expect_cache("detail=private");
    }
}
