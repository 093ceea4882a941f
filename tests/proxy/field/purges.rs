//! Invalidation by an unsafe method, whatever is held or under way.

use super::scene::{LENGTH, PATH, in_every_state};
use super::verdict::one_version;
use crate::support::{Act, CHUNK, Content, Daemon, Gate, Origin, Title};

fn overwrite(origin: &Origin, daemon: &Daemon, title: Title) -> Content {
    origin.script(|request, reply| {
        if request.method == "PUT" {
            reply.empty(204);
        }
    });
    let content = origin.put(PATH, title);
    daemon
        .request("PUT", PATH)
        .body(b"new")
        .open()
        .expect_status(204);
    content
}

#[test]
fn nothing_of_a_purged_title_survives_even_under_the_same_validators() {
    in_every_state(|scene| {
        let headers = scene.title.headers.clone();
        let twin = Title {
            headers,
            ..Title::video(LENGTH)
        };
        let new = overwrite(&scene.origin, &scene.daemon, twin);

        scene.get().range(0..2).open().expect_part(new, 0..2);
        scene.finish_filling();
        scene.expect_kept(new);
    });
}

#[test]
fn a_fill_that_ends_after_a_purge_does_not_bring_the_title_back() {
    in_every_state(|scene| {
        let new = overwrite(&scene.origin, &scene.daemon, Title::video(LENGTH));
        scene.finish_filling();
        scene.expect_kept(new);
    });
}

#[test]
fn a_purge_takes_every_variant() {
    in_every_state(|scene| {
        let sites = ["https://a.example", "https://b.example"];
        let probe = |site| scene.get().header("origin", site).range(0..CHUNK).open();
        for site in sites {
            probe(site).expect_part(scene.film, 0..CHUNK);
        }
        let new = overwrite(&scene.origin, &scene.daemon, Title::video(LENGTH));
        for site in sites {
            probe(site).expect_part(new, 0..CHUNK);
        }
    });
}

/// Purges while the head of a first fetch, or the 304 of a revalidation, is on its way.
fn purge_before_the_head(revalidates: bool, viewer_comes_meanwhile: bool) {
    let (origin, gate) = (Origin::start(), Gate::default());
    let old = origin.put(PATH, Title::video(LENGTH).header("age", 7200));
    let daemon = Daemon::start(origin.address);
    if revalidates {
        daemon.get(PATH).open().expect_whole(old);
        daemon.settle();
    }
    let hold = Act::Hold(gate.clone());
    origin.script(move |_, reply| {
        reply.headers.remove("age");
        reply.before_head = Some(hold.clone());
    });
    let early = daemon.get(PATH).send();
    gate.await_arrivals(1);

    let new = overwrite(&origin, &daemon, Title::video(LENGTH));
    let late = viewer_comes_meanwhile.then(|| daemon.get(PATH).send());
    daemon.scrape();
    gate.open();

    assert!(one_version(early, &[old, new], 0..LENGTH).is_some());
    if let Some(late) = late {
        late.response().expect_whole(new);
    }
    daemon.settle();
    daemon.get(PATH).open().expect_whole(new);
}

#[test]
fn an_answer_asked_for_before_a_purge_is_not_kept() {
    purge_before_the_head(false, false);
    purge_before_the_head(true, false);
}

#[test]
fn a_viewer_who_comes_after_a_purge_does_not_share_an_earlier_request() {
    purge_before_the_head(false, true);
    purge_before_the_head(true, true);
}
