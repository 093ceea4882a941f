//! A real Prometheus on loopback, with temporary storage.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;

use crate::program::{Running, read_text};
use crate::support::{Request, eventually};

/// A file under docker/.
pub fn shipped(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("docker")
        .join(path)
}

pub struct Prometheus {
    address: SocketAddr,
    /// The time at which queries are evaluated, if not the present.
    pub instant: Option<String>,
    _process: Running,
    _directory: TempDir,
}

impl Prometheus {
    /// Runs the compose file's config and rules, but against `target` and at a faster pace.
    pub fn scraping(target: SocketAddr) -> Self {
        let directory = TempDir::new().unwrap();
        let config = read_text(&shipped("prometheus/prometheus.yml"));
        assert!(config.contains("headstart:9180") && config.contains("15s"));
        let config = config
            .replace("headstart:9180", &target.to_string())
            .replace("15s", "1s");
        fs::write(directory.path().join("prometheus.yml"), config).unwrap();
        fs::copy(
            shipped("prometheus/alerts.yml"),
            directory.path().join("alerts.yml"),
        )
        .unwrap();

        let log = directory.path().join("log");
        let mut command = Command::new("prometheus");
        command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"]);
        command.args(["--web.listen-address=127.0.0.1:0", "--log.format=json"]);
        command.current_dir(&directory).stdin(Stdio::null());
        let mut process = Running::spawn(command.stderr(File::create(&log).unwrap()));
        let mut address = None;
        eventually("Prometheus to be ready", || {
            let log = read_text(&log);
            assert_eq!(
                process.0.try_wait().unwrap(),
                None,
                "Prometheus exited:\n{log}"
            );
            address = listening_address(&log);
            address.is_some() && log.contains("Server is ready")
        });
        Self {
            address: address.unwrap(),
            instant: None,
            _process: process,
            _directory: directory,
        }
    }

    /// The `data` of a call to the HTTP API, which must succeed.
    #[track_caller]
    pub fn get(&self, call: &str, parameters: &[(&str, &str)]) -> Value {
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(parameters)
            .finish();
        let response = Request::new(self.address, "GET", &format!("/api/v1/{call}?{query}")).open();
        let mut answer: Value = serde_json::from_str(&response.text()).unwrap();
        assert_eq!(answer["status"], "success", "{parameters:?}: {answer}");
        answer["data"].take()
    }

    /// The series that an expression gives.
    #[track_caller]
    pub fn query(&self, expression: &str) -> Vec<Value> {
        let mut parameters = vec![("query", expression)];
        parameters.extend(self.instant.as_deref().map(|time| ("time", time)));
        let data = self.get("query", &parameters);
        data["result"].as_array().unwrap().clone()
    }

    /// Gives the value of the first series, once there is one.
    pub fn await_result(&self, expression: &str) -> String {
        let mut first = None;
        eventually(expression, || {
            first = self.query(expression).into_iter().next();
            first.is_some()
        });
        first.unwrap()["value"][1].as_str().unwrap().to_owned()
    }
}

fn listening_address(log: &str) -> Option<SocketAddr> {
    let mut events = log
        .lines()
        .filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let event = events.find(|event| event["msg"] == "Listening on")?;
    event["address"].as_str()?.parse().ok()
}
