//! The sample and the manual list exactly the real keys, with the real defaults.

use std::collections::BTreeMap;

use toml::{Table, Value};

use crate::{ORIGIN_LINE, Run};

const SAMPLE: &str = include_str!("../../config/headstart.toml");
const MANUAL: &str = include_str!("../../docs/configuration.md");
const WITHOUT_FIXED_DEFAULT: [&str; 2] = ["origins", "memory"];

type Defaults = BTreeMap<String, Option<Value>>;

fn flatten(prefix: &str, table: Table) -> Defaults {
    let mut keys = Defaults::new();
    for (key, value) in table {
        let key = format!("{prefix}{key}");
        match value {
            Value::Table(table) => keys.extend(flatten(&format!("{key}."), table)),
            _ if WITHOUT_FIXED_DEFAULT.contains(&key.as_str()) => keys.extend([(key, None)]),
            value => keys.extend([(key, Some(value))]),
        }
    }
    keys
}

fn assert_real(listed: &Defaults) {
    let real = flatten("", Run::check(ORIGIN_LINE).settings());
    for key in real.keys().chain(listed.keys()) {
        assert_eq!(
            listed.get(key),
            real.get(key),
            "{key}: listed on the left, real on the right"
        );
    }
}

#[test]
fn the_sample_shows_every_key_with_its_default() {
    let uncommented = SAMPLE.replace("\n# ", "\n");
    assert_real(&flatten("", uncommented.parse().unwrap()));
    assert_real(&flatten("", Run::check(uncommented).settings()));
    assert_real(&flatten("", Run::check(SAMPLE).settings()));
}

#[test]
fn the_manual_lists_every_key_with_its_default() {
    let (_, keys) = MANUAL.split_once("\n## Keys\n").unwrap();
    let rows = keys.lines().take_while(|line| !line.starts_with("## "));
    let listed = rows.filter(|line| line.starts_with("| `")).map(|row| {
        let cells: Vec<_> = row.split('|').map(str::trim).collect();
        let default = cells[2]
            .strip_prefix('`')
            .map(|cell| cell.trim_end_matches('`').parse().unwrap());
        (cells[1].trim_matches('`').to_owned(), default)
    });
    assert_real(&listed.collect());
}

#[test]
fn the_manual_lists_every_flag_and_variable() {
    let help = Run::new("check --help", "").output();
    let names = help
        .split([' ', '\n', ']'])
        .filter(|word| word.starts_with("--") || word.starts_with("HEADSTART_"));
    let names: Vec<_> = names.filter(|name| *name != "--help").collect();
    assert!(names.contains(&"--memory") && names.contains(&"HEADSTART_MEMORY"));
    for name in names {
        assert!(MANUAL.contains(&format!("| `{name}")), "{name} has no row");
    }
}
