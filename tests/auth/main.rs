//! Protected routes, as their clients, their origin and an authorisation service see them.

// Public, because each test target uses only a part of the harness.
#[path = "../support/mod.rs"]
pub mod support;

mod access_log;
mod links;
mod settings;
mod subrequests;

use support::{Content, Daemon, KIB, MIB, Origin, Title};

const FILM: &str = "/paid/film.mp4";
const ROUTE: &str = "[[route]]\nname = 'paid'\npath = '/paid/'";

/// An origin with a film, behind a route whose `auth` table has these lines.
fn protect(auth: &str) -> (Origin, Daemon, Content) {
    let origin = Origin::start();
    let film = origin.put(FILM, Title::video(100 * KIB));
    let daemon = Daemon::with(origin.address, 64 * MIB, &[ROUTE, "[route.auth]", auth]);
    (origin, daemon, film)
}
