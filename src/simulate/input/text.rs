//! Turns a file into numbered lines, whatever its compression, encoding and line endings.

use std::collections::VecDeque;
use std::fmt::Write;
use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use lzma_rust2::XzReader;

/// Room for the longest URL that the daemon can accept, with a referrer as long.
pub const MAX_LINE_BYTES: usize = 256 << 10;
/// `xz -9` needs 65 MiB; a damaged header could ask for 4 GiB.
const MAX_XZ_KIB: u32 = 512 << 10;
const MAGIC_BYTES: u64 = 6;

type Stream<'a> = Box<dyn Read + 'a>;

pub struct Line {
    /// Counted from 1.
    pub number: u64,
    pub text: String,
    /// The line went on past [`MAX_LINE_BYTES`].
    pub is_cut: bool,
}

pub struct Lines<'a> {
    reader: BufReader<Stream<'a>>,
    archive: Option<&'static str>,
    returned: VecDeque<Line>,
    count: u64,
    after_carriage_return: bool,
}

impl<'a> Lines<'a> {
    pub fn new(source: impl Read + 'a) -> io::Result<Self> {
        let (archive, plain) = decompressed(Box::new(source))?;
        let text = decoded(plain).map_err(|error| blame(archive, error))?;
        Ok(Self {
            reader: BufReader::with_capacity(64 << 10, text),
            archive,
            returned: VecDeque::new(),
            count: 0,
            after_carriage_return: false,
        })
    }

    /// The next line that holds more than spaces and separators.
    pub fn next_filled(&mut self) -> io::Result<Option<Line>> {
        if let Some(line) = self.returned.pop_front() {
            return Ok(Some(line));
        }
        let is_filler = |letter: char| letter.is_whitespace() || ",;|\x1a".contains(letter);
        loop {
            match self.read().map_err(|error| blame(self.archive, error))? {
                Some(line) if line.text.split("\"\"").flat_map(str::chars).all(is_filler) => {}
                line => return Ok(line),
            }
        }
    }

    /// Makes `lines` the next to be read.
    pub fn put_back(&mut self, lines: Vec<Line>) {
        for line in lines.into_iter().rev() {
            self.returned.push_front(line);
        }
    }

    fn read(&mut self) -> io::Result<Option<Line>> {
        let mut bytes = Vec::new();
        loop {
            let buffer = self.reader.fill_buf()?;
            if buffer.is_empty() {
                if bytes.is_empty() {
                    return Ok(None);
                }
                break;
            }
            if std::mem::take(&mut self.after_carriage_return) && buffer[0] == b'\n' {
                self.reader.consume(1);
                continue;
            }
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let length = end.unwrap_or(buffer.len());
            let room = MAX_LINE_BYTES + 1 - bytes.len();
            bytes.extend_from_slice(&buffer[..length.min(room)]);
            self.after_carriage_return = buffer.get(length) == Some(&b'\r');
            self.reader.consume(length + usize::from(end.is_some()));
            if end.is_some() {
                break;
            }
        }
        self.count += 1;
        Ok(Some(Line {
            number: self.count,
            is_cut: bytes.len() > MAX_LINE_BYTES,
            // Files joined with `cat` have their marks in the middle.
            text: escaped(bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&bytes)),
        }))
    }
}

/// Names in a legacy code page only have to stay distinct, so their bytes need no decoding.
fn escaped(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for piece in bytes.utf8_chunks() {
        text.push_str(piece.valid());
        for byte in piece.invalid() {
            let _ = write!(text, "\\x{byte:02X}");
        }
    }
    text
}

/// The first bytes of a stream, and the whole of it again.
fn peek(mut stream: Stream<'_>) -> io::Result<(Vec<u8>, Stream<'_>)> {
    let mut magic = Vec::new();
    stream.by_ref().take(MAGIC_BYTES).read_to_end(&mut magic)?;
    Ok((magic.clone(), Box::new(Cursor::new(magic).chain(stream))))
}

fn decompressed(stream: Stream<'_>) -> io::Result<(Option<&'static str>, Stream<'_>)> {
    let (magic, stream) = peek(stream)?;
    let other = match magic[..] {
        [0x1f, 0x8b, ..] => return Ok((Some("gzip"), Box::new(MultiGzDecoder::new(stream)))),
        [0xfd, b'7', b'z', ..] => {
            let reader = XzReader::new_mem_limit(BufReader::new(stream), true, MAX_XZ_KIB);
            return Ok((Some("xz"), Box::new(reader)));
        }
        [0x28, 0xb5, 0x2f, 0xfd, ..] => "a zstd archive; pipe it in with `zstdcat`",
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => "a bzip2 archive; pipe it in with `bzcat`",
        [b'P', b'K', 3, 4, ..] => "a zip archive or a workbook; unpack it, or save it as CSV",
        _ => return Ok((None, stream)),
    };
    Err(io::Error::other(format!("this is {other}")))
}

fn decoded(stream: Stream<'_>) -> io::Result<Stream<'_>> {
    let (magic, stream) = peek(stream)?;
    // Without a mark, UTF-16 shows by the zero halves of its first, ASCII, characters.
    let unmarked = match magic[..] {
        [0, 1..=0x7f, 0, 1..=0x7f, ..] => Some(UTF_16BE),
        [1..=0x7f, 0, 1..=0x7f, 0, ..] => Some(UTF_16LE),
        _ => None,
    };
    let reader = DecodeReaderBytesBuilder::new()
        .encoding(unmarked)
        .utf8_passthru(true)
        .strip_bom(true)
        .build(stream);
    Ok(Box::new(reader))
}

fn blame(archive: Option<&str>, error: io::Error) -> io::Error {
    match archive {
        Some(kind) => io::Error::other(format!(
            "the {kind} archive is truncated or damaged ({error})"
        )),
        None => error,
    }
}
