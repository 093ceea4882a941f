//! A reload that gives the access log another path.

use std::fs;

use crate::support::{Daemon, MIB, Origin, eventually};

#[test]
fn a_reload_opens_only_the_log_that_the_new_settings_name() {
    let (directory, origin) = (tempfile::tempdir().unwrap(), Origin::start());
    let [old, new] = ["old.log", "new.log"].map(|name| directory.path().join(name));
    let [before, after] = [&old, &new].map(|path| format!("log.access = '{}'", path.display()));
    let daemon = Daemon::with(origin.address, 64 * MIB, &[&before]);

    fs::remove_file(&old).unwrap();
    daemon.rewrite(origin.address, 64 * MIB, &[&after]);
    daemon.reload();

    assert!(!old.exists());
    daemon.get("/later").open().expect_status(404);
    eventually("a line in the new log", || {
        fs::read_to_string(&new).unwrap().contains("/later")
    });
}
