//! Base paths, redirects and fences, for each host of a list.

use super::support::{Daemon, Origin};
use super::{LENGTH, NO_CHECKS, finish, serve, uncached, url};

/// The first host has no base path, and the second has `/base`.
fn with_bases(hosts: &[Origin; 2], route: &str) -> Daemon {
    let [first, second] = hosts.each_ref().map(url);
    let origins = format!("origins = ['{first}', '{second}/base']");
    serve([], &format!("{NO_CHECKS}\n[[route]]\n{origins}\n{route}"))
}

#[test]
fn each_host_gets_its_own_base_path_and_name() {
    let hosts = [Origin::start(), Origin::start()];
    let daemon = with_bases(&hosts, "");
    for (host, stored, asked) in [(&hosts[0], "/a", "/a"), (&hosts[1], "/base/b", "/b")] {
        let content = host.put(stored, uncached(LENGTH));
        daemon.get(asked).open().expect_whole(content);
        let request = host.requests().pop().unwrap();
        assert_eq!(
            request.headers.get("host"),
            Some(&*host.address.to_string())
        );
    }
    assert_eq!(finish(daemon.get("/%2e%2e/secret")), 400);
}

#[test]
fn a_redirect_is_localised_for_the_host_that_gave_it() {
    let hosts = [Origin::start(), Origin::start()];
    for (route, own) in [
        ("", url(&hosts[1])),
        ("host_header = 'a.test'", "http://a.test".into()),
    ] {
        hosts[1].script(move |_, reply| {
            reply.empty(302);
            reply.headers.set("location", format!("{own}/base/b"));
        });
        let daemon = with_bases(&hosts, route);
        daemon.get("/a").open().expect_header("location", "/b");
    }
}

#[test]
fn a_protected_directory_is_fenced_on_a_host_that_is_not_the_first() {
    let hosts = [Origin::start(), Origin::start()];
    let protected = format!(
        "[[route]]\npath = '/members'\nstrip_prefix = true\norigins = ['{}/base/paid']\n\
         auth.link = {{ scheme = 'hmac-sha256', secrets = ['0123456789abcdef'] }}",
        url(&hosts[1])
    );
    let daemon = with_bases(&hosts, &protected);
    hosts[1].put("/base/paid/a", uncached(LENGTH));
    hosts[1].put("/base/base/paid/a", uncached(LENGTH));
    assert_eq!(finish(daemon.get("/paid/a")), 400);
    assert_eq!(finish(daemon.get("/base/paid/a")), 200);
}
