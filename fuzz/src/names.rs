//! Keys, invalidated targets and the names of segments.

use http::header::LOCATION;
use http::{HeaderMap, HeaderValue, Uri};

use crate::http::{append_key, invalidated_targets};
use crate::policy::stream_of;

fn key(target: &Uri) -> String {
    let mut key = String::new();
    append_key(&mut key, target);
    key
}

fn parameters(target: &str) -> Vec<&str> {
    let query = target.split_once('?').map(|(_, query)| query);
    query
        .into_iter()
        .flat_map(|query| query.split('&'))
        .collect()
}

/// A request's target, and on a second line the `Location` of its response.
pub fn check_key(text: &[u8]) {
    let mut lines = text.split(|&byte| byte == b'\n');
    let target = lines.next().and_then(|line| Uri::try_from(line).ok());
    let Some(target) = target.filter(|target| target.path().starts_with('/')) else {
        return;
    };
    let (plain, separator) = match target.query() {
        Some(query) => (format!("{}?{query}", target.path()), '&'),
        None => (target.path().to_owned(), '?'),
    };
    let found = key(&target);
    assert_eq!(found.split('?').next(), Some(target.path()));
    let mut kept = parameters(&plain);
    kept.retain(|parameter| !parameter.starts_with("CMCD=") || parameter.contains(';'));
    assert_eq!(parameters(&found), kept);
    let with = |parameter| key(&format!("{plain}{separator}{parameter}").parse().unwrap());
    assert_eq!(with("CMCD=bl%3D1"), found);
    assert_ne!(with("token=1"), found);

    if let Some(location) = lines
        .next()
        .and_then(|line| HeaderValue::from_bytes(line).ok())
    {
        let response = HeaderMap::from_iter([(LOCATION, location)]);
        let targets = invalidated_targets(&target, &["media.test"], &response);
        assert_eq!(targets[0], target);
        for other in &targets[1..] {
            assert!(other.authority().is_none() && other.path().starts_with('/'));
            assert!(
                other
                    .path()
                    .split('/')
                    .all(|part| part != "." && part != "..")
            );
        }
    }
}

pub fn check_segment(path: &[u8]) {
    let path = String::from_utf8_lossy(path);
    let stream = stream_of(&path);
    assert_eq!(stream_of(&format!("{path}?n=1.ts")), stream);
    if stream.is_some() {
        assert_ne!(stream_of(&format!("/other/{path}")), stream);
    }
    if !path.contains('?') {
        let sibling = |number| stream_of(&format!("{path}{number}.ts"));
        assert!(sibling(9).is_some());
        assert_eq!(sibling(9), sibling(10));
    }
}
