//! curl and h2load against the TLS listener.

use std::fs;
use std::process::Command;

use crate::program::run;
use crate::support::{Authority, Daemon, MIB, Origin, Title};

/// The daemon, and its URL for `/film.mp4`.
fn start(origin: &Origin, authority: &Authority) -> (Daemon, String) {
    let listener = authority.issue("127.0.0.1").listener();
    let daemon = Daemon::with(origin.address, 256 * MIB, &[&listener]);
    let url = format!("https://{}/film.mp4", daemon.tls_address.unwrap());
    (daemon, url)
}

#[test]
fn curl_gets_exact_ranges_and_wholes_in_both_protocols() {
    let (origin, authority) = (Origin::start(), Authority::create());
    let film = origin.put("/film.mp4", Title::video(9 * MIB + 5));
    let output = tempfile::NamedTempFile::new().unwrap();
    for version in ["1.1", "2"] {
        let (_daemon, url) = start(&origin, &authority);
        for (range, span, status) in [
            (Some("300000-2999999"), 300_000..3_000_000, 206),
            (None, 0..film.length, 200),
            (None, 0..film.length, 200),
            (Some("-7"), film.length - 7..film.length, 206),
        ] {
            let mut curl = Command::new("curl");
            curl.args(["--disable", "--silent", "--show-error", "--noproxy", "*"]);
            curl.arg(format!("--http{version}"))
                .arg("--cacert")
                .arg(authority.file());
            curl.args(range.into_iter().flat_map(|range| ["--range", range]));
            curl.args(["--write-out", "%{http_version} %{http_code}", "--output"]);
            assert_eq!(
                run(curl.arg(output.path()).arg(&url), ""),
                format!("{version} {status}")
            );
            assert!(
                fs::read(&output).unwrap() == film.bytes(span),
                "HTTP/{version}, {range:?}"
            );
        }
    }
}

#[test]
fn h2load_gets_every_byte_of_many_streams_from_one_fetch() {
    const REQUESTS: u64 = 600;
    let (origin, authority) = (Origin::start(), Authority::create());
    let film = origin.put("/film.mp4", Title::video(MIB / 4 + 1));
    let (daemon, url) = start(&origin, &authority);
    // The second asks for more streams than the daemon allows, the third grants small windows.
    for (options, protocol) in [
        ("-c4 -m10", "h2"),
        ("-c2 -m150", "h2"),
        ("-c2 -m20 -w14 -W16", "h2"),
        ("-c4 --h1", "http/1.1"),
    ] {
        let mut h2load = Command::new("h2load");
        h2load
            .arg(format!("-n{REQUESTS}"))
            .args(options.split(' '))
            .arg(&url);
        let report = run(&mut h2load, "");
        for expected in [
            format!("Application protocol: {protocol}"),
            format!("{REQUESTS} succeeded, 0 failed"),
            format!("({}) data", REQUESTS * film.length),
        ] {
            assert!(
                report.contains(&expected),
                "{options}: no {expected:?} in\n{report}"
            );
        }
    }
    assert_eq!(origin.body_bytes(), film.length);
    daemon.expect_metric("connections", 0);
}
