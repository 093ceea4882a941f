use crate::support::{CHUNK, Daemon, KIB, MIB, Origin, Title};
use crate::{MISS, encoded, json, objects, play, purge, start};

const ROUTES: &str = "
[[route]]
hosts = ['plain.example']
drop_query = ['session']

[[route]]
hosts = ['*.tenants.example']
host_header = 'preserve'
";

#[test]
fn a_url_takes_every_variant_of_its_key_and_nothing_else() {
    let (origin, daemon) = start();
    let film = origin.put("/a.mp4", Title::video(KIB).header("vary", "x-language"));
    for language in ["de", "fr"] {
        daemon
            .get("/a.mp4")
            .header("x-language", language)
            .open()
            .expect_whole(film);
    }
    play(&daemon, "/a.mp4?cut=2", film, MISS);

    assert_eq!(
        purge(
            &daemon,
            &format!("url={}", encoded("https://cdn.example/a.mp4?CMCD=br%3D1"))
        ),
        2
    );
    assert_eq!(purge(&daemon, "url=/a.mp4"), 0);
    play(&daemon, "/a.mp4?cut=2", film, "hit");
    play(&daemon, "/a.mp4", film, MISS);
    daemon.expect_metric("purged_titles_total", 2);
}

#[test]
fn a_name_is_found_however_much_of_it_the_operator_encodes() {
    let (origin, daemon) = start();
    let target = "/caf%C3%A9%20a+b.mp4";
    let film = origin.put(target, Title::video(KIB));
    for spelling in [target.to_owned(), encoded(target), encoded("/café a+b.mp4")] {
        for kind in ["url", "prefix"] {
            play(&daemon, target, film, MISS);
            assert_eq!(
                purge(&daemon, &format!("{kind}={spelling}")),
                1,
                "{kind}={spelling}"
            );
        }
    }
}

#[test]
fn prefixes_and_tags_pick_their_titles() {
    let (origin, daemon) = start();
    for (path, header, tags) in [
        ("/shows/1.mp4", "surrogate-key", "drama  season-1"),
        ("/shows/2.mp4", "cache-tag", "drama, season-2"),
        ("/shows/3.mp4", "cache-tag", "dramatic,season 3"),
        ("/films/shows/1.mp4", "surrogate-key", "drama,film"),
    ] {
        let content = origin.put(path, Title::video(KIB).header(header, tags));
        play(&daemon, path, content, MISS);
    }
    assert_eq!(purge(&daemon, "tag=season"), 0);
    assert_eq!(purge(&daemon, "tag=drama"), 2);
    assert_eq!(purge(&daemon, "prefix=/shows/"), 1);
    assert_eq!(
        objects(&daemon, "")["objects"][0]["url"],
        "/films/shows/1.mp4"
    );
    assert_eq!(purge(&daemon, "prefix=/"), 1);
}

#[test]
fn a_host_narrows_a_purge_and_a_bare_path_reaches_every_route() {
    let origin = Origin::start();
    let daemon = Daemon::with(origin.address, 64 * MIB, &[ROUTES]);
    let film = origin.put("/a.mp4", Title::video(KIB));
    let fill = || {
        for host in [
            "plain.example",
            "one.tenants.example",
            "two.tenants.example",
            "other.example",
        ] {
            daemon
                .get("/a.mp4?session=1")
                .header("host", host)
                .open()
                .expect_whole(film);
        }
        daemon.settle();
        assert_eq!(objects(&daemon, "")["total"], 4);
    };
    fill();
    assert_eq!(
        purge(&daemon, "url=http://plain.example/a.mp4?session=2"),
        1
    );
    assert_eq!(
        purge(
            &daemon,
            "url=https://ONE.tenants.example:443/a.mp4?session=1"
        ),
        1
    );
    fill();
    assert_eq!(purge(&daemon, "prefix=https://plain.example"), 1);
    assert_eq!(purge(&daemon, "prefix=https://two.tenants.example/a"), 1);
    assert_eq!(
        objects(&daemon, "prefix=http://one.tenants.example/")["objects"][0]["host"],
        "one.tenants.example"
    );
    fill();
    assert_eq!(purge(&daemon, "url=/a.mp4?session=1"), 4);
}

