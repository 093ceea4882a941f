//! The state directory: its lock, its permissions, leftovers and a full disk.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use rustix::process::{Resource, Rlimit, prlimit};

use crate::site::{Site, expect_logged, play, stop};
use crate::support::{KIB, MIB, Title};

#[test]
fn only_the_owner_can_read_the_state() {
    let (site, _) = Site::with_saved_film(KIB);
    assert_eq!(site.file_names(), ["cache", "history"]);
    for path in [site.directory(), site.file("cache"), site.file("history")] {
        assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o077, 0);
    }
}

#[test]
fn temporary_files_are_removed_unread() {
    let (site, film) = Site::with_saved_film(MIB);
    fs::rename(site.file("cache"), site.file("cache.tmp")).unwrap();
    fs::write(site.file("history.tmp"), "half").unwrap();
    let daemon = site.start();
    assert_eq!(site.file_names(), ["history"]);
    expect_logged(&daemon.log(), "a save that did not finish");
    assert_eq!(site.cost(&daemon, "/film.mp4", film), MIB);
}

#[test]
fn a_full_disk_ends_cleanly_and_leaves_no_cache() {
    for limit_bytes in [64 * KIB, MIB - KIB] {
        let (site, _) = Site::with_saved_film(MIB);
        let daemon = site.start();
        let limit = Rlimit {
            current: Some(limit_bytes),
            maximum: Some(limit_bytes),
        };
        prlimit(Some(daemon.pid()), Resource::Fsize, limit).unwrap();
        expect_logged(&stop(daemon), "cannot save the cache");
        assert_eq!(site.file_names(), ["history"]);
        let replaced = site.origin.put("/film.mp4", Title::video(MIB));
        play(&site.start(), "/film.mp4", replaced);
    }
}

/// What a daemon that refuses to start says.
fn refusal(site: &Site, directory: &Path) -> String {
    let mut command = Command::new(env!("CARGO_BIN_EXE_headstart"));
    command.args([
        "serve",
        "--listen",
        "127.0.0.1:0",
        "--admin-listen",
        "127.0.0.1:0",
    ]);
    command.arg(format!("--origin=http://{}", site.origin.address));
    let log = tempfile::NamedTempFile::new().unwrap();
    command
        .arg("--state-dir")
        .arg(directory)
        .stderr(log.reopen().unwrap());
    let mut child = command.spawn().unwrap();
    let exit = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        crate::support::eventually("the refusal", || child.try_wait().unwrap().is_some());
    }));
    child.kill().unwrap();
    assert!(!child.wait().unwrap().success() && exit.is_ok());
    fs::read_to_string(log.path()).unwrap()
}

#[test]
fn a_second_daemon_is_refused_and_does_no_harm() {
    let (site, film) = Site::with_saved_film(MIB);
    let first = site.start();
    expect_logged(
        &refusal(&site, &site.directory()),
        "in use by another running Headstart",
    );
    stop(first);
    assert_eq!(site.cost(&site.start(), "/film.mp4", film), 0);
}

#[test]
fn a_file_in_place_of_the_directory_is_refused() {
    let site = Site::new();
    fs::write(site.directory(), "").unwrap();
    expect_logged(
        &refusal(&site, &site.directory()),
        "cannot be used as a directory",
    );
}
