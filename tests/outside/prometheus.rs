//! Prometheus and promtool read the metrics, the alert rules and the Grafana dashboard's queries.

use std::process::Command;

use serde_json::Value;

use crate::program::{read_text, run};
use crate::prometheus_server::{Prometheus, shipped};
use crate::support::{Daemon, MIB, Origin, Title};

#[test]
fn promtool_accepts_the_metrics_before_and_after_traffic() {
    let mut origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(MIB));
    let daemon = Daemon::start(origin.address);
    let check = || {
        run(
            Command::new("promtool").args(["check", "metrics"]),
            &daemon.scrape(),
        )
    };
    assert_eq!(check(), "");

    daemon
        .get("/film.mp4")
        .range(0..2)
        .open()
        .expect_part(film, 0..2);
    daemon.get("/film.mp4").open().expect_whole(film);
    daemon.get("/film.mp4").open().expect_whole(film);
    daemon
        .request("POST", "/api")
        .body(b"1")
        .open()
        .expect_status(404);
    origin.stop();
    daemon.get("/other.mp4").open().expect_status(502);
    daemon.expect_metric("requests_total", 5);

    assert_eq!(check(), "");
}

#[test]
fn promtool_accepts_the_config_and_its_rules() {
    let config = shipped("prometheus/prometheus.yml");
    let mut command = Command::new("promtool");
    let report = run(
        command
            .args(["check", "config", "--lint-fatal"])
            .arg(config),
        "",
    );
    assert!(report.contains("alerts.yml"), "{report}");
}

#[test]
fn every_alert_passes_a_unit_test() {
    let tests = shipped("prometheus/alerts.test.yml");
    run(
        Command::new("promtool").args(["test", "rules"]).arg(&tests),
        "",
    );
    let (rules, tests) = (
        read_text(&shipped("prometheus/alerts.yml")),
        read_text(&tests),
    );
    for (_, name) in rules
        .lines()
        .filter_map(|line| line.split_once("- alert: "))
    {
        assert!(
            tests.contains(&format!("alertname: {name}\n")),
            "{name} has no test"
        );
    }
}

