use super::*;

const END: u64 = 1_000_000;
const FILM: Title = Title { id: 1, length: END };

impl Plays {
    fn begins(&mut self, viewer: u64, title: Title, asked: std::ops::Range<u64>, now: f64) -> bool {
        self.classify(viewer, title, None, asked, now) == Beginning::Start
    }
}

#[test]
fn only_the_first_segment_that_a_viewer_asks_for_is_a_start() {
    use Beginning::{NextSegment, Start};
    let mut plays = Plays::new(64);
    let mut ask = |viewer, id, now| {
        plays.classify(viewer, Title { id, length: 1000 }, Some(99), 0..1000, now)
    };
    assert_eq!(
        [ask(1, 1, 0.0), ask(1, 2, 4.0), ask(1, 3, 8.0)],
        [Start, NextSegment, NextSegment]
    );
    assert_eq!(ask(2, 3, 9.0), Start, "another viewer");
    assert_eq!(
        ask(1, 1, 10.0),
        Start,
        "another person at the first one's address"
    );
    assert_eq!(ask(1, 4, 900.0), Start, "after a long pause");
}

/// The plays that one viewer's requests make, a second apart.
fn count(requests: &[(u64, u64)]) -> usize {
    let mut plays = Plays::new(64);
    let begins = |&(now, &(start, end)): &(u32, _)| plays.begins(7, FILM, start..end, now.into());
    (0..).zip(requests).filter(begins).count()
}

#[test]
fn one_players_ranges_are_one_play() {
    let safari = [(0, 2), (0, END), (990_000, END), (0, END)];
    let trailing_index = [(0, END), (980_000, 990_000), (990_000, END), (0, END)];
    let seeks = [(0, END), (500_000, END), (48, END), (700_000, END)];
    let pieces = [
        (0, 500_000),
        (500_000, 900_000),
        (900_000, 950_000),
        (950_000, END),
    ];
    let tail_first = [(999_872, END), (0, END), (300_000, END), (400_000, END)];
    for requests in [safari, trailing_index, seeks, pieces, tail_first] {
        assert_eq!(count(&requests), 1, "{requests:?}");
    }
}

#[test]
fn people_behind_one_address_each_count() {
    assert_eq!(count(&[(0, END); 5]), 5);
    assert_eq!(count(&[(0, 1000); 5]), 5);
    assert_eq!(count(&[(0, 2), (0, END), (0, 2), (0, END)]), 2);
    assert_eq!(count(&[(0, 2), (0, 2), (0, END), (0, END), (0, END)]), 3);
    assert_eq!(count(&[(0, END), (990_000, END), (48, END), (0, END)]), 2);
    assert_eq!(count(&[(0, 900_000), (900_000, END), (0, 900_000)]), 2);
}

#[test]
fn viewers_and_titles_are_told_apart() {
    let mut plays = Plays::new(64);
    assert!(plays.begins(1, FILM, 500..END, 0.0));
    assert!(plays.begins(2, FILM, 500..END, 0.0));
    assert!(plays.begins(1, Title { id: 2, ..FILM }, 500..END, 0.0));
    assert!(!plays.begins(1, FILM, 900..END, 0.0));
}

#[test]
fn follow_ups_and_plays_expire() {
    let mut plays = Plays::new(64);
    assert!(plays.begins(1, FILM, 0..2, 0.0));
    assert!(plays.begins(1, FILM, 0..END, 60.0));
    assert!(!plays.begins(1, FILM, 500..END, 600.0));
    assert!(plays.begins(1, FILM, 900..END, 6000.0));
}

#[test]
fn a_trailing_index_has_a_minute_to_arrive() {
    for (back_at, begins) in [(30.0, false), (90.0, true)] {
        let mut plays = Plays::new(64);
        assert!(plays.begins(1, FILM, 0..END, 0.0));
        assert!(!plays.begins(1, FILM, 990_000..END, 0.0));
        assert_eq!(plays.begins(1, FILM, 0..END, back_at), begins);
    }
}

#[test]
fn a_title_no_longer_than_a_probe_counts_every_time() {
    let mut plays = Plays::new(0);
    for length in [0, 0, 2, 2] {
        assert!(plays.begins(1, Title { id: 1, length }, 0..length, 0.0));
    }
}

#[test]
fn a_crowd_pushes_out_idle_plays_and_keeps_active_ones() {
    let mut plays = Plays::new(16);
    assert!(plays.begins(0, FILM, 0..END, 0.0));
    for viewer in 1..1000 {
        let now = viewer as Seconds;
        assert!(plays.begins(viewer, FILM, 0..END, now));
        assert!(!plays.begins(0, FILM, viewer..END, now));
    }
    assert!(plays.begins(1, FILM, 500..END, 1000.0));
    assert_eq!(plays.memory_bytes(), 16 * 32);
}
