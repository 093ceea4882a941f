//! Every release must read `samples/v1`, which the first release wrote. Never write it again.
//!
//! Its bodies are their own targets, repeated. It was saved with the clock set to 2024, and its
//! titles are fresh for 60 years.

use std::fs;

use crate::layout;
use crate::site::{Site, expect_logged};

const CACHE: &[u8] = include_bytes!("samples/v1/cache");
const HISTORY: &[u8] = include_bytes!("samples/v1/history");
const ROUTE: &str =
    "[[route]]\npath = '/routed'\ndrop_query = ['t']\nrequest_headers.set.x-site = 'a'";
const ROUTE_KIND: u32 = 2;
const SAMPLE_ORIGIN: &str = "127.0.0.1:41809";

/// The sample, with this site's origin in place of the one that it was saved from.
fn readdressed(site: &Site) -> Vec<u8> {
    let unchanged = layout::rewritten(CACHE, |kind, payload| vec![(kind, payload.into())]);
    assert!(unchanged == CACHE, "the rewriting must change nothing else");
    layout::rewritten(CACHE, |kind, payload| {
        if kind != ROUTE_KIND {
            return vec![(kind, payload.into())];
        }
        let (name, urls, digest): (String, Vec<String>, [u8; 32]) =
            postcard::from_bytes(payload).unwrap();
        let url = urls[0].replace(SAMPLE_ORIGIN, &site.origin.address.to_string());
        vec![(
            kind,
            postcard::to_stdvec(&(name, vec![url], digest)).unwrap(),
        )]
    })
}

#[test]
fn the_stored_sample_of_version_1_is_restored() {
    let site = Site::new();
    fs::create_dir(site.directory()).unwrap();
    fs::write(site.file("cache"), readdressed(&site)).unwrap();
    fs::write(site.file("history"), HISTORY).unwrap();
    let daemon = site.start_with(&[ROUTE]);
    expect_logged(&daemon.log(), "restored the history");
    assert!(!daemon.log().contains("dropped"), "{}", daemon.log());
    assert_eq!(daemon.metric("region_objects"), 5);

    for target in [
        "/sparse.mp4",
        "/whole.mp4",
        "/page.html",
        "/routed/film.mp4",
    ] {
        let response = daemon.get(target).header("accept-language", "en").open();
        assert_eq!(response.expect_status(200).text(), target.repeat(20));
    }
    site.origin.expect_requests(0);
    daemon.get("/doubted.mp4").open().expect_status(404);
    assert_eq!(
        site.origin.await_request(0).headers.get("if-none-match"),
        Some("\"1\"")
    );
    daemon
        .get("/page.html")
        .header("accept-language", "de")
        .open()
        .expect_status(404);
}
