//! Direct routing and the prediction cache, through real sockets.

// Public, because each test target uses only a part of the harness.
#[path = "../support/mod.rs"]
pub mod support;

mod cold_start;
mod direct;
mod rounds;

use support::{Content, Daemon, Origin, Received};

/// A whole play by a viewer of its own.
#[track_caller]
fn play(daemon: &Daemon, target: &str, content: Content, viewer: usize) {
    let request = daemon.get(target).header("user-agent", viewer);
    request.open().expect_whole(content);
    daemon.settle();
}

/// The requests that the daemon made in its own name.
fn own_requests(origin: &Origin) -> Vec<Received> {
    let is_own = |request: &Received| {
        let agent = request.headers.get("user-agent");
        request.method == "GET" && agent.is_some_and(|agent| agent.starts_with("headstart/"))
    };
    origin.requests().into_iter().filter(is_own).collect()
}

fn own_targets(origin: &Origin) -> Vec<String> {
    let requests = own_requests(origin).into_iter();
    requests.map(|request| request.target).collect()
}
