//! Whatever has happened to the files, the daemon starts, says what it dropped, and is right.

use std::fs;

use crate::layout::{self, CHUNK_KIND, HEADER_BYTES};
use crate::site::{Site, expect_logged, play, stop};
use crate::support::{CHUNK, Content, Title};

const FILM_BYTES: u64 = 4 * CHUNK;

/// Starts on a changed copy of a saved film. Returns what playing it cost, and the log.
fn start_on(change: impl FnOnce(Vec<u8>) -> Vec<u8>) -> (u64, String) {
    let (site, film) = Site::with_saved_film(FILM_BYTES);
    let saved = fs::read(site.file("cache")).unwrap();
    fs::write(site.file("cache"), change(saved)).unwrap();
    let daemon = site.start();
    (site.cost(&daemon, "/film.mp4", film), daemon.log())
}

/// Small titles, so that heads and framing are a large part of the file, and two of several chunks.
fn saved_mixture(site: &Site) -> Vec<(String, Content)> {
    let lengths = [10, 100, 100, 300, CHUNK + 50, CHUNK + 50]
        .into_iter()
        .enumerate();
    let titles = lengths.map(|(number, length)| {
        let title = Title::video(length);
        let title = if number % 2 == 0 {
            title
        } else {
            title.without("etag").without("last-modified")
        };
        let path = format!("/{number}.mp4");
        let content = site.origin.put(&path, title);
        (path, content)
    });
    let (titles, daemon): (Vec<_>, _) = (titles.collect(), site.start());
    titles
        .iter()
        .for_each(|(path, content)| play(&daemon, path, *content));
    stop(daemon);
    titles
}

#[test]
fn seeded_flips_and_truncations_never_give_a_wrong_byte() {
    let site = Site::new();
    let titles = saved_mixture(&site);
    let files =
        ["cache", "history"].map(|name| (site.file(name), fs::read(site.file(name)).unwrap()));
    let mut random = fastrand::Rng::with_seed(6);
    for round in 0..40 {
        for (path, saved) in &files {
            let mut pieces = vec![saved[..HEADER_BYTES].to_vec()];
            pieces.extend(layout::records(saved).into_iter().map(Vec::from));
            let chosen = random.usize(..pieces.len());
            let place = random.usize(..pieces[chosen].len());
            if round % 4 == 0 {
                pieces[chosen].truncate(place);
                pieces.truncate(chosen + 1);
            } else {
                pieces[chosen][place] ^= 1 << random.u8(..8);
            }
            fs::write(path, pieces.concat()).unwrap();
        }
        let daemon = site.start();
        for (path, content) in &titles {
            daemon.get(path).open().expect_whole(*content);
        }
        let log = daemon.log();
        expect_logged(&log, "dropped the saved history");
        assert!(log.matches("dropped").count() >= 2, "round {round}:\n{log}");
    }
}

#[test]
fn a_damaged_chunk_costs_only_itself() {
    let (cost, log) = start_on(|mut file| {
        file[CHUNK as usize * 3 / 2] ^= 1;
        file
    });
    assert_eq!(cost, CHUNK);
    expect_logged(&log, "dropped damaged records");
}

#[test]
fn a_cut_file_keeps_what_came_before_the_cut() {
    let (cost, log) = start_on(|file| file[..CHUNK as usize * 7 / 2].to_vec());
    assert_eq!(cost, CHUNK);
    expect_logged(&log, "it is truncated");
}

#[test]
fn swapped_records_are_caught() {
    let (cost, log) = start_on(|file| {
        let mut records = layout::records(&file);
        let first = records
            .iter()
            .position(|record| layout::kind(record) == CHUNK_KIND)
            .unwrap();
        records.swap(first + 1, first + 2);
        [&file[..HEADER_BYTES], &records.concat()].concat()
    });
    assert_eq!(cost, 3 * CHUNK);
    expect_logged(&log, "it is damaged at byte");
}

#[test]
fn a_sound_chunk_of_another_version_is_caught() {
    let (other, _) = Site::with_saved_film(FILM_BYTES);
    let foreign = fs::read(other.file("cache")).unwrap();
    let (cost, log) = start_on(|file| {
        let mut spliced = file[..HEADER_BYTES].to_vec();
        for (own, foreign) in layout::records(&file)
            .into_iter()
            .zip(layout::records(&foreign))
        {
            let kind = layout::kind(own);
            let payload = layout::payload(if kind == CHUNK_KIND { foreign } else { own });
            layout::append(&mut spliced, kind, payload.len() as u32, payload);
        }
        spliced
    });
    assert_eq!(cost, FILM_BYTES);
    expect_logged(&log, "dropped damaged records");
}

#[test]
fn files_that_cannot_be_understood_are_dropped_with_the_reason() {
    let lone = |kind: u32, length: u32| {
        move |mut file: Vec<u8>| {
            file.truncate(HEADER_BYTES);
            layout::append(&mut file, kind, length, &[]);
            file
        }
    };
    let later_version = |mut file: Vec<u8>| {
        file[12] = 2;
        file
    };
    for ((cost, log), reason) in [
        (start_on(later_version), "format version 2"),
        (start_on(|_| vec![b'x'; 100]), "not a Headstart state file"),
        (
            start_on(lone(CHUNK_KIND, u32::MAX)),
            "claims 4294967295 bytes",
        ),
        (start_on(lone(1 << 31 | 9, 0)), "needs a later release"),
    ] {
        assert_eq!(cost, FILM_BYTES);
        expect_logged(&log, reason);
    }
}

#[test]
fn absurd_numbers_under_right_checksums_are_refused() {
    let huge_count = [0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x7f];
    for target in [3, CHUNK_KIND] {
        let (cost, log) = start_on(|file| {
            layout::rewritten(&file, |kind, payload| {
                let mut payload = payload.to_vec();
                match kind {
                    _ if kind != target => {}
                    CHUNK_KIND => payload[8..16].fill(0xff),
                    _ => payload[..9].copy_from_slice(&huge_count),
                }
                vec![(kind, payload)]
            })
        });
        assert_eq!(cost, FILM_BYTES);
        expect_logged(&log, "dropped saved titles");
    }
}

#[test]
fn unknown_records_and_appended_fields_are_skipped() {
    let (cost, log) = start_on(|file| {
        layout::rewritten(&file, |kind, payload| {
            let appended: &[u8] = if (1..=3).contains(&kind) {
                b"more"
            } else {
                b""
            };
            vec![
                (999, b"from a later release".into()),
                (kind, [payload, appended].concat()),
            ]
        })
    });
    assert_eq!(cost, 0);
    assert!(!log.contains("dropped"), "{log}");
}
