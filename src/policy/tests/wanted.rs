//! What a policy says that it wants, against what it then admits.

use fastrand::Rng;

use super::invariants::every_policy;
use super::*;

/// Offers a title's start until a chunk is refused, and returns the bytes before that one.
fn admitted_bytes(region: &mut Region, title: Title) -> u64 {
    let chunks = 0..(title.length / CHUNK) as u32;
    let mut stays = |&index: &u32| {
        region.held.contains_key(&title.chunk(index)) || region.offer(title, index, CHUNK)
    };
    chunks.take_while(&mut stays).count() as u64 * CHUNK
}

#[test]
fn the_answer_agrees_with_the_offers_that_follow() {
    const QUESTIONS: u64 = 300;
    let mut misses = Vec::new();
    for (name, settings) in every_policy().step_by(2) {
        let random = &mut Rng::with_seed(3);
        let mut region = Region::with(&settings, 200 * CHUNK, HISTORY_BYTES);
        let any_title = |random: &mut Rng| {
            let id = random.u64(..60).min(random.u64(..60));
            title(id, 8 + id % 13)
        };
        let mut close = 0;
        for _ in 0..QUESTIONS {
            for _ in 0..5 {
                let played = any_title(random);
                let chunks = (played.length / CHUNK) as u32;
                region.now += 10.0;
                region.play_part(played, 0..random.u32(1..=chunks));
            }
            let asked = any_title(random);
            let wanted = region.policy.wanted_bytes(asked);
            close += u64::from(wanted.abs_diff(admitted_bytes(&mut region, asked)) <= CHUNK);
        }
        let is_estimate = matches!(settings.kind, Kind::Adaptive | Kind::Ppc | Kind::PpcLfrr);
        let least = if is_estimate {
            QUESTIONS * 9 / 10
        } else {
            QUESTIONS
        };
        misses.extend((close < least).then_some((name, close)));
    }
    assert_eq!(misses, []);
}

#[test]
fn free_room_is_wanted_for_any_title_and_no_more_than_the_region() {
    for (name, settings) in every_policy() {
        let region = Region::with(&settings, 10 * CHUNK, HISTORY_BYTES);
        let wanted = |length| region.policy.wanted_bytes(Title { id: 1, length });
        assert_eq!(
            [0, 2500, u64::MAX].map(wanted),
            [0, 2500, 10 * CHUNK],
            "{name}"
        );
    }
}
