//! A daemon with a whole origin URL, and with limits that a test can lower while it runs.

use std::collections::BTreeSet;
use std::fs;
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::support::Request;

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        // Both fail only when the process is already gone.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Launched {
    process: Process,
    pub address: SocketAddr,
}

impl Launched {
    pub fn start(origin_url: &str) -> Self {
        let mut command = Command::new(env!("CARGO_BIN_EXE_headstart"));
        command.args(["serve", "--origin", origin_url, "--memory", "64MiB"]);
        command.args(["--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"]);
        command.args(["--log-level", "error"]).env_clear();
        let mut process = Process(command.stdout(Stdio::piped()).spawn().unwrap());
        let output = BufReader::new(process.0.stdout.as_mut().unwrap());
        let lines: Vec<_> = output.lines().take(2).map(Result::unwrap).collect();
        let address = lines[0].strip_prefix("proxy: http://").unwrap();
        let address = address.parse().unwrap();
        Self { process, address }
    }

    pub fn get(&self, target: &str) -> Request {
        Request::new(self.address, "GET", target)
    }

    /// Those in use, but for the kernel's files that the housekeeper opens for a moment.
    pub fn descriptors(&self) -> BTreeSet<u64> {
        let entries = fs::read_dir(format!("/proc/{}/fd", self.process.0.id())).unwrap();
        let lasting = entries.map(Result::unwrap).filter(|entry| {
            fs::read_link(entry.path())
                .is_ok_and(|file| !file.starts_with("/proc") && !file.starts_with("/sys"))
        });
        lasting
            .map(|entry| entry.file_name().to_string_lossy().parse().unwrap())
            .collect()
    }

    pub fn limit_open_files(&self, count: u64) {
        let limit = Rlimit {
            current: Some(count),
            maximum: Some(count),
        };
        let process = Pid::from_child(&self.process.0);
        prlimit(Some(process), Resource::Nofile, limit).unwrap();
    }
}
