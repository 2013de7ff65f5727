//! The targets of `ci/fuzz`, on their seeds and on seeded mutations of those.

use fastrand::Rng;
use osd_tests::fuzz::TARGETS;

fn holds_up(name: &str, rounds: usize) {
    let target = TARGETS.iter().find(|target| target.name == name).unwrap();
    let (seeds, mut rng) = ((target.seeds)(), Rng::with_seed(1));
    let passing = seeds.iter().filter(|seed| (target.run)(seed)).count();
    assert!(passing * 2 > seeds.len(), "only {passing} of {} seeds get anywhere", seeds.len());

    let rounds = std::env::var("OSD_ROUNDS").map_or(rounds, |rounds| rounds.parse().unwrap());
    let mutated = (0..rounds).map(|_| {
        let mut input = seeds[rng.usize(..seeds.len())].clone();
        for _ in 0..rng.u32(1..4) {
            let at = [rng.usize(..input.len()), rng.usize(..input.len().min(120))][rng.usize(..2)];
            input[at] = [0, 0xff, input[at].wrapping_add(1), rng.u8(..)][rng.usize(..4)];
        }
        input
    });
    assert!(mutated.filter(|input| (target.run)(input)).count() > 0, "no mutation gets anywhere");
}

#[test]
fn commands_ddts_and_batches() {
    ["commands", "ddts", "batches"].into_iter().for_each(|name| holds_up(name, 200));
}

#[test]
fn manifests_and_serial_frames() {
    ["manifests", "serial"].into_iter().for_each(|name| holds_up(name, 1000));
}

#[test]
fn forged_block_images() {
    holds_up("disk", 400);
}

#[test]
fn forged_flash_images() {
    holds_up("flash", 100);
}
