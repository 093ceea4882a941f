//! Errors and redirects.

use super::{cover, fetch, is_reused, start};
use crate::support::Origin;

fn answer_with(origin: &Origin, status: u16) {
    origin.script(move |_, reply| reply.status = status);
}

#[test]
fn a_status_is_kept_on_a_stated_lifetime_and_only_some_on_a_guess() {
    let (origin, daemon) = start(&[]);
    origin.put("/stated", cover());
    origin.put("/guessed", cover().without("cache-control"));
    for (statuses, stated, guessed) in [
        (&[203, 204, 301, 308, 404, 410, 501][..], true, true),
        (&[302, 307, 403, 500, 503], true, false),
        (&[401, 408, 412, 429], false, false),
    ] {
        for &status in statuses {
            answer_with(&origin, status);
            for (path, reused) in [("/stated", stated), ("/guessed", guessed)] {
                let target = format!("{path}?{status}");
                assert_eq!(is_reused(&origin, &daemon, &target), reused, "{target}");
            }
        }
    }
}

#[test]
fn a_stored_error_is_sent_whole_whatever_the_range_or_condition() {
    let (origin, daemon) = start(&[]);
    let page = origin.put("/gone", cover());
    answer_with(&origin, 404);
    fetch(&daemon, daemon.get("/gone"));

    let get = daemon.get("/gone");
    for request in [get.clone().range(5..9), get.header("if-none-match", "*")] {
        let response = request.open().expect_status(404).expect_cache("hit");
        response.expect_rest(page, 0);
    }
}

#[test]
fn a_redirect_to_the_origins_own_host_is_made_local_and_no_other() {
    let (origin, daemon) = start(&[]);
    answer_with(&origin, 301);
    let own = format!("http://{}", origin.address);
    let cases = [
        (format!("{own}/new?a=1"), Some("/new?a=1")),
        ("/new".to_owned(), None),
        ("http://other.invalid/new".to_owned(), None),
        (format!("{own}0/new"), None),
        // As a path, this would name another host.
        (format!("{own}//other.invalid/new"), None),
    ];
    for (number, (location, local)) in cases.into_iter().enumerate() {
        let path = format!("/{number}");
        origin.put(&path, cover().header("location", &location));
        for outcome in ["fwd=uri-miss", "hit"] {
            fetch(&daemon, daemon.get(&path))
                .expect_status(301)
                .expect_cache(outcome)
                .expect_header("location", local.unwrap_or(&location));
        }
    }
}
