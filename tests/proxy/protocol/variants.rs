//! `Vary`.

use super::{cover, fetch, is_reused, start};

#[test]
fn the_oldest_variant_makes_way_at_the_bound() {
    let (origin, daemon) = start(&["cache.max_variants = 3"]);
    let ask = |theme| daemon.get("/cover").header("x-theme", theme);
    let contents = [0, 1, 2, 3].map(|theme| {
        let content = origin.put("/cover", cover().header("vary", "X-Theme"));
        fetch(&daemon, ask(theme));
        content
    });

    for theme in [1, 2, 3] {
        let response = ask(theme).open().expect_cache("hit");
        response.expect_whole(contents[theme]);
    }
    ask(0).open().expect_cache("fwd=uri-miss");
    origin.expect_requests(5);
}

#[test]
fn every_varied_field_must_match_and_an_absent_one_is_not_an_empty_one() {
    let (origin, daemon) = start(&[]);
    origin.put("/cover", cover().header("vary", "x-one, x-two"));
    let ask = |one| daemon.get("/cover").header("x-one", one);
    fetch(&daemon, ask("a"));

    fetch(&daemon, ask("a").header("x-other", "b")).expect_cache("hit");
    for request in [
        ask("b"),
        ask("a").header("x-two", "a"),
        ask("a").header("x-two", ""),
    ] {
        fetch(&daemon, request).expect_cache("fwd=uri-miss");
    }
}

#[test]
fn the_order_case_and_spacing_of_accepted_codings_make_no_new_variant() {
    let (origin, daemon) = start(&[]);
    origin.put("/cover", cover().header("vary", "accept-encoding"));
    let ask = |codings| daemon.get("/cover").header("accept-encoding", codings);

    fetch(&daemon, ask("gzip, br"));
    fetch(&daemon, ask("BR,gzip")).expect_cache("hit");
    fetch(&daemon, ask("br")).expect_cache("fwd=uri-miss");
}

#[test]
fn a_response_that_no_other_request_can_match_is_not_kept() {
    let (origin, daemon) = start(&[]);
    for (path, vary) in [("/a", "*"), ("/b", "accept, *"), ("/c", "x-forwarded-for")] {
        origin.put(path, cover().header("vary", vary));
        assert!(!is_reused(&origin, &daemon, path), "{vary}");
        daemon.get(path).open().expect_cache("detail=vary-all");
    }
}