#[test]
fn the_dashboard_and_the_alerts_work_on_what_prometheus_scrapes() {
    let origin = Origin::start();
    let film = origin.put("/film.mp4", Title::video(MIB));
    let daemon = Daemon::start(origin.address);
    let mut prometheus = Prometheus::scraping(daemon.admin_address);
    prometheus.await_result("up == 1");
    for _ in 0..2 {
        daemon.get("/film.mp4").open().expect_whole(film);
        daemon.settle();
    }
    prometheus.await_result(&format!(
        "sum(headstart_delivered_bytes_total) == {}",
        2 * MIB
    ));

    // A later scrape that takes over its second would make every series stale.
    prometheus.instant = Some(prometheus.await_result("timestamp(headstart_fills)"));

    let dashboard = read_text(&shipped("grafana/dashboards/headstart.json"));
    let dashboard: Value = serde_json::from_str(&dashboard).unwrap();
    for panel in list(&dashboard["panels"]) {
        for target in list(&panel["targets"]) {
            check_target(&prometheus, target);
        }
    }
    let byte_hit_ratio = expand(text(&dashboard["panels"][0]["targets"][0]["expr"]));
    prometheus.await_result(&format!("{byte_hit_ratio} > 0 < 1"));
    for variable in list(&dashboard["templating"]["list"]) {
        if variable["type"] == "query" {
            check_variable(&prometheus, text(&variable["query"]));
        }
    }

    for group in list(&prometheus.get("rules", &[])["groups"]) {
        for rule in list(&group["rules"]) {
            assert_eq!(rule["health"], "ok", "{rule}");
            assert_eq!(
                unknown_names(&prometheus, text(&rule["query"])),
                [""; 0],
                "{rule}"
            );
        }
    }

    // Prometheus takes a misspelt name without complaint, so the check above must not.
    let misspelt = r#"sum by (sorce) (headstart_fill + headstart_requests_total{outcome="hot"})"#;
    assert_eq!(
        unknown_names(&prometheus, misspelt),
        [
            "headstart_fill",
            r#"headstart_requests_total{outcome="hot"}"#,
            "sorce"
        ]
    );

    drop(daemon);
    prometheus.instant = None;
    prometheus.await_result(r#"ALERTS{alertname="HeadstartDown"}"#);
}

fn check_target(prometheus: &Prometheus, target: &Value) {
    let query = expand(text(&target["expr"]));
    assert_eq!(unknown_names(prometheus, &query), [""; 0], "{query}");
    let series = prometheus.query(&query);
    assert!(!series.is_empty(), "{query} gives nothing");
    let legend = target["legendFormat"].as_str().unwrap_or_default();
    for label in enclosed(legend, "{{", "}}") {
        assert!(
            series[0]["metric"][label].is_string(),
            "{query} has no {label}"
        );
    }
}

/// `label_values` is Grafana's own function.
fn check_variable(prometheus: &Prometheus, query: &str) {
    let arguments = enclosed(query, "label_values(", ")").next().unwrap();
    let (metric, label) = arguments.split_once(", ").unwrap();
    let values = prometheus.get(&format!("label/{label}/values"), &[("match[]", metric)]);
    assert_eq!(list(&values).len(), 1, "{query}");
}

/// Fills in Grafana's variables.
fn expand(query: &str) -> String {
    query
        .replace("$instance", ".+")
        .replace("$__rate_interval", "1m")
        .replace("$__range", "1h")
}

/// The selectors that match no series, then the grouping labels that no selected series has.
fn unknown_names<'a>(prometheus: &Prometheus, query: &'a str) -> Vec<&'a str> {
    let (mut unknown, mut series) = (Vec::new(), Vec::new());
    for selector in selectors(query) {
        let found = prometheus.query(selector);
        if found.is_empty() {
            unknown.push(selector);
        }
        series.extend(found);
    }
    let mut labels: Vec<_> = enclosed(query, "by (", ")")
        .flat_map(|labels| labels.split(", "))
        .collect();
    labels.retain(|label| series.iter().all(|one| one["metric"][label].is_null()));
    [unknown, labels].concat()
}

/// Every name that is not a function, a duration or a grouping, with its label matchers.
fn selectors(query: &str) -> Vec<&str> {
    let mut found = Vec::new();
    let mut rest = query;
    while let Some(start) = rest.find(|letter: char| letter.is_ascii_alphabetic() || letter == '[')
    {
        rest = &rest[start..];
        let through = |close: char| rest.find(close).unwrap() + 1;
        let after_name =
            rest.trim_start_matches(|letter: char| letter.is_ascii_alphanumeric() || letter == '_');
        let (length, is_selector) = match after_name {
            _ if rest.starts_with('[') => (through(']'), false),
            after if after.starts_with(" by (") => (through(')'), false),
            after if after.starts_with('{') => (through('}'), true),
            after => (rest.len() - after.len(), !after.starts_with('(')),
        };
        found.extend(is_selector.then(|| &rest[..length]));
        rest = &rest[length..];
    }
    assert!(!found.is_empty(), "{query} names no metric");
    found
}

fn enclosed<'a>(text: &'a str, open: &'a str, close: &'a str) -> impl Iterator<Item = &'a str> {
    text.split(open)
        .skip(1)
        .map(move |rest| rest.split_once(close).unwrap().0)
}

/// Never empty, so that no loop over one passes by checking nothing.
#[track_caller]
fn list(value: &Value) -> &[Value] {
    value
        .as_array()
        .filter(|items| !items.is_empty())
        .expect("a list with items")
}

#[track_caller]
fn text(value: &Value) -> &str {
    value.as_str().expect("a string")
}
