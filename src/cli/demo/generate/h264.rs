//! The least H.264 that players accept: Constrained Baseline, in which a macroblock is either raw
//! samples (I_PCM) or unchanged (P_Skip). Section numbers are those of ITU-T H.264.

pub const WIDTH: usize = 512;
pub const HEIGHT: usize = 288;
const BLOCK: usize = 16;
const COLUMNS: usize = WIDTH / BLOCK;
const ROWS: usize = HEIGHT / BLOCK;
/// How many pixels, each way, share a sample in the Y, Cb and Cr planes (4:2:0).
const SUBSAMPLING: [usize; 3] = [1, 2, 2];

/// Red, green and blue.
pub type Colour = [u8; 3];

/// A picture that remembers which macroblocks were painted since it was last encoded.
pub struct Encoder {
    planes: [Vec<u8>; 3],
    painted: [bool; COLUMNS * ROWS],
    frames_since_key: u8,
}

/// Y, Cb and Cr in the video range of BT.601, so never below 16.
#[derive(Clone, Copy)]
pub struct Samples([u8; 3]);

impl From<Colour> for Samples {
    fn from(colour: Colour) -> Self {
        let [red, green, blue] = colour.map(f32::from);
        Self([
            (16.5 + 0.257 * red + 0.504 * green + 0.098 * blue) as u8,
            (128.5 - 0.148 * red - 0.291 * green + 0.439 * blue) as u8,
            (128.5 + 0.439 * red - 0.368 * green - 0.071 * blue) as u8,
        ])
    }
}

impl Encoder {
    pub fn new() -> Self {
        Self {
            planes: SUBSAMPLING.map(|step| vec![128; WIDTH * HEIGHT / (step * step)]),
            painted: [false; COLUMNS * ROWS],
            frames_since_key: 0,
        }
    }

    /// Paints the pixels `left..right` of row `y`.
    pub fn paint(&mut self, y: usize, left: usize, right: usize, samples: Samples) {
        for (index, step) in SUBSAMPLING.into_iter().enumerate() {
            let row = y / step * (WIDTH / step);
            self.planes[index][row + left / step..row + right / step].fill(samples.0[index]);
        }
        let row = y / BLOCK * COLUMNS;
        self.painted[row + left / BLOCK..row + right.div_ceil(BLOCK)].fill(true);
    }

    /// The whole picture, with the parameter sets, as an Annex B stream.
    pub fn key_frame(&mut self) -> Vec<u8> {
        self.frames_since_key = 0;
        let mut slice = self.slice_header(0x65, 7); // IDR picture, I slice
        slice.golomb(0); // idr_pic_id
        slice.bits(0, 2); // earlier pictures are output; a short-term reference
        slice.golombs(&[0, 1]); // slice_qp_delta; no deblocking
        for block in 0..self.painted.len() {
            slice.golomb(25); // I_PCM, table 7-11
            self.write_block(block, &mut slice);
        }
        [sequence_parameters(), picture_parameters(), slice.finish()].concat()
    }

    /// What was painted since the frame before, as an Annex B stream.
    pub fn delta_frame(&mut self) -> Vec<u8> {
        self.frames_since_key = self.frames_since_key.wrapping_add(1);
        let mut slice = self.slice_header(0x41, 5); // reference picture, P slice
        slice.bits(0, 3); // the default reference count, order and marking
        slice.golombs(&[0, 1]); // slice_qp_delta; no deblocking
        let mut skipped = 0;
        for block in 0..self.painted.len() {
            if self.painted[block] {
                slice.golombs(&[std::mem::take(&mut skipped), 30]); // I_PCM in a P slice
                self.write_block(block, &mut slice);
            } else {
                skipped += 1;
            }
        }
        if skipped > 0 {
            slice.golomb(skipped);
        }
        slice.finish()
    }

    /// The fields that all slices begin with (7.3.3).
    fn slice_header(&self, unit_header: u8, slice_type: usize) -> Unit {
        let mut slice = Unit::new(unit_header);
        slice.golombs(&[0, slice_type, 0]); // first macroblock; type; picture parameter set
        slice.bits(self.frames_since_key.into(), 8); // frame_num
        slice
    }

    fn write_block(&mut self, block: usize, slice: &mut Unit) {
        self.painted[block] = false;
        slice.align();
        for (plane, step) in self.planes.iter().zip(SUBSAMPLING) {
            let (size, stride) = (BLOCK / step, WIDTH / step);
            let corner = (block / COLUMNS * stride + block % COLUMNS) * size;
            for row in 0..size {
                // No sample is below 16, so samples cannot imitate a start code.
                let start = corner + row * stride;
                slice.bytes.extend_from_slice(&plane[start..start + size]);
            }
        }
    }
}

/// 7.3.2.1.1
fn sequence_parameters() -> Vec<u8> {
    let mut unit = Unit::new(0x67);
    unit.bits(0x42_c0_1f, 24); // Constrained Baseline, level 3.1
    unit.golombs(&[0, 4, 2, 1]); // id; 8-bit frame_num; shown in coding order; one reference
    unit.bits(0, 1); // no gaps in frame_num
    unit.golombs(&[COLUMNS - 1, ROWS - 1]);
    unit.bits(0b1100, 4); // frames only; 8x8 inference; no cropping; no VUI
    unit.finish()
}

/// 7.3.2.2
fn picture_parameters() -> Vec<u8> {
    let mut unit = Unit::new(0x68);
    unit.golombs(&[0, 0]); // its id and the sequence's
    unit.bits(0, 2); // CAVLC; no field order
    unit.golombs(&[0, 0, 0]); // one slice group; one reference in each list
    unit.bits(0, 3); // no weighted prediction
    unit.golombs(&[0, 0, 0]); // the default quantisers
    unit.bits(0b100, 3); // slices control deblocking; no constrained intra; no redundant pictures
    unit.finish()
}

/// One NAL unit, written bit by bit.
struct Unit {
    bytes: Vec<u8>,
    /// The bits of an unfinished byte, behind a leading 1 that marks their number.
    pending: u16,
}

impl Unit {
    fn new(header: u8) -> Self {
        Self {
            bytes: vec![0, 0, 0, 1, header],
            pending: 1,
        }
    }

    fn bits(&mut self, value: usize, count: u32) {
        for position in (0..count).rev() {
            self.pending = (self.pending << 1) | ((value >> position) & 1) as u16;
            if self.pending > 0xff {
                let byte = std::mem::replace(&mut self.pending, 1) as u8;
                if byte <= 3 && self.bytes.ends_with(&[0, 0]) {
                    self.bytes.push(3); // Emulation prevention, 7.4.1.
                }
                self.bytes.push(byte);
            }
        }
    }

    /// An unsigned Exp-Golomb code (9.1). Zero is the same when signed.
    fn golomb(&mut self, value: usize) {
        self.bits(value + 1, 2 * (value + 1).ilog2() + 1);
    }

    fn golombs(&mut self, values: &[usize]) {
        values.iter().for_each(|&value| self.golomb(value));
    }

    fn align(&mut self) {
        while self.pending != 1 {
            self.bits(0, 1);
        }
    }

    fn finish(mut self) -> Vec<u8> {
        self.bits(1, 1);
        self.align();
        self.bytes
    }
}
