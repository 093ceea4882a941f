//! Host handling, header changes, CORS and trusted proxies.

use crate::support::{Origin, Title, eventually};
use crate::{LENGTH, finish, last_request, serve};

const ROUTE: &str = "[[route]]\norigins = ['ORIGIN']";

fn film_origin() -> Origin {
    let origin = Origin::start();
    origin.put("/a.mp4", Title::video(LENGTH).header("x-secret", "1"));
    origin
}

#[test]
fn the_clients_host_is_in_the_key_exactly_when_the_origin_sees_it() {
    let origin = film_origin();
    let own = origin.address.to_string();
    for (keys, host, forwarded, second) in [
        ("", &*own, None, "hit"),
        ("host_header = 'bucket.test'", "bucket.test", None, "hit"),
        (
            "host_header = 'preserve'",
            "one.test:81",
            None,
            "fwd=uri-miss",
        ),
        (
            "forwarded_headers = true",
            &*own,
            Some("one.test:81"),
            "fwd=uri-miss",
        ),
    ] {
        let daemon = serve(&origin, &format!("{ROUTE}\n{keys}"));
        let get = |host| {
            finish(
                daemon
                    .get("/a.mp4")
                    .header("host", host)
                    .header("x-forwarded-host", "claimed"),
            )
        };
        get("One.test:81");
        let sent = last_request(&origin).headers;
        assert_eq!(
            (sent.get("host"), sent.get("x-forwarded-host")),
            (Some(host), forwarded)
        );
        get("one.test:81").expect_cache("hit");
        get("one.test:82").expect_cache(second);
    }
}

#[test]
fn a_forwarded_scheme_selects_a_variant_and_is_believed_only_of_trusted_proxies() {
    for (trusted, scheme, second) in [
        ("'127.0.0.1'", "https", "fwd=uri-miss"),
        ("", "http", "hit"),
    ] {
        let origin = film_origin();
        let daemon = serve(
            &origin,
            &format!("trusted_proxies = [{trusted}]\n{ROUTE}\nforwarded_headers = true"),
        );
        finish(daemon.get("/a.mp4").header("x-forwarded-proto", "https"));
        assert_eq!(
            last_request(&origin).headers.get("x-forwarded-proto"),
            Some(scheme)
        );
        finish(daemon.get("/a.mp4")).expect_cache(second);
    }
}

#[test]
fn the_client_address_comes_only_through_trusted_proxies() {
    let origin = Origin::start();
    let directory = tempfile::tempdir().unwrap();
    let log = directory.path().join("access.log");
    let start = |trusted| {
        serve(
            &origin,
            &format!("origins = ['ORIGIN']\nlog.access = {log:?}\ntrusted_proxies = {trusted}"),
        )
    };
    let (wary, trusting) = (
        start("['10.0.0.0/8']"),
        start("['10.0.0.0/8', '127.0.0.0/8']"),
    );
    for (daemon, claimed, address) in [
        (&wary, "192.0.2.1", "127.0.0.1"),
        (&trusting, "192.0.2.1, 192.0.2.2, 10.1.1.1", "192.0.2.2"),
        (&trusting, "\"x, [2001:db8::1]:443", "2001:db8::1"),
        (&trusting, "192.0.2.1, unknown, 10.1.1.1", "10.1.1.1"),
    ] {
        finish(daemon.get("/a").header("x-forwarded-for", claimed));
        assert_eq!(
            last_request(&origin).headers.get("x-forwarded-for"),
            Some(address)
        );
        eventually("the log line", || {
            std::fs::read_to_string(&log).unwrap().contains(address)
        });
    }
}

#[test]
fn headers_are_changed_both_ways_and_errors_keep_their_lifetime() {
    let origin = film_origin();
    let keys = "request_headers = { set.authorization = 'Bearer ours', remove = ['cookie'] }\n\
        response_headers = { set = { x-served = 'yes', cache-control = 'max-age=9' }, remove = ['x-secret'] }";
    let daemon = serve(&origin, &format!("{ROUTE}\n{keys}"));
    for way in ["fwd=uri-miss", "hit"] {
        let request = daemon
            .get("/a.mp4")
            .header("cookie", "a=1")
            .header("authorization", "theirs");
        let response = finish(request)
            .expect_cache(way)
            .expect_header("cache-control", "max-age=9");
        response
            .expect_header("x-served", "yes")
            .expect_no_header("x-secret");
    }
    let sent = last_request(&origin).headers;
    assert_eq!(
        (sent.get("authorization"), sent.get("cookie")),
        (Some("Bearer ours"), None)
    );
    finish(daemon.get("/missing"))
        .expect_header("x-served", "yes")
        .expect_no_header("cache-control");
}

#[test]
fn one_copy_serves_every_page_with_its_own_cors_headers() {
    const ALLOWED: &str = "access-control-allow-origin";
    let mut origin = Origin::start();
    origin.put(
        "/a.mp4",
        Title::video(LENGTH)
            .header("vary", "Origin")
            .header(ALLOWED, "https://theirs.test"),
    );
    let daemon = serve(
        &origin,
        &format!("{ROUTE}\ncors.origins = ['https://a.test', 'https://B.test:443/']"),
    );
    let from = |page, target| daemon.get(target).header("origin", page);
    finish(from("https://a.test", "/a.mp4")).expect_header(ALLOWED, "https://a.test");
    assert_eq!(last_request(&origin).headers.get("origin"), None);
    let hit = finish(from("https://b.test", "/a.mp4"))
        .expect_cache("hit")
        .expect_header(ALLOWED, "https://b.test");
    assert!(
        hit.headers
            .get("access-control-expose-headers")
            .unwrap()
            .contains("content-range")
    );
    finish(from("https://theirs.test", "/a.mp4"))
        .expect_cache("hit")
        .expect_no_header(ALLOWED);
    let beyond =
        finish(from("https://a.test", "/a.mp4").range(LENGTH..LENGTH + 1)).expect_status(416);
    beyond
        .expect_header(ALLOWED, "https://a.test")
        .expect_header("vary", "origin");

    finish(
        daemon
            .request("POST", "/form")
            .header("origin", "https://c.test"),
    );
    assert_eq!(
        last_request(&origin).headers.get("origin"),
        Some("https://c.test")
    );
    origin.stop();
    finish(from("https://a.test", "/b.mp4"))
        .expect_status(502)
        .expect_header(ALLOWED, "https://a.test");
}

#[test]
fn a_preflight_is_answered_here_before_authorisation() {
    let origin = film_origin();
    let keys = "cors.origins = ['*']\nauth.link = { scheme = 'hmac-sha256', secrets = ['0123456789abcdef'] }";
    let daemon = serve(&origin, &format!("{ROUTE}\n{keys}"));
    let preflight = daemon
        .request("OPTIONS", "/a.mp4")
        .header("origin", "https://a.test")
        .header("access-control-request-method", "GET")
        .header("access-control-request-headers", "range,cmcd-object");
    finish(preflight)
        .expect_status(204)
        .expect_header("access-control-allow-origin", "*")
        .expect_header("access-control-allow-headers", "range,cmcd-object");
    finish(daemon.get("/a.mp4"))
        .expect_status(403)
        .expect_header("access-control-allow-origin", "*");
    assert_eq!(origin.request_count(), 0);
}
