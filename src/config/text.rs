//! Text files as editors save them.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("this is not {encoding} text; save the file as UTF-8")]
pub struct DecodeError {
    /// Where the first bad byte is, counted from 1.
    pub line: usize,
    encoding: &'static str,
}

/// Decodes UTF-8 or UTF-16, drops a byte-order mark and turns every line ending into `\n`.
/// Legacy code pages cannot be told apart, so they are refused.
pub fn decode_text(bytes: &[u8]) -> Result<String, DecodeError> {
    // Without a mark, UTF-16 shows by the zero half of its first, ASCII, character.
    let unmarked: &Encoding = match bytes {
        [0, 1..=0x7f, ..] => UTF_16BE,
        [1..=0x7f, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    let (text, encoding, malformed) = unmarked.decode(bytes);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    if malformed || text.contains('\0') {
        let good = text
            .chars()
            .take_while(|letter| !matches!(*letter, char::REPLACEMENT_CHARACTER | '\0'));
        let line = 1 + good.filter(|letter| *letter == '\n').count();
        return Err(DecodeError {
            line,
            encoding: encoding.name(),
        });
    }
    Ok(text)
}
