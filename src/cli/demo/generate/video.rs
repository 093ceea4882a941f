//! An MP4 of a bouncing ball above a progress bar, which shows where a seek landed.

use muxide::api::{MuxerBuilder, MuxerError, VideoCodec};

use super::h264::{Colour, Encoder, HEIGHT, Samples, WIDTH};

const FRAMES_PER_SECOND: usize = 25;
const FRAMES_PER_KEY: usize = 2 * FRAMES_PER_SECOND;
const FRAMES_PER_BOUNCE: usize = 36;
const BALL_SIZE: usize = 44;
const BALL_PIXELS_PER_FRAME: usize = 4;
/// The first row of the progress bar.
const FLOOR: usize = HEIGHT - 8;

pub struct Scene {
    /// At the top and at the bottom.
    pub sky: [Colour; 2],
    pub ball: Colour,
    pub seconds: usize,
}

/// Where the `moov` box goes. When it is last, a player must seek there before it can start.
#[derive(PartialEq)]
pub enum Index {
    First,
    Last,
}

pub fn mp4(scene: &Scene, index: Index) -> Result<Vec<u8>, MuxerError> {
    let mut file = Vec::new();
    let mut muxer = MuxerBuilder::new(&mut file)
        .video(
            VideoCodec::H264,
            WIDTH as u32,
            HEIGHT as u32,
            FRAMES_PER_SECOND as f64,
        )
        .with_fast_start(index == Index::First)
        .build()?;
    let mut stage = Stage::new(scene);
    for frame in 0..stage.frames {
        stage.show(frame);
        let is_key = frame % FRAMES_PER_KEY == 0;
        let data = if is_key {
            stage.encoder.key_frame()
        } else {
            stage.encoder.delta_frame()
        };
        muxer.write_video(frame as f64 / FRAMES_PER_SECOND as f64, &data, is_key)?;
    }
    muxer.finish()?;
    Ok(file)
}

struct Stage {
    encoder: Encoder,
    /// The background of each row.
    sky: Vec<Samples>,
    ball: Samples,
    frames: usize,
}

impl Stage {
    fn new(scene: &Scene) -> Self {
        let [top, bottom] = scene.sky.map(|colour| colour.map(usize::from));
        let blend = |y: usize| -> Colour {
            std::array::from_fn(|part| {
                ((top[part] * (HEIGHT - y) + bottom[part] * y) / HEIGHT) as u8
            })
        };
        let sky: Vec<Samples> = (0..HEIGHT)
            .map(|y| blend(if y < FLOOR { y } else { 0 }).into())
            .collect();
        let mut encoder = Encoder::new();
        for (y, &samples) in sky.iter().enumerate() {
            encoder.paint(y, 0, WIDTH, samples);
        }
        Self {
            encoder,
            sky,
            ball: scene.ball.into(),
            frames: scene.seconds * FRAMES_PER_SECOND,
        }
    }

    /// Turns the picture of the frame before into that of `frame`.
    fn show(&mut self, frame: usize) {
        for (y, left, right) in ball_rows(frame.saturating_sub(1)) {
            self.encoder.paint(y, left, right, self.sky[y]);
        }
        for (y, left, right) in ball_rows(frame) {
            self.encoder.paint(y, left, right, self.ball);
        }
        let progress = |frame| WIDTH * frame / self.frames;
        for y in FLOOR..HEIGHT {
            self.encoder
                .paint(y, progress(frame), progress(frame + 1), self.ball);
        }
    }
}

/// Each row that the ball covers, with its left and right edge.
fn ball_rows(frame: usize) -> impl Iterator<Item = (usize, usize, usize)> {
    let width = WIDTH - BALL_SIZE;
    let left = ((frame * BALL_PIXELS_PER_FRAME + width) % (2 * width)).abs_diff(width);
    let phase = (frame % FRAMES_PER_BOUNCE) as f32 / FRAMES_PER_BOUNCE as f32;
    let top = FLOOR - BALL_SIZE - (phase * (1.0 - phase) * 3.0 * FLOOR as f32) as usize;
    let radius = BALL_SIZE as f32 / 2.0;
    (0..BALL_SIZE).map(move |row| {
        let height = row as f32 + 0.5 - radius;
        let inset = (radius - (radius * radius - height * height).sqrt()).round() as usize;
        (top + row, left + inset, left + BALL_SIZE - inset)
    })
}
