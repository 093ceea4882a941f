//! What kind of thing a response is, by its type and its path.

use http::HeaderMap;
use http::header::CONTENT_TYPE;

use crate::config;

const PLAYLIST_EXTENSIONS: [&str; 5] = ["m3u8", "m3u", "mpd", "pls", "f4m"];
const PLAYLIST_SUBTYPES: [&str; 9] = [
    "vnd.apple.mpegurl",
    "mpegurl",
    "x-mpegurl",
    "dash+xml",
    "vnd.mpeg.dash.mpd",
    "vnd.ms-sstr+xml",
    "x-scpls",
    "f4m",
    "f4m+xml",
];
const DATA_SYNTAXES: [&str; 4] = ["json", "x-ndjson", "xml", "event-stream"];
/// Images and subtitles that happen to be written in XML.
const STATIC_XML_SUBTYPES: [&str; 2] = ["svg+xml", "ttml+xml"];

/// Whether a response is audio or video. A playlist or manifest never is.
pub fn is_media(path: &str, response: &HeaderMap, media: &config::Media) -> bool {
    let (family, subtype) = content_type(response);
    let matches = |pattern: &String| {
        pattern
            .split_once('/')
            .is_some_and(|(wanted_family, wanted)| {
                wanted_family.eq_ignore_ascii_case(family)
                    && (wanted == "*" || wanted.eq_ignore_ascii_case(subtype))
            })
    };
    !is_playlist(path, subtype)
        && (media.types.iter().any(matches) || is_among(extension(path), &media.extensions))
}

/// Playlists and answers of an API change without notice, however long they have stood still.
pub(super) fn is_volatile(path: &str, response: &HeaderMap) -> bool {
    let (_, subtype) = content_type(response);
    let syntax = subtype
        .rsplit_once('+')
        .map_or(subtype, |(_, suffix)| suffix);
    is_playlist(path, subtype)
        || (is_among(syntax, &DATA_SYNTAXES) && !is_among(subtype, &STATIC_XML_SUBTYPES))
}

/// Whether a response is an HLS playlist or a DASH manifest.
pub fn is_manifest(path: &str, response: &HeaderMap) -> bool {
    const SUBTYPES: [&str; 5] = [
        "vnd.apple.mpegurl",
        "mpegurl",
        "x-mpegurl",
        "dash+xml",
        "vnd.mpeg.dash.mpd",
    ];
    is_among(content_type(response).1, &SUBTYPES) || is_among(extension(path), &["m3u8", "mpd"])
}

fn is_playlist(path: &str, subtype: &str) -> bool {
    is_among(subtype, &PLAYLIST_SUBTYPES) || is_among(extension(path), &PLAYLIST_EXTENSIONS)
}

fn is_among(word: &str, words: &[impl AsRef<str>]) -> bool {
    words
        .iter()
        .any(|known| known.as_ref().eq_ignore_ascii_case(word))
}

/// The family and subtype; both are empty if the response states none.
fn content_type(response: &HeaderMap) -> (&str, &str) {
    let essence = response.get(CONTENT_TYPE).and_then(|value| {
        let before_parameters = value.as_bytes().split(|&byte| byte == b';').next()?;
        str::from_utf8(before_parameters)
            .ok()?
            .trim()
            .split_once('/')
    });
    essence.unwrap_or_default()
}

fn extension(path: &str) -> &str {
    let file = path.rsplit_once('/').map_or(path, |(_, file)| file);
    let file = file.split_once(';').map_or(file, |(name, _)| name);
    file.rsplit_once('.').map_or("", |(_, extension)| extension)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::testing::headers;

    #[test]
    fn responses_are_told_apart_by_type_and_ending() {
        let settings = config::Media::default();
        for (path, content_type, media, volatile) in [
            ("/stream", "Video/MP4; codecs=avc1", true, false),
            ("/a.MP4", "application/octet-stream", true, false),
            ("/a.mp4/cover", "image/svg+xml", false, false),
            ("/live", "audio/x-mpegURL", false, true),
            ("/live.m3u8", "video/mp2t", false, true),
            ("/live.mpd;session=1", "text/plain", false, true),
            ("/items", "application/problem+json", false, true),
            ("/items", "text/xml", false, true),
            ("/subtitles", "application/ttml+xml", false, false),
        ] {
            let response = headers(&format!("content-type: {content_type}"));
            assert_eq!(
                is_media(path, &response, &settings),
                media,
                "{path} {content_type}"
            );
            assert_eq!(
                is_volatile(path, &response),
                volatile,
                "{path} {content_type}"
            );
        }
    }
}
