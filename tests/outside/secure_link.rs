//! The same links before nginx's `secure_link` and the daemon, and the manual's recipes for links.

use std::fs;
use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use md5::{Digest, Md5};

use crate::nginx::Nginx;
use crate::program::run;
use crate::support::{Daemon, MIB, Request};

const SECRET: &str = "a secret of some length";
const ROUTE: &str = "[[route]]\nname = 'paid'\npath = '/paid/'\n[route.auth.link]";
const LATER: &str = "9000000000";

fn with_films(nginx: Nginx) -> Nginx {
    for path in ["film.mp4", "é +.mp4", "show/1.ts"] {
        let path = nginx.media_directory().join("paid").join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, "film").unwrap();
    }
    nginx
}

fn daemon(origin: &Nginx, link: &str) -> Daemon {
    let secrets = format!("secrets = ['{SECRET}']");
    Daemon::with(origin.address, 64 * MIB, &[ROUTE, &secrets, link])
}

fn guarded_nginx(expression: &str) -> Nginx {
    with_films(Nginx::with(&format!(
        "location /paid/ {{
            secure_link $arg_md5,$arg_expires;
            secure_link_md5 '{}';
            if ($secure_link = '') {{ return 403; }}
            if ($secure_link = '0') {{ return 410; }}
        }}",
        expression.replace("$secret", SECRET)
    )))
}

#[test]
fn nginx_and_the_daemon_judge_the_same_links_alike() {
    let expression = "$secure_link_expires$uri$remote_addr ${host}_$arg_userId $secret";
    let (nginx, origin) = (guarded_nginx(expression), with_films(Nginx::start()));
    let daemon = daemon(
        &origin,
        &format!("scheme = 'secure-link'\nexpression = '{expression}'"),
    );
    let proof = |uri: &str, expires: &str, user: &str| {
        let hash = Md5::digest(format!(
            "{expires}{uri}127.0.0.1 media.test_{user} {SECRET}"
        ));
        format!("expires={expires}&md5={}", URL_SAFE_NO_PAD.encode(hash))
    };
    let film = "/paid/film.mp4";
    let link = |expires, user| format!("{film}?{}", proof(film, expires, user));
    let good = link(LATER, "");
    let mut cases = vec![
        (good.clone(), 200),
        (format!("{good}=="), 200),
        (format!("{good}&unsigned=1"), 200),
        (good.replace("/film", "//./%66ilm"), 200),
        (
            format!("/paid/%C3%A9%20+.mp4?{}", proof("/paid/é +.mp4", LATER, "")),
            200,
        ),
        (format!("{}&userId=a%20b", link(LATER, "a%20b")), 200),
        (format!("{}&userId=a%20b", link(LATER, "a b")), 403),
        (format!("{good}&userid=1"), 403),
        (format!("{good}%3D%3D"), 403),
        (format!("{good}A"), 403),
        (good.replace("film", "show/1"), 403),
        (good.replace(LATER, "1000000000"), 403),
        (film.to_owned(), 403),
        (link("09000000000", ""), 200),
        (link("1000000000", ""), 410),
    ];
    let bad_times = ["", "0", "-1", "+9000000000", "9e9", "9223372036854775808"];
    cases.extend(bad_times.map(|expires| (link(expires, ""), 403)));
    for (target, expected) in cases {
        for host in ["media.test", "Media.Test.:8080", "other.test"] {
            let expected = if host == "other.test" { 403 } else { expected };
            let statuses = [nginx.address, daemon.address].map(|address| {
                Request::new(address, "GET", &target)
                    .header("host", host)
                    .open()
                    .status
            });
            assert_eq!(statuses, [expected; 2], "{host} {target}");
        }
    }
}

#[test]
fn the_manuals_recipes_make_links_that_work() {
    let recipes = include_str!("../../docs/protected-media.md").lines();
    let recipes = recipes.filter(|line| line.contains("| openssl dgst"));
    let make = |recipe| {
        run(
            Command::new("sh")
                .args(["-c", recipe])
                .env("SECRET", SECRET),
            "",
        )
    };
    let links: Vec<_> = recipes.map(make).collect();
    let [path, prefix, md5] = &links[..] else {
        panic!("expected three recipes: {links:?}")
    };

    let origin = with_films(Nginx::start());
    let hmac = daemon(
        &origin,
        "scheme = 'hmac-sha256'\nprefix_parameter = 'prefix'",
    );
    let secure_link = daemon(&origin, "scheme = 'secure-link'");
    let nginx = guarded_nginx("$secure_link_expires$uri $secret");
    for (address, link) in [
        (hmac.address, path),
        (hmac.address, prefix),
        (secure_link.address, md5),
        (nginx.address, md5),
    ] {
        let response = Request::new(address, "GET", link.trim()).open();
        assert_eq!(response.expect_status(200).text(), "film", "{link}");
    }
}
