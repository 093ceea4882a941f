//! The framing of a `multipart/byteranges` body (RFC 9110 section 14.6).

use std::ops::Range;

use bytes::Bytes;
use http::HeaderValue;

use super::ContentRange;
use super::fields::generated;

/// Everything in a multipart body but the content of its parts.
#[derive(Clone, Debug)]
pub struct Multipart {
    boundary: String,
    part_heads: Vec<Bytes>,
    content_bytes: u64,
}

impl Multipart {
    /// `boundary_seed` should be random, so that no content can hold the boundary.
    pub fn new(
        spans: &[Range<u64>],
        length: u64,
        content_type: Option<&HeaderValue>,
        boundary_seed: u128,
    ) -> Self {
        let boundary = format!("{boundary_seed:032x}");
        let part_head = |(index, span)| {
            let before = if index == 0 { "" } else { "\r\n" };
            let mut head = format!("{before}--{boundary}\r\n").into_bytes();
            if let Some(content_type) = content_type {
                append_field(&mut head, "Content-Type", content_type);
            }
            append_field(
                &mut head,
                "Content-Range",
                &ContentRange::header(span, length),
            );
            head.extend_from_slice(b"\r\n");
            Bytes::from(head)
        };
        let sizes = spans.iter().map(|span| span.end.saturating_sub(span.start));
        Self {
            part_heads: spans.iter().enumerate().map(part_head).collect(),
            content_bytes: sizes.fold(0, u64::saturating_add),
            boundary,
        }
    }

    /// The type of the whole response.
    pub fn content_type(&self) -> HeaderValue {
        generated(&format!("multipart/byteranges; boundary={}", self.boundary))
    }

    /// The length of the whole body, content included.
    pub fn content_length(&self) -> u64 {
        let framing = self.part_heads.iter().map(Bytes::len).sum::<usize>() + self.closing().len();
        self.content_bytes.saturating_add(framing as u64)
    }

    /// What goes before the content of span `index`, with the line end that closes the part before.
    pub fn part_head(&self, index: usize) -> Bytes {
        self.part_heads[index].clone()
    }

    /// What goes after the content of the last span.
    pub fn closing(&self) -> Bytes {
        format!("\r\n--{}--\r\n", self.boundary).into()
    }
}

fn append_field(head: &mut Vec<u8>, name: &str, value: &HeaderValue) {
    for piece in [name.as_bytes(), b": ", value.as_bytes(), b"\r\n"] {
        head.extend_from_slice(piece);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_body_is_framed_and_as_long_as_stated() {
        let content_type = HeaderValue::from_static("video/mp4");
        let parts = Multipart::new(&[1..3, 8..9], 10, Some(&content_type), u128::MAX);
        let body = [
            parts.part_head(0),
            "bc".into(),
            parts.part_head(1),
            "i".into(),
            parts.closing(),
        ]
        .concat();
        let boundary = "f".repeat(32);
        let expected = format!(
            "--{boundary}\r\nContent-Type: video/mp4\r\nContent-Range: bytes 1-2/10\r\n\r\nbc\r\n\
             --{boundary}\r\nContent-Type: video/mp4\r\nContent-Range: bytes 8-8/10\r\n\r\ni\r\n\
             --{boundary}--\r\n"
        );
        assert_eq!(body, expected.as_bytes());
        assert_eq!(parts.content_length(), body.len() as u64);
        assert!(parts.content_type().to_str().unwrap().ends_with(&boundary));
    }
}
