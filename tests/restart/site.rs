//! An origin and a state directory that outlive their daemons.

use std::fs;
use std::path::PathBuf;

use tempfile::TempDir;

use crate::support::{Content, Daemon, MIB, Origin, Signal, Title, eventually};

pub struct Site {
    pub origin: Origin,
    parent: TempDir,
}

impl Site {
    pub fn new() -> Self {
        Self {
            origin: Origin::start(),
            parent: TempDir::new().unwrap(),
        }
    }

    /// A site whose saved cache holds all of `/film.mp4`.
    pub fn with_saved_film(length: u64) -> (Self, Content) {
        let site = Self::new();
        let film = site.origin.put("/film.mp4", Title::video(length));
        let daemon = site.start();
        play(&daemon, "/film.mp4", film);
        stop(daemon);
        (site, film)
    }

    pub fn directory(&self) -> PathBuf {
        self.parent.path().join("state")
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.directory().join(name)
    }

    pub fn file_names(&self) -> Vec<String> {
        let entries = fs::read_dir(self.directory()).unwrap();
        let mut names: Vec<_> = entries
            .map(|entry| entry.unwrap().file_name().into_string().unwrap())
            .collect();
        names.sort();
        names
    }

    pub fn setting(&self) -> String {
        // A round after a cold start would hide what the restart itself has kept.
        let path = self.directory();
        format!("state_dir = '{}'\nprediction.titles = 0", path.display())
    }

    /// Returns as soon as the daemon listens.
    pub fn launch(&self, memory_bytes: u64, settings: &[&str]) -> Daemon {
        Daemon::with(
            self.origin.address,
            memory_bytes,
            &[&[self.setting().as_str()], settings].concat(),
        )
    }

    pub fn start_with(&self, settings: &[&str]) -> Daemon {
        ready(self.launch(256 * MIB, settings))
    }

    pub fn start(&self) -> Daemon {
        self.start_with(&[])
    }

    /// The body bytes that a play costs the origin.
    #[track_caller]
    pub fn cost(&self, daemon: &Daemon, target: &str, content: Content) -> u64 {
        let before = self.origin.body_bytes();
        play(daemon, target, content);
        self.origin.body_bytes() - before
    }
}

pub fn ready(daemon: Daemon) -> Daemon {
    eventually("readiness", || {
        daemon.admin("GET", "/readyz").open().status == 200
    });
    daemon
}

#[track_caller]
pub fn play(daemon: &Daemon, target: &str, content: Content) {
    daemon.get(target).open().expect_whole(content);
    daemon.settle();
}

/// Returns the log.
#[track_caller]
pub fn stop(daemon: Daemon) -> String {
    daemon.signal(Signal::TERM);
    eventually("the stop", || daemon.log().contains("stopped"));
    let log = daemon.log();
    assert!(daemon.await_exit().success());
    log
}

pub fn crash(daemon: Daemon) {
    daemon.signal(Signal::KILL);
    assert!(!daemon.await_exit().success());
}

#[track_caller]
pub fn expect_logged(log: &str, text: &str) {
    assert!(log.contains(text), "no {text:?} in:\n{log}");
}

/// What the admin API says of each title, best first.
pub fn objects(daemon: &Daemon) -> Vec<serde_json::Value> {
    let page = daemon
        .admin("GET", "/api/objects")
        .open()
        .expect_status(200)
        .text();
    let page: serde_json::Value = serde_json::from_str(&page).unwrap();
    page["objects"].as_array().unwrap().clone()
}