#[test]
fn a_soft_purge_costs_a_revalidation_and_no_bytes() {
    let (origin, daemon) = start();
    let film = origin.put("/a.mp4", Title::video(MIB));
    play(&daemon, "/a.mp4", film, MISS);

    assert_eq!(purge(&daemon, "url=/a.mp4&soft=true"), 1);
    assert_eq!(objects(&daemon, "")["objects"][0]["fresh"], false);
    play(&daemon, "/a.mp4", film, "fwd-status=304");
    play(&daemon, "/a.mp4", film, "hit");
    assert_eq!(origin.body_bytes(), MIB);
}

const SELECTIONS: [&str; 3] = ["url=/a.mp4", "prefix=/a", "tag=film"];

fn tagged() -> Title {
    Title::video(4 * CHUNK).header("cache-tag", "film")
}

#[test]
fn an_answer_under_way_is_delivered_but_not_kept() {
    for selection in SELECTIONS {
        let (origin, daemon) = start();
        let film = origin.put("/a.mp4", tagged());
        let gate = origin.hold_heads();
        let viewer = daemon.get("/a.mp4").send();
        gate.await_arrivals(1);
        assert_eq!(purge(&daemon, selection), 0);
        gate.open();
        viewer.response().expect_whole(film);
        play(&daemon, "/a.mp4", film, MISS);
    }
}

#[test]
fn neither_a_running_fill_nor_a_gap_brings_a_title_back() {
    for selection in SELECTIONS {
        let (origin, daemon) = start();
        let film = origin.put("/a.mp4", tagged());
        daemon
            .get("/a.mp4")
            .range(2 * CHUNK..3 * CHUNK)
            .open()
            .expect_part(film, 2 * CHUNK..3 * CHUNK);
        let gate = origin.hold_at(CHUNK + KIB);
        let viewer = daemon.get("/a.mp4").open().expect_bytes(film, 0..CHUNK);
        assert_eq!(purge(&daemon, selection), 1);
        gate.open();
        viewer.expect_rest(film, CHUNK);
        daemon.settle();
        assert_eq!(objects(&daemon, "")["total"], 0);
        daemon.expect_metric("region_bytes", 0);
    }
}

#[test]
fn bad_parameters_are_named() {
    let (origin, daemon) = start();
    for (target, cause) in [
        ("/api/purge", "exactly one"),
        ("/api/purge?soft=true", "exactly one"),
        ("/api/purge?url=/a&tag=b", "exactly one"),
        ("/api/purge?url=/a&url=/b", "twice"),
        ("/api/purge?prefix=", "empty"),
        ("/api/purge?url=/a?x=1&y=2", "\"y\" is unknown"),
        ("/api/purge?url=/a&soft=maybe", "true or false"),
        ("/api/purge?url=a.mp4", "must start with /"),
        ("/api/purge?url=ftp://cdn.example/a", "must start with /"),
        ("/api/purge?tag=%ff", "UTF-8"),
        ("/api/warm", "give url"),
        ("/api/warm?url=/a&bytes=0", "at least 1"),
        ("/api/warm?url=/a&bytes=-1", "a size"),
        ("/api/reload?now=1", "unknown"),
    ] {
        let answer = json(daemon.admin("POST", target), 400);
        assert!(
            answer["error"].as_str().unwrap().contains(cause),
            "{target}: {answer}"
        );
    }
    for target in ["/api/purge?prefix=/", "/api/warm?url=/a", "/api/reload"] {
        daemon
            .admin("GET", target)
            .open()
            .expect_status(405)
            .expect_header("allow", "POST");
    }
    origin.expect_requests(0);
}
