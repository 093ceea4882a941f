//! What changes in a message on its way through.

use super::launch::Launched;
use super::peer::{Listener, Peer};
use super::{cover, fetch, start};
use crate::support::{Daemon, Origin};

#[test]
fn hop_by_hop_fields_stop_at_the_proxy_in_both_directions() {
    let (origin, daemon) = start(&[]);
    let fields = [
        ("connection", "x-hop"),
        ("x-hop", "1"),
        ("keep-alive", "timeout=5"),
        ("proxy-authenticate", "Basic"),
        ("proxy-authorization", "Basic eDp5"),
        ("proxy-connection", "keep-alive"),
        ("te", "trailers"),
        ("upgrade", "h2c"),
    ];
    let mut title = cover().header("x-end", 1);
    let mut request = daemon.get("/cover").header("x-end", 1);
    for (name, value) in fields {
        (title, request) = (title.header(name, value), request.header(name, value));
    }
    origin.put("/cover", title);

    let miss = fetch(&daemon, request.clone());
    let hit = fetch(&daemon, request.clone()).expect_cache("hit");
    let relayed = fetch(&daemon, request.body(b"data")).expect_cache("fwd=bypass");

    let asked = [0, 1].map(|number| origin.await_request(number).headers);
    let answered = [miss.headers, hit.headers, relayed.headers];
    for headers in asked.iter().chain(&answered) {
        assert_eq!(headers.get("x-end"), Some("1"));
        for (name, _) in fields {
            assert_eq!(headers.get(name), None, "{name} in:\n{headers}");
        }
    }
}

#[test]
fn via_gains_this_proxy_in_both_directions() {
    let (origin, daemon) = start(&[]);
    origin.put("/cover", cover().header("via", "1.1 earlier"));
    let request = daemon.get("/cover").header("via", "1.1 earlier");

    let miss = fetch(&daemon, request.clone()).headers;
    let hit = fetch(&daemon, request).expect_cache("hit").headers;

    for headers in [origin.await_request(0).headers, miss, hit] {
        let text = headers.to_string();
        let (_, later) = text.split_once("1.1 earlier").expect(&text);
        assert_eq!(later.matches("1.1 headstart").count(), 1, "{text}");
    }
}

#[test]
fn a_daemon_whose_origin_leads_back_to_it_answers_508() {
    let origin = Listener::start();
    let daemon = Daemon::start(origin.address);
    let client = daemon.get("/film.mp4").send();

    let (mut outgoing, mut returning) = (origin.accept(), Peer::connect(daemon.address));
    returning.send(outgoing.expect_head(&["GET /film.mp4 "]));
    outgoing.send(returning.expect_head(&["HTTP/1.1 508 "]));

    client.response().expect_status(508);
    daemon.expect_metric("origin_requests_total", 1);
}

#[test]
fn one_daemon_in_front_of_another_is_no_loop() {
    let (origin, shield) = start(&[]);
    let content = origin.put("/cover", cover());
    let edge = Daemon::start(shield.address);

    edge.get("/cover").open().expect_whole(content);
}

#[test]
fn a_client_cannot_choose_the_forwarding_fields_that_the_origin_sees() {
    let (origin, daemon) = start(&[]);
    let overrides = [
        "forwarded",
        "x-forwarded-host",
        "x-forwarded-proto",
        "x_forwarded_host",
        "x-http-method-override",
        "x-original-url",
        "x-real-ip",
    ];
    for (number, method) in ["GET", "POST"].into_iter().enumerate() {
        let mut request = daemon.request(method, "/cover");
        for name in overrides.into_iter().chain(["host", "x-forwarded-for"]) {
            request = request.header(name, "chosen.invalid");
        }
        fetch(&daemon, request);

        let seen = origin.await_request(number).headers;
        assert_eq!(seen.get("x-forwarded-for"), Some("127.0.0.1"));
        assert!(!seen.to_string().contains("chosen"), "{seen}");
    }
}

#[test]
fn an_absolute_target_names_the_same_title_and_never_another_origin() {
    let (origin, daemon) = start(&[]);
    let other = Origin::start();
    let content = origin.put("/cover", cover());

    let absolute = daemon.get(&format!("http://{}/cover?size=1", other.address));
    fetch(&daemon, absolute).expect_status(200);
    let plain = daemon.get("/cover?size=1").open().expect_cache("hit");
    plain.expect_whole(content);
    let tunnel = daemon.request("CONNECT", &other.address.to_string());
    tunnel.open().expect_status(501);

    let asked = origin.await_request(0);
    assert_eq!(asked.target, "/cover?size=1");
    assert_eq!(
        asked.headers.get("host"),
        Some(&*origin.address.to_string())
    );
    assert_eq!(other.connections(), 0);
}

#[test]
fn a_base_path_is_added_to_targets_and_taken_from_redirects() {
    let origin = Origin::start();
    let base = format!("http://{}/library/", origin.address);
    let daemon = Launched::start(&base);
    let title = cover().header("location", format!("{base}new"));
    let content = origin.put("/library/cover", title);
    origin.script(|_, reply| reply.status = 302);

    let response = daemon.get("/cover?size=1").open().expect_status(302);
    response
        .expect_header("location", "/new")
        .expect_rest(content, 0);
    assert_eq!(origin.await_request(0).target, "/library/cover?size=1");
}

#[test]
fn a_target_cannot_climb_out_of_the_base_path() {
    let origin = Origin::start();
    let daemon = Launched::start(&format!("http://{}/library", origin.address));
    for target in ["/../a", "/a/%2e%2E/%2e./a", "/..%2fa", "/..;/a", "/..%5ca"] {
        daemon.get(target).open().expect_status(400);
    }
    origin.expect_requests(0);
    daemon.get("/wait...mp4").open().expect_status(404);
}

#[test]
fn the_digest_of_a_widened_range_is_not_sent_with_a_part_of_it() {
    let (origin, daemon) = start(&[]);
    for (path, directives) in [("/kept", "max-age=3600"), ("/relayed", "no-store")] {
        let title = cover().header("content-digest", "sha-256=:YQ==:");
        let content = origin.put(path, title.header("cache-control", directives));

        let part = daemon.get(path).range(5..9).open();
        part.expect_no_header("content-digest")
            .expect_part(content, 5..9);
    }
}
