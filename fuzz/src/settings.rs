//! The config file's text, its units and its words.

use std::{env, fs, process};

use crate::config::{Config, Error, Override, OverrideValue, Source, decode_text, load};

/// One key for each kind of value that a flag can give.
const KEYS: [&str; 6] = [
    "memory",
    "store.chunk_size",
    "drain_timeout",
    "limits.max_ranges",
    "listen",
    "origins",
];

pub fn check_text(bytes: &[u8]) {
    match decode_text(bytes) {
        Ok(text) => {
            assert!(!text.contains(['\r', '\0']));
            let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
            let wide: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
            assert_eq!(decode_text(marked.as_bytes()).as_ref(), Ok(&text));
            assert_eq!(decode_text(&wide), Ok(text));
        }
        Err(error) => assert!((1..=bytes.len()).contains(&error.line)),
    }
}

pub fn check_file(bytes: &[u8]) {
    check_outcome(load_file(bytes, &[flag("origins", "http://origin.test")]));
}

pub fn check_value(choice: u8, value: &[u8]) {
    let key = KEYS[usize::from(choice) % KEYS.len()];
    let flags = [
        flag("origins", "http://origin.test"),
        flag(key, &String::from_utf8_lossy(value)),
    ];
    check_outcome(load(None, &flags).map(|(config, _)| config));
}

/// Settings that load print as a file that loads to the same. Others name their cause.
fn check_outcome(outcome: Result<Config, Error>) {
    match outcome {
        Ok(config) => {
            let printed = config.to_toml().unwrap();
            assert_eq!(load_file(printed.as_bytes(), &[]).unwrap(), config);
        }
        Err(error) => assert!(!error.to_string().ends_with(": ")),
    }
}

fn flag(key: &'static str, text: &str) -> Override {
    let value = match key {
        "origins" => OverrideValue::List(vec![text.to_owned()]),
        _ => OverrideValue::One(text.to_owned()),
    };
    let source = Source::Flag("--flag");
    Override { key, value, source }
}

fn load_file(bytes: &[u8], flags: &[Override]) -> Result<Config, Error> {
    let path = env::temp_dir().join(format!("headstart-fuzz-{}.toml", process::id()));
    fs::write(&path, bytes).unwrap();
    let loaded = load(Some(&path), flags);
    fs::remove_file(&path).unwrap();
    loaded.map(|(config, _)| config)
}
