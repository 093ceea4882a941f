//! Several hosts behind a route, through real sockets and the real command.

// Public, because each test target uses only a part of the harness.
#[path = "../support/mod.rs"]
pub mod support;

mod directory;
mod health;
mod mirrors;
mod paths;
mod search;

use serde_json::Value;
use support::{Content, Daemon, KIB, Origin, Request, Title};

const LENGTH: u64 = 10 * KIB;
/// Keeps checks out of the hosts' request counts.
const NO_CHECKS: &str = "origin.health_period = '1h'";

struct Site {
    hosts: Vec<Origin>,
    daemon: Daemon,
}

impl Site {
    fn start(count: usize, settings: &str) -> Self {
        let hosts: Vec<_> = (0..count).map(|_| Origin::start()).collect();
        let daemon = serve(&hosts, settings);
        Self { hosts, daemon }
    }

    fn mirror(&self, path: &str, title: &Title) -> Content {
        for host in &self.hosts {
            host.put(path, title.clone());
        }
        title.content
    }

    /// How many requests for `path` each host has had.
    fn asked(&self, path: &str) -> Vec<usize> {
        let count = |host: &Origin| {
            let requests = host.requests();
            requests.iter().filter(|own| own.path() == path).count()
        };
        self.hosts.iter().map(count).collect()
    }

    /// The one host that has been asked for `path`.
    #[track_caller]
    fn home(&self, path: &str) -> usize {
        let asked = self.asked(path);
        assert_eq!(asked.iter().filter(|count| **count > 0).count(), 1);
        asked.iter().position(|count| *count > 0).unwrap()
    }

    fn status(&self, path: &str) -> u16 {
        finish(self.daemon.get(path))
    }

    fn api(&self, target: &str) -> Value {
        let response = self.daemon.admin("GET", target).open();
        serde_json::from_str(&response.expect_status(200).text()).unwrap()
    }

    fn purge(&self) {
        assert_eq!(
            finish(self.daemon.admin("POST", "/api/purge?prefix=/")),
            200
        );
    }
}

fn url(host: &Origin) -> String {
    format!("http://{}", host.address)
}

fn config<'a>(hosts: impl IntoIterator<Item = &'a Origin>, settings: &str) -> String {
    let urls: Vec<_> = hosts.into_iter().map(url).collect();
    format!(
        "listen = '127.0.0.1:0'\nadmin_listen = '127.0.0.1:0'\nmemory = '64MiB'\n\
         origins = {urls:?}\n{settings}"
    )
}

fn serve<'a>(hosts: impl IntoIterator<Item = &'a Origin>, settings: &str) -> Daemon {
    Daemon::from_config(&config(hosts, settings))
}

/// The status of the response, read to its end.
fn finish(request: Request) -> u16 {
    let mut response = request.open();
    response.rest();
    response.status
}

/// A title for which every request reaches a host.
fn uncached(length: u64) -> Title {
    Title::video(length).header("cache-control", "no-store")
}
