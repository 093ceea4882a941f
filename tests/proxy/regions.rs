//! The media and general regions, inside one budget.

use crate::support::{Content, Daemon, KIB, MIB, Origin, Title};

const MEMORY: u64 = 32 * MIB;

/// Publishes a title and fetches it once.
fn load(origin: &Origin, daemon: &Daemon, path: &str, title: Title) -> Content {
    let content = origin.put(path, title);
    daemon.get(path).open().expect_whole(content);
    daemon.settle();
    content
}

fn cover(length: u64) -> Title {
    Title::new("image/jpeg", length)
}

/// Each case is a path, a content type, a length and the region that it belongs in.
fn expect_regions(settings: &[&str], cases: &[(&str, &str, u64, &str)]) {
    let origin = Origin::start();
    let daemon = Daemon::with(origin.address, 256 * MIB, settings);
    for &(path, content_type, length, region) in cases {
        eprintln!("{path} belongs in {region}");
        let objects = format!("region_objects{{region={region}}}");
        let before = daemon.metric(&objects);
        load(&origin, &daemon, path, Title::new(content_type, length));
        daemon.expect_metric(&objects, before + 1);
    }
    daemon.expect_metric("region_objects", cases.len() as u64);
}

#[test]
fn type_and_size_choose_the_region() {
    let cases = [
        ("/clip", "video/mp4", 50 * KIB, "media"),
        ("/song", "audio/mpeg", 50 * KIB, "media"),
        ("/hls/1.ts", "video/mp2t", 200 * KIB, "media"),
        (
            "/dash/1.m4s",
            "application/octet-stream",
            200 * KIB,
            "media",
        ),
        ("/archive.zip", "application/zip", MIB + 1, "media"),
        ("/a.m3u8", "application/vnd.apple.mpegurl", KIB, "general"),
        ("/b.m3u8", "audio/x-mpegurl", KIB, "general"),
        ("/c.mpd", "application/dash+xml", KIB, "general"),
        ("/cover.jpg", "image/jpeg", MIB, "general"),
        ("/subtitles.vtt", "text/vtt", 20 * KIB, "general"),
    ];
    expect_regions(&[], &cases);
}

#[test]
fn settings_change_which_region_an_object_goes_to() {
    let settings = [
        "media.types = ['image/*']",
        "media.extensions = ['bin']",
        "general.max_object_size = '64KiB'",
    ];
    let cases = [
        ("/cover", "image/jpeg", KIB, "media"),
        ("/data.bin", "text/plain", KIB, "media"),
        ("/long", "text/plain", 65 * KIB, "media"),
        ("/clip.mp4", "video/mp4", KIB, "general"),
    ];
    expect_regions(&settings, &cases);
}

#[test]
fn either_region_borrows_the_room_that_the_other_leaves_unused() {
    for content_type in ["video/mp4", "image/jpeg"] {
        let origin = Origin::start();
        let daemon = Daemon::with(origin.address, MEMORY, &["general.share = '50%'"]);
        let paths: Vec<_> = (0..44).map(|number| format!("/{number}")).collect();
        let title = Title::new(content_type, 512 * KIB);
        for path in &paths {
            load(&origin, &daemon, path, title.clone());
        }

        for path in &paths {
            let response = daemon.get(path).open().expect_whole(title.content);
            response.expect_cache("hit");
        }
        assert!(daemon.metric("region_bytes") > MEMORY / 2);
    }
}

#[test]
fn films_never_push_out_small_objects_within_their_share() {
    let origin = Origin::start();
    let daemon = Daemon::with(origin.address, MEMORY, &[]);
    let covers: Vec<_> = (0..40).map(|number| format!("/{number}.jpg")).collect();
    let title = cover(20 * KIB);
    for path in &covers {
        load(&origin, &daemon, path, title.clone());
    }

    for number in 0..8 {
        let path = format!("/{number}.mp4");
        let film = load(&origin, &daemon, &path, Title::video(8 * MIB));
        daemon.get(&path).open().expect_whole(film);
    }

    for path in &covers {
        let response = daemon.get(path).open().expect_whole(title.content);
        response.expect_cache("hit");
    }
    assert!(daemon.metric("memory_used_bytes") <= MEMORY);
}

#[test]
fn small_objects_take_their_share_back_from_media() {
    let origin = Origin::start();
    let daemon = Daemon::with(origin.address, MEMORY, &["general.share = '50%'"]);
    for number in 0..10 {
        let path = format!("/{number}.mp4");
        load(&origin, &daemon, &path, Title::video(4 * MIB));
    }
    let covers: Vec<_> = (0..20).map(|number| format!("/{number}.jpg")).collect();
    let title = cover(512 * KIB);
    for path in &covers {
        load(&origin, &daemon, path, title.clone());
    }

    for path in &covers {
        let response = daemon.get(path).open().expect_whole(title.content);
        response.expect_cache("hit");
    }
    assert!(daemon.metric("evictions_total{region=media}") > 0);
    assert!(daemon.metric("memory_used_bytes") <= MEMORY);
}

#[test]
fn media_takes_back_what_small_objects_borrowed() {
    let origin = Origin::start();
    let daemon = Daemon::with(origin.address, MEMORY, &[]);
    for number in 0..40 {
        load(&origin, &daemon, &format!("/{number}.jpg"), cover(MIB));
    }

    let film = load(&origin, &daemon, "/film.mp4", Title::video(12 * MIB));

    let response = daemon.get("/film.mp4").open().expect_whole(film);
    response.expect_cache("hit");
    assert!(daemon.metric("memory_used_bytes") <= MEMORY);
}

#[test]
fn a_large_small_object_evicts_its_like_before_older_tiny_ones() {
    let origin = Origin::start();
    let daemon = Daemon::with(origin.address, MEMORY, &[]);
    let tiny = load(&origin, &daemon, "/tiny.jpg", cover(2 * KIB));

    for number in 0..48 {
        load(&origin, &daemon, &format!("/{number}.jpg"), cover(MIB));
    }

    assert!(daemon.metric("evictions_total{region=general}") > 0);
    daemon
        .get("/tiny.jpg")
        .open()
        .expect_whole(tiny)
        .expect_cache("hit");
    daemon.get("/0.jpg").open().expect_cache("fwd=uri-miss");
}
