//! The round after a start with history but no cache.

use tempfile::TempDir;

use crate::support::{CHUNK, Daemon, MIB, Origin, Signal, Title, eventually};
use crate::{own_targets, play};

fn start(origin: &Origin, state: &TempDir, routes: &str) -> Daemon {
    let setting = format!("state_dir = '{}'", state.path().display());
    let daemon = Daemon::with(origin.address, 64 * MIB, &[&setting, routes]);
    eventually("readiness", || {
        daemon.admin("GET", "/readyz").open().status == 200
    });
    daemon
}

fn end(daemon: Daemon, signal: Signal) {
    daemon.signal(signal);
    assert_eq!(daemon.await_exit().success(), signal == Signal::TERM);
}

#[test]
fn after_a_crash_the_favourites_are_fetched_again() {
    let (origin, state) = (Origin::start(), TempDir::new().unwrap());
    let routes = "[[route]]\npath = '/films'\nstrip_prefix = true";
    let best = origin.put("/best.mp4", Title::video(MIB));
    let other = origin.put("/other.mp4", Title::video(CHUNK));
    let daemon = start(&origin, &state, routes);
    (0..4).for_each(|viewer| play(&daemon, "/films/best.mp4", best, viewer));
    play(&daemon, "/other.mp4", other, 0);
    end(daemon, Signal::TERM);
    end(start(&origin, &state, routes), Signal::KILL);
    assert!(own_targets(&origin).is_empty());

    let daemon = start(&origin, &state, routes);
    daemon.expect_metric("prediction_rounds_total", 1);
    assert_eq!(own_targets(&origin), ["/best.mp4", "/other.mp4"]);
    for (target, film) in [("/films/best.mp4", best), ("/other.mp4", other)] {
        let response = daemon.get(target).open();
        response.expect_cache("hit").expect_whole(film);
    }
}

#[test]
fn targets_that_may_hold_secrets_are_not_saved() {
    let (origin, state) = (Origin::start(), TempDir::new().unwrap());
    let title = Title::video(CHUNK).header("cache-control", "public, max-age=3600");
    let film = origin.put("/open.mp4", title.clone());
    origin.put("/secret.mp4", title);
    let daemon = start(&origin, &state, "");
    play(&daemon, "/open.mp4", film, 0);
    play(&daemon, "/open.mp4?token=secret", film, 0);
    let request = daemon.get("/secret.mp4").header("authorization", "a");
    request.open().expect_whole(film);
    end(daemon, Signal::TERM);
    let history = std::fs::read(state.path().join("history")).unwrap();
    let history = String::from_utf8_lossy(&history);
    assert!(history.contains("/open.mp4") && !history.contains("secret"));
}

#[test]
fn the_entries_of_a_changed_route_are_dropped() {
    let (origin, state) = (Origin::start(), TempDir::new().unwrap());
    let daemon = start(&origin, &state, "[[route]]\npath = '/films'");
    for path in ["/films/a.mp4", "/b.mp4"] {
        play(&daemon, path, origin.put(path, Title::video(CHUNK)), 0);
    }
    end(daemon, Signal::TERM);
    std::fs::remove_file(state.path().join("cache")).unwrap();
    let daemon = start(&origin, &state, "[[route]]\npath = '/films'\nttl = '1h'");
    daemon.expect_metric("prediction_rounds_total", 1);
    assert_eq!(own_targets(&origin), ["/b.mp4"]);
}
