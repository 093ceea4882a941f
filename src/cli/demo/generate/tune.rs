//! A seeded walk on a pentatonic scale, as 16-bit mono WAV.

use std::f32::consts::TAU;

const SAMPLES_PER_SECOND: u32 = 22_050;
const SAMPLE_BYTES: u16 = 2;
const NOTES_PER_SECOND: u32 = 3;
const NOTE_SAMPLES: u32 = SAMPLES_PER_SECOND / NOTES_PER_SECOND;
const SCALE_SEMITONES: [f32; 8] = [0.0, 2.0, 4.0, 7.0, 9.0, 12.0, 14.0, 16.0];

pub fn wav(seed: u64, root_hertz: f32, seconds: u32) -> Vec<u8> {
    // Each note is computed once and then copied, which keeps unoptimised builds quick.
    let notes = SCALE_SEMITONES.map(|semitones| note(root_hertz * (semitones / 12.0).exp2()));
    let mut random = fastrand::Rng::with_seed(seed);
    let mut file = header(seconds * SAMPLES_PER_SECOND * u32::from(SAMPLE_BYTES));
    let mut step = 0_usize;
    for _ in 0..seconds * NOTES_PER_SECOND {
        file.extend_from_slice(&notes[step]);
        step = step
            .saturating_add_signed(random.isize(-2..=2))
            .min(notes.len() - 1);
    }
    file
}

/// A plucked sound that begins and ends at silence, so that notes join without a click.
fn note(hertz: f32) -> Vec<u8> {
    let sample = |index: u32| {
        let phase = TAU * hertz * index as f32 / SAMPLES_PER_SECOND as f32;
        let progress = index as f32 / NOTE_SAMPLES as f32;
        let loudness = (progress * 50.0).min(1.0) * (1.0 - progress).powi(2);
        ((phase.sin() + 0.3 * (2.0 * phase).sin()) * loudness * 7000.0) as i16
    };
    (0..NOTE_SAMPLES)
        .flat_map(|index| sample(index).to_le_bytes())
        .collect()
}

fn header(data_bytes: u32) -> Vec<u8> {
    const FORMAT_BYTES: u32 = 16;
    const PCM: u16 = 1;
    const CHANNELS: u16 = 1;
    [
        b"RIFF".as_slice(),
        &(20 + FORMAT_BYTES + data_bytes).to_le_bytes(),
        b"WAVEfmt ",
        &FORMAT_BYTES.to_le_bytes(),
        &PCM.to_le_bytes(),
        &CHANNELS.to_le_bytes(),
        &SAMPLES_PER_SECOND.to_le_bytes(),
        &(SAMPLES_PER_SECOND * u32::from(SAMPLE_BYTES)).to_le_bytes(),
        &SAMPLE_BYTES.to_le_bytes(),
        &(SAMPLE_BYTES * 8).to_le_bytes(),
        b"data",
        &data_bytes.to_le_bytes(),
    ]
    .concat()
}
