//! What a write makes the cache forget (RFC 9111 section 4.4).

use super::{cover, fetch, start};

#[test]
fn only_an_unsafe_method_that_succeeds_invalidates() {
    let (origin, daemon) = start(&[]);
    origin.put("/cover", cover());
    fetch(&daemon, daemon.get("/cover"));
    for (method, status, outcome) in [
        ("OPTIONS", 200, "hit"),
        ("POST", 403, "hit"),
        ("DELETE", 500, "hit"),
        ("POST", 303, "fwd=uri-miss"),
        ("PATCH", 204, "fwd=uri-miss"),
        ("UNHEARD-OF", 200, "fwd=uri-miss"),
    ] {
        origin.script(move |request, reply| {
            if request.method != "GET" {
                reply.empty(status);
            }
        });
        daemon
            .request(method, "/cover")
            .open()
            .expect_status(status);
        fetch(&daemon, daemon.get("/cover")).expect_cache(outcome);
    }
}

#[test]
fn a_write_invalidates_the_locations_that_it_names_on_the_same_host() {
    let (origin, daemon) = start(&[]);
    origin.put("/art/cover", cover());
    fetch(&daemon, daemon.get("/art/cover"));
    for name in ["location", "content-location"] {
        for (location, outcome) in [
            ("/art/cover".to_owned(), "fwd=uri-miss"),
            ("cover".to_owned(), "fwd=uri-miss"),
            (
                format!("http://{}/art/cover", origin.address),
                "fwd=uri-miss",
            ),
            (
                format!("http://{}/art/cover", daemon.address),
                "fwd=uri-miss",
            ),
            ("http://other.invalid/art/cover".to_owned(), "hit"),
        ] {
            origin.script(move |request, reply| {
                if request.method == "POST" {
                    reply.empty(201);
                    reply.headers.set(name, &location);
                }
            });
            daemon.request("POST", "/art/new").open().expect_status(201);
            fetch(&daemon, daemon.get("/art/cover")).expect_cache(outcome);
        }
    }
}

#[test]
fn a_write_invalidates_every_variant() {
    let (origin, daemon) = start(&[]);
    origin.put("/cover", cover().header("vary", "x-theme"));
    let asks = ["dark", "light"].map(|theme| daemon.get("/cover").header("x-theme", theme));
    for request in asks.clone() {
        fetch(&daemon, request);
    }

    let new = origin.put("/cover", cover().header("vary", "x-theme"));
    fetch(&daemon, daemon.request("PUT", "/cover").body(b"new"));

    for request in asks {
        request.open().expect_whole(new);
    }
}

#[test]
fn an_answer_that_a_write_overtook_is_not_kept() {
    let (origin, daemon) = start(&[]);
    let old = origin.put("/cover", cover());
    let gate = origin.hold_heads();
    let overtaken = daemon.get("/cover").send();
    gate.await_arrivals(1);
    origin.script(|_, _| {});

    let new = origin.put("/cover", cover());
    let write = daemon.request("PUT", "/cover").body(b"new");
    write.open().expect_status(200);
    gate.open();
    overtaken.response().expect_whole(old);
    daemon.settle();

    daemon.get("/cover").open().expect_whole(new);
}
