//! The ways in which a manifest can pass.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;

use crate::site::{PLAYLIST, Site, finished, live, playlist};
use crate::support::{Daemon, KIB, MIB, Signal, Title, eventually};

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn a_playlist_is_learnt_however_it_comes() {
    for lifetime in ["max-age=60", "no-store"] {
        for way in ["plain", "ranged", "chunked", "gzip"] {
            let site = Site::new(&[]);
            let (body, coding) = match way {
                "gzip" => (gzip(&finished(0..3)), "gzip"),
                _ => (finished(0..3).into_bytes(), "identity"),
            };
            let headers = [("cache-control", lifetime), ("content-encoding", coding)];
            site.publish(PLAYLIST, &*body, &headers);
            site.script(move |_, reply| reply.chunked = way == "chunked");
            let mut request = site.daemon.get(PLAYLIST);
            if way == "ranged" {
                request = request.header("range", "bytes=0-");
            }
            assert_eq!(site.learn(request), body);
            site.play(0);
            assert_eq!(site.prefetches().len(), 1, "{lifetime}, {way}");
        }
    }
}

#[test]
fn a_restored_playlist_is_learnt_from_its_first_hit() {
    let directory = tempfile::TempDir::new().unwrap();
    let state = format!("state_dir = '{}/state'", directory.path().display());
    let settings = [&*state, "prediction.titles = 0"];
    let mut site = Site::new(&settings);
    site.publish(PLAYLIST, finished(0..3), &[]);
    site.play(0);
    site.learn(site.daemon.get(PLAYLIST));
    site.daemon.signal(Signal::TERM);
    eventually("the stop", || site.daemon.log().contains("stopped"));
    let stand_in = Daemon::start(site.origin.address);
    std::mem::replace(&mut site.daemon, stand_in).await_exit();

    site.daemon = Daemon::with(site.origin.address, 256 * MIB, &settings);
    eventually("readiness", || {
        site.daemon.admin("GET", "/readyz").open().status == 200
    });
    site.daemon.get(PLAYLIST).open().expect_cache("hit").text();
    site.await_learning();
    site.segment(0).open().expect_cache("hit");
    site.expect_prefetched(&["/v/1.ts"]);
}

#[test]
fn a_dash_init_segment_brings_the_first_of_its_own_representation() {
    let site = Site::new(&[]);
    let manifest = "<MPD mediaPresentationDuration='PT6S'><Period><BaseURL>../v/</BaseURL>\
        <AdaptationSet><SegmentTemplate duration='2' initialization='$RepresentationID$.ts' \
        media='$RepresentationID$-$Number%05d$.m4s'/>\
        <Representation id='0'/><Representation id='1'/></AdaptationSet></Period></MPD>";
    site.publish(
        "/m/show",
        manifest,
        &[("content-type", "application/dash+xml")],
    );
    let first = site.origin.put("/v/1-00001.m4s", Title::video(KIB));
    site.learn(site.daemon.get("/m/show"));
    site.play(1);
    let response = site.daemon.get("/v/1-00001.m4s").open();
    response.expect_cache("hit").expect_whole(first);
    site.expect_prefetched(&["/v/1-00001.m4s", "/v/1-00002.m4s"]);
}

#[test]
fn a_viewer_at_the_live_edge_gets_a_segment_when_the_playlist_names_it() {
    let site = Site::new(&[]);
    site.show(live(0..2));
    site.show(live(0..3));
    site.expect_prefetched(&[]);
    site.play(2);
    site.expect_prefetched(&[]);
    site.show(live(1..4));
    site.expect_prefetched(&["/v/3.ts"]);
    // The viewer has stopped playing, though the playlist is still being asked for.
    site.show(live(2..5));
    site.expect_prefetched(&["/v/3.ts"]);
}

#[test]
fn a_bad_manifest_costs_nothing_but_itself() {
    let site = Site::showing(&["streams.max_manifest_size = '1MiB'"]);
    let repeats = "<MPD><Period><AdaptationSet><Representation><SegmentTemplate media='$Number$'>\
        <SegmentTimeline><S d='1' r='9000000000000000000'/></SegmentTimeline></SegmentTemplate>\
        </Representation></AdaptationSet></Period></MPD>";
    let bodies = [
        (repeats.as_bytes().to_vec(), "identity"),
        ("<Period>".repeat(100_000).into_bytes(), "identity"),
        (vec![0xff; 100], "identity"),
        (gzip(&(finished(0..1) + &"\n".repeat(2 << 20))), "gzip"),
    ];
    for (number, (body, coding)) in bodies.iter().enumerate() {
        let path = format!("/v/{number}.mpd");
        site.publish(&path, &**body, &[("content-encoding", coding)]);
        assert_eq!(site.learn(site.daemon.get(&path)), *body);
    }
    site.daemon.expect_metric("unread_manifests_total", 4);
    site.play(0);
    site.expect_prefetched(&["/v/1.ts"]);
}

#[test]
fn a_manifest_over_the_limit_passes_unread() {
    for chunked in [false, true] {
        let site = Site::new(&["streams.max_manifest_size = '64B'"]);
        site.script(move |_, reply| reply.chunked = chunked);
        site.show(finished(0..8));
        site.play(0);
        site.expect_prefetched(&[]);
    }
}

#[test]
fn the_registry_forgets_the_oldest_manifest_that_nobody_plays() {
    let site = Site::sized(16 * MIB, KIB, &[]);
    site.show(finished(0..3));
    site.publish("/v/played.m3u8", finished(3..8), &[]);
    site.learn(site.daemon.get("/v/played.m3u8"));
    site.play(3);
    for number in 0..3 {
        let path = format!("/{number}/index.m3u8");
        site.publish(&path, playlist((0..900).map(|it| it.to_string())), &[]);
        site.learn(site.daemon.get(&path));
    }
    site.play(0);
    site.play(4);
    site.expect_prefetched(&["/v/4.ts", "/v/5.ts"]);
}

/// A small file that is not media by its type or name reaches the media region only as a part.
#[test]
fn only_a_finished_public_rendition_is_grouped_for_the_policy() {
    for (ending, lifetime, grouped) in [
        ("#EXT-X-ENDLIST\n", "no-store", 2),
        ("#EXT-X-ENDLIST\n", "private", 0),
        ("", "no-store", 0),
    ] {
        let site = Site::new(&[]);
        site.origin.put("/v/a", Title::new("text/vtt", KIB));
        site.origin.put("/v/b", Title::new("text/vtt", KIB));
        let text = playlist(["a", "b"]) + ending;
        site.publish(PLAYLIST, text, &[("cache-control", lifetime)]);
        site.learn(site.daemon.get(PLAYLIST));
        site.fetch(site.daemon.get("/v/a"));
        site.daemon.expect_metric("region_objects", 2);
        assert_eq!(site.daemon.metric("region_objects{region=media}"), grouped);
    }
}
