//! Access logs.

use serde_json::json;

use crate::{Folder, understood};

fn line(client: u8, second: u8, request: &str, rest: &str) -> String {
    format!(
        "192.0.2.{client} - - [20/Dec/2026:00:00:{second:02} +0000] \"{request} HTTP/1.1\" {rest}\n"
    )
}

#[test]
fn common_combined_and_virtual_host_lines_read_alike() {
    for (prefix, suffix) in [
        ("", ""),
        ("", r#" "-" "Player \"x\" [1]""#),
        (
            "example.org:443 ",
            r#" "http://example.org/" "Player" "-" 0.003"#,
        ),
    ] {
        let first = line(1, 0, "GET /a.mp4?CMCD=bl%3D1", &format!("200 400{suffix}"));
        let second = line(2, 7, "GET /a.mp4", &format!("200 900{suffix}"))
            .replace("20/Dec/2026:00", "19/Dec/2026:19")
            .replace("+0000", "-0500");
        let printed = understood(format!("{prefix}{first}{prefix}{second}"));
        assert_eq!(
            printed.results,
            "0,0,900,0,400,start\n7,0,900,0,900,start\n"
        );
        printed.says("1 title with no size given");
    }
}

#[test]
fn logged_ranges_place_a_response_and_tell_seeks_from_starts() {
    let log = [
        line(1, 0, "GET /a.mp4", r#"206 100 "-" "P" "bytes=0-""#),
        line(1, 1, "GET /a.mp4", r#"206 50 "-" "P" "bytes=-50""#),
        line(
            1,
            2,
            "GET /a.mp4",
            r#"206 100 "-" "P" "bytes 500-599/1000""#,
        ),
        line(1, 3, "GET /a.mp4", r#"206 100 "-" "Q" range=bytes=200-"#),
        line(2, 4, "GET /a.mp4", r#"206 70 "-" "P""#),
    ];
    let printed = understood(log.concat());
    let expected = "0,0,1000,0,100,start\n1,0,1000,950,50,same-play\n2,0,1000,500,100,same-play\n\
        3,0,1000,200,100,start\n4,0,1000,0,70,start\n";
    assert_eq!(printed.results, expected);
    printed.says("1 partial response (206) with no Range");
}

#[test]
fn only_the_first_segment_of_a_viewers_stream_is_a_start() {
    let paths = [(1, "index.m3u8"), (1, "1.ts"), (1, "2.ts"), (2, "2.ts")];
    let log = paths.map(|(client, name)| line(client, 0, &format!("GET /show/{name}"), "200 9"));
    let printed = crate::replayed(log.concat());
    assert_eq!(
        [printed.figure("requests"), printed.figure("starts")],
        [4.0, 2.0]
    );
    printed.says("1 request for pages, images, playlists");
}

#[test]
fn other_methods_and_statuses_are_skipped_and_counted() {
    let skipped = [
        line(1, 0, "HEAD /a.mp4", "200 0"),
        line(1, 1, "GET /a.mp4", "304 -"),
        line(1, 2, "GET /b.mp4", "404 153"),
    ]
    .concat();
    let printed = understood(skipped.clone() + &line(1, 3, "GET /a.mp4", "200 9"));
    assert_eq!(printed.results, "0,0,9,0,9,start\n");
    printed
        .says("1 request with a method other")
        .says("2 responses with a status other");
    Folder::with(skipped).fails("in", "no requests are left to replay: 1 request with");
}

#[test]
fn both_forms_of_headstarts_log_need_no_guesses() {
    let responses = [(5, 600, "hit"), (2, 0, "miss"), (6, 0, "bypass")];
    let json = responses.map(|(second, offset, cache)| {
        let line = json!({
            "time": format!("2026-12-20T00:00:0{second}.000Z"), "client": "192.0.2.1",
            "method": "GET", "target": "/a", "status": 206, "bytes": 100, "offset": offset,
            "size": 999, "range": format!("bytes={offset}-"), "cache": cache, "region": "media",
            "complete": false, "referer": null, "user_agent": null,
        });
        format!("{line}\n")
    });
    let combined = responses.map(|(second, offset, cache)| {
        let rest = format!(r#"206 100 "-" "-" cache={cache} offset={offset} size=999 region=media range="bytes={offset}-""#);
        line(1, second, "GET /a", &rest)
    });
    let shipped = json
        .clone()
        .map(|line| line.replace(":206", r#":"206""#).replace(":999", ":999.0"));
    for log in [json, shipped, combined] {
        let printed = understood(log.concat());
        assert_eq!(
            printed.results,
            "0,0,999,0,100,start\n3,0,999,600,100,same-play\n"
        );
        printed.says("1 response that bypassed");
        assert_eq!(printed.remarks.matches("note:").count(), 1);
    }
}

#[test]
fn a_range_at_an_absurd_offset_is_unreadable() {
    let absurd = line(
        1,
        1,
        "GET /a",
        r#"206 9 "-" "-" "bytes=9000000000000000000-""#,
    );
    let printed = understood(line(1, 0, "GET /a", "200 9") + &absurd);
    assert_eq!(printed.results, "0,0,9,0,9,start\n");
    printed.says("line 2 of in: offset");
}
