//! The files' envelope as `docs/warm-restart.md` describes it, to take them apart and forge them.

use xxhash_rust::xxh3::xxh3_64_with_seed;

pub const HEADER_BYTES: usize = 24;
pub const CHUNK_KIND: u32 = 4;

/// Each record with its framing.
pub fn records(file: &[u8]) -> Vec<&[u8]> {
    let (mut rest, mut records) = (&file[HEADER_BYTES..], Vec::new());
    while !rest.is_empty() {
        let length = u32::from_le_bytes(rest[4..8].try_into().unwrap());
        records.push(rest.split_off(..24 + length as usize).unwrap());
    }
    records
}

pub fn kind(record: &[u8]) -> u32 {
    u32::from_le_bytes(record[..4].try_into().unwrap())
}

pub fn payload(record: &[u8]) -> &[u8] {
    &record[16..record.len() - 8]
}

/// Appends a record with right checksums that claims `length` bytes.
pub fn append(file: &mut Vec<u8>, kind: u32, length: u32, payload: &[u8]) {
    let file_id = u64::from_le_bytes(file[16..24].try_into().unwrap());
    let fields = [kind.to_le_bytes(), length.to_le_bytes()].concat();
    let placed = [&(file.len() as u64).to_le_bytes()[..], &fields].concat();
    let frame = xxh3_64_with_seed(&placed, file_id);
    file.extend(fields);
    file.extend(frame.to_le_bytes());
    file.extend(payload);
    file.extend(xxh3_64_with_seed(payload, frame).to_le_bytes());
}

/// A sound file with each record's kind and payload replaced by what `change` gives. Chunks are
/// bound again to the title before them.
pub fn rewritten(
    file: &[u8],
    mut change: impl FnMut(u32, &[u8]) -> Vec<(u32, Vec<u8>)>,
) -> Vec<u8> {
    let (mut output, mut title_checksum) = (file[..HEADER_BYTES].to_vec(), Vec::new());
    for record in records(file) {
        for (kind, mut payload) in change(kind(record), payload(record)) {
            if kind == CHUNK_KIND {
                payload[..8].copy_from_slice(&title_checksum);
            }
            append(&mut output, kind, payload.len() as u32, &payload);
            if kind == 3 {
                title_checksum = output[output.len() - 8..].to_vec();
            }
        }
    }
    output
}
