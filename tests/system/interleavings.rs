//! The steps of several clients' commands in seeded interleavings, with power cuts.
//!
//! `OSD_SEEDS=100..200` runs other seeds than the usual ones.

use std::ops::Range;

use osd_store::{Bug, MIN_MEMORY};
use osd_tests::simulation::{Coverage, Interleaving, Scenario};

use crate::power_cuts::{LARGE_BLOCKS, SMALL_BLOCKS, seeds};

fn scenario(seed: u64, size: usize) -> Scenario {
    let layout = [SMALL_BLOCKS, SMALL_BLOCKS, LARGE_BLOCKS][seed as usize % 3];
    Scenario { seed, steps: 120, size, layout, memory: MIN_MEMORY << (seed % 2), bug: None }
}

fn interleave(scenario: Scenario) -> Result<Coverage, String> {
    Interleaving::run(scenario)?.explain()
}

fn explain(usual: Range<u64>, size: usize) {
    let run = |seed| interleave(scenario(seed, size)).unwrap_or_else(|problem| panic!("{problem}"));
    let runs = Vec::from_iter(seeds(usual).map(run));
    println!("{runs:?}");
    let counts =
        |it: &Coverage| [it.pauses, it.exclusions, it.fetches, it.reads, it.writes, it.aborts];
    for kind in 0..6 {
        assert!(runs.iter().map(|run| counts(run)[kind]).sum::<usize>() > 10, "kind {kind}");
    }
}

#[test]
fn some_serial_order_explains_all_answers_and_power_cuts() {
    explain(0..6, 2 << 20);
}

#[test]
fn so_it_does_on_a_device_that_is_often_full() {
    explain(6..12, 1 << 20);
}

#[test]
fn a_block_that_is_reused_while_a_read_has_it_is_found() {
    let bug = Some(Bug::ReuseWhileRead);
    let problem = (0..200)
        .find_map(|seed| Interleaving::run(Scenario { bug, ..scenario(seed, 1 << 20) }).err());
    assert!(problem.as_ref().is_some_and(|it| it.contains("reused under a read")), "{problem:?}");
}

#[test]
fn the_power_cuts_among_several_clients_find_an_ordering_bug() {
    let bug = Some(Bug::ReuseBeforeCheckpoint);
    let problem =
        (0..40).find_map(|seed| interleave(Scenario { bug, ..scenario(seed, 1 << 20) }).err());
    assert!(problem.is_some(), "the bug went unnoticed");
}
