//! Playable media made from nothing, so that the demo needs no files and no encoder.

mod h264;
mod tune;
mod video;

use video::{Index, Scene};

const COVER: &str = include_str!("cover.svg");

/// Names and contents, in the order of their popularity.
pub fn files() -> anyhow::Result<Vec<(&'static str, Vec<u8>)>> {
    let dusk = Scene {
        sky: [[24, 22, 72], [226, 110, 84]],
        ball: [255, 222, 140],
        seconds: 30,
    };
    let lagoon = Scene {
        sky: [[6, 44, 74], [40, 176, 164]],
        ball: [255, 130, 110],
        seconds: 24,
    };
    let meadow = Scene {
        sky: [[70, 140, 220], [150, 204, 110]],
        ball: [250, 250, 250],
        seconds: 20,
    };
    Ok(vec![
        ("dusk.mp4", video::mp4(&dusk, Index::First)?),
        ("morning.wav", tune::wav(1, 262.0, 75)),
        ("lagoon-index-at-end.mp4", video::mp4(&lagoon, Index::Last)?),
        ("ramble.wav", tune::wav(2, 196.0, 90)),
        ("meadow.mp4", video::mp4(&meadow, Index::First)?),
        ("music-box.wav", tune::wav(3, 440.0, 60)),
        ("nocturne.wav", tune::wav(4, 147.0, 120)),
        ("harbour.wav", tune::wav(5, 220.0, 100)),
        ("lantern.wav", tune::wav(6, 330.0, 110)),
        ("thaw.wav", tune::wav(7, 175.0, 130)),
        ("cover.svg", COVER.into()),
    ])
}
