//! Opening the dashboard in the user's browser.

use std::env;
use std::io::{IsTerminal, stdout};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

/// Does nothing unless a person is watching: at a terminal, on a desktop.
pub fn open(url: &str) {
    let is_set = |name| env::var_os(name).is_some_and(|value| !value.is_empty());
    let on_desktop = (is_set("DISPLAY") || is_set("WAYLAND_DISPLAY")) && !is_set("SSH_CONNECTION");
    if !on_desktop || !stdout().is_terminal() {
        return;
    }
    let mut command = Command::new("xdg-open");
    // A group of its own, so that the Ctrl-C that stops the demo leaves the browser open.
    command.arg(url).process_group(0);
    command
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    match command.spawn() {
        // It may last as long as the browser does.
        Ok(mut opener) => drop(std::thread::spawn(move || opener.wait())),
        Err(error) => tracing::warn!(%error, "cannot run xdg-open to open the dashboard"),
    }
}
