//! Random commands against a plain model, with and without power cuts.
//!
//! `OSD_SEEDS=100..200` runs other seeds than the usual ones.

use std::ops::Range;

use osd_store::{Bug, Layout, MIN_MEMORY, MediumError};
use osd_tests::simulation::{
    Disk, Event, Rig, Scenario, Snapshot, Workload, assert_clean, cut_power_everywhere,
};

pub const SMALL_BLOCKS: Layout = Layout::new(1024, 64 << 10);
pub const LARGE_BLOCKS: Layout = Layout::new(4096, 256 << 10);

pub fn seeds(usual: Range<u64>) -> Range<u64> {
    std::env::var("OSD_SEEDS").map_or(usual, |range| {
        let (start, end) = range.split_once("..").expect("OSD_SEEDS is FIRST..END");
        start.parse().unwrap()..end.parse().unwrap()
    })
}

/// Runs a workload with a kill and a new mount now and then.
fn run_workload(seed: u64, disk: &Disk, steps: usize) -> Workload {
    let mut workload = Workload::new(seed);
    for round in 0..steps / 100 {
        let rig = Rig::mount(disk.clone(), MIN_MEMORY << (round % 3)).unwrap();
        let mut osd = rig.osd();
        let context = format!("seed {seed}, round {round}");
        Snapshot::of(&mut osd).unwrap().assert_same(&workload.model.snapshot(), &context);
        for _ in 0..100 {
            rig.advance(1);
            workload.step(&mut osd);
        }
        Snapshot::of(&mut osd).unwrap().assert_same(&workload.model.snapshot(), &context);
        assert_clean(&mut osd);
        disk.take_log();
    }
    workload
}

fn formatted(size: usize, seed: u64) -> Disk {
    let disk = Disk::new(vec![0; size]);
    Rig::format(disk.clone(), [SMALL_BLOCKS, LARGE_BLOCKS][seed as usize % 2]);
    disk
}

#[test]
fn the_device_agrees_with_the_model() {
    for seed in seeds(0..4) {
        let workload = run_workload(seed, &formatted(16 << 20, seed), 2000);
        assert_eq!(workload.obstructed, 0);
        assert!(workload.accepted > 1000, "too few commands are valid to test much");
    }
}

#[test]
fn a_device_that_is_often_full_agrees_with_the_model() {
    let full =
        seeds(0..4).map(|seed| run_workload(seed, &formatted(1 << 20, seed), 1500).obstructed);
    assert!(full.sum::<usize>() > 20, "the device should have been full");
}

#[test]
fn a_write_that_the_host_refuses_changes_nothing() {
    for seed in seeds(0..4) {
        let (disk, mut rng) = (formatted(8 << 20, seed), fastrand::Rng::with_seed(seed));
        let (mut osd, mut workload) =
            (Rig::mount(disk.clone(), 4 << 20).unwrap().osd(), Workload::new(seed));
        // The superblocks lie in space that the host has allocated already.
        disk.fail_when(move |event| match event {
            Event::Write(8192.., _) if rng.u32(..40) == 0 => Some(MediumError::NoSpace),
            _ => None,
        });
        for _ in 0..600 {
            workload.step(&mut osd);
        }
        assert!(workload.obstructed > 10 && workload.accepted > 100);
        disk.fail_when(|_| None);
        for osd in
            [&mut osd, &mut Rig::mount(Disk::new(disk.contents()), MIN_MEMORY).unwrap().osd()]
        {
            Snapshot::of(osd)
                .unwrap()
                .assert_same(&workload.model.snapshot(), &format!("seed {seed}"));
            assert_clean(osd);
        }
    }
}

fn survive(seeds: Range<u64>, size: usize, layout: Layout, memory: usize) {
    for seed in seeds {
        let scenario = Scenario { seed, steps: 200, size, layout, memory, bug: None };
        let cuts = cut_power_everywhere(scenario).unwrap_or_else(|problem| panic!("{problem}"));
        println!("seed {seed}: {cuts} cuts");
        assert!(cuts > 300);
    }
}

#[test]
fn power_cuts_with_small_blocks_and_little_memory() {
    survive(seeds(0..1), 2 << 20, SMALL_BLOCKS, MIN_MEMORY);
}

#[test]
fn power_cuts_with_less_memory_for_recovery_than_before() {
    survive(seeds(1..2), 3 << 20, LARGE_BLOCKS, 4 << 20);
}

#[test]
fn power_cuts_on_a_device_that_is_often_full() {
    survive(seeds(2..3), 1 << 20, LARGE_BLOCKS, MIN_MEMORY);
}

#[test]
fn the_power_cuts_find_deliberate_ordering_bugs() {
    for bug in [Bug::SuperblockBeforeFlush, Bug::ReuseBeforeCheckpoint] {
        let (size, layout, memory) = (2 << 20, SMALL_BLOCKS, MIN_MEMORY);
        let scenario = Scenario { seed: 0, steps: 200, size, layout, memory, bug: Some(bug) };
        let problem = cut_power_everywhere(scenario).expect_err("the bug went unnoticed");
        println!("{problem}");
    }
}
