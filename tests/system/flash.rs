//! The whole firmware on simulated chips. `ci/soak` runs the power cuts for longer.

use osd_flash::Geometry;
use osd_flash::sim::Simulator;
use osd_initiator::{Cause, Osd};
use osd_store::MIN_MEMORY;
use osd_tests::programs::noise;
use osd_tests::simulation::{
    FlashScenario, Rig, Snapshot, Workload, assert_clean, contents, cut_flash_everywhere, object,
    refusal,
};

const NOR: Geometry = Geometry::nor(2 << 20).with_block_size(64 << 10);
const NAND: Geometry = Geometry::nand(60, 32 << 10, 2048);

fn formatted(geometry: Geometry, seed: u64) -> Simulator {
    let chip = Simulator::blank(geometry, seed);
    Rig::format_flash(&chip);
    chip
}

fn mount(chip: &Simulator) -> Osd {
    Rig::mount_flash(chip, MIN_MEMORY).unwrap().osd()
}

fn assert_holds(osd: &mut Osd, workload: &Workload, context: &str) {
    Snapshot::of(osd).unwrap().assert_same(&workload.model.snapshot(), context);
    assert_clean(osd);
}

#[test]
fn the_device_agrees_with_the_model_while_blocks_fail() {
    for (seed, geometry) in (0..).zip([NOR, NAND, Geometry::nand(30, 128 << 10, 4096)]) {
        let (chip, mut workload) = (formatted(geometry, seed), Workload::new(seed));
        for round in 0..15 {
            if round % 7 == 3 {
                chip.fail_after(seed * 37 + round);
            }
            let mut osd = mount(&chip);
            assert_holds(&mut osd, &workload, &format!("seed {seed}, round {round}"));
            (0..100).for_each(|_| _ = workload.step(&mut osd));
        }
        let wear = mount(&chip).wear().unwrap().unwrap();
        assert_eq!((wear.bad_blocks, wear.read_only, chip.violation()), (2, false, None));
        assert!(workload.accepted > 700 && wear.mean_erases > 2.0, "{wear:?}");
    }
}

fn survive(geometry: Geometry, cuts: usize) {
    let outcome = cut_flash_everywhere(FlashScenario { seed: 1, geometry, cuts });
    let tally = outcome.unwrap_or_else(|problem| panic!("{problem}"));
    println!("{tally:?}");
    assert!(tally.second_cuts > 20 && tally.amplification > 1.2, "too little was tested");
}

#[test]
fn power_cuts_on_nor() {
    survive(NOR, 500);
}

#[test]
fn power_cuts_on_nand() {
    survive(NAND, 500);
}

#[test]
fn a_worn_out_chip_turns_read_only_with_its_data_intact() {
    for (seed, geometry) in (0..).zip([NOR, NAND, NOR, NAND]) {
        let (chip, mut workload) = (formatted(geometry, seed), Workload::new(seed));
        chip.set_endurance(5);
        let mut osd = mount(&chip);
        while !osd.wear().unwrap().unwrap().read_only {
            workload.step(&mut osd);
            assert!(workload.obstructed < 2000, "{:?} {:?}", osd.wear(), chip.violation());
        }
        assert!(osd.wear().unwrap().unwrap().most_erases >= 5, "it gave up early");
        for mut osd in [osd, mount(&chip), mount(&chip)] {
            assert_eq!(refusal(osd.put(object(9), &b"more"[..], None)), Cause::ReadOnly);
            assert_holds(&mut osd, &workload, &format!("seed {seed}"));
            osd.flush().unwrap();
        }
        assert_eq!(chip.violation(), None);
    }
}

/// Replay changes nodes, and on a dead chip the cache cannot make room by writing them.
#[test]
fn a_chip_that_dies_at_once_can_be_mounted_with_the_least_memory() {
    let chip = formatted(Geometry::nor(4 << 20), 1);
    let mut osd = Rig::mount_flash(&chip, 4 << 20).unwrap().osd();
    for number in 0..1500 {
        osd.put(object(number), &noise(number, 150)[..], None).unwrap();
    }
    let changed = || (0..1500).step_by(7);
    changed().for_each(|number| osd.write(object(number), 0, b"!").unwrap());
    (0..chip.geometry().blocks).for_each(|block| chip.fail_block(block));

    let mut osd = mount(&chip);
    assert_eq!(refusal(osd.remove(object(0))), Cause::ReadOnly);
    for number in changed() {
        assert_eq!(
            contents(&mut osd, object(number)).unwrap(),
            [b"!", &noise(number, 150)[1..]].concat()
        );
    }
    assert_clean(&mut osd);
}

#[test]
fn removed_data_is_not_moved_again() {
    let chip = formatted(Geometry::nor(4 << 20), 1);
    let mut osd = mount(&chip);
    let mut rng = fastrand::Rng::with_seed(1);
    let mut amplification = |osd: &mut Osd| {
        let before = osd.wear().unwrap().unwrap();
        for _ in 0..2000 {
            osd.write(object(0), 4096 * rng.u64(..100), &[1; 4096]).unwrap();
        }
        let after = osd.wear().unwrap().unwrap();
        (after.programmed - before.programmed) as f64 / (after.written - before.written) as f64
    };
    osd.put(object(0), &[][..], None).unwrap();
    osd.put(object(1), &noise(1, 2600 << 10)[..], None).unwrap();
    let full = amplification(&mut osd);
    osd.remove(object(1)).unwrap();
    let emptied = amplification(&mut osd).min(amplification(&mut osd));
    assert!(emptied < 1.15 && full > 1.3, "{full}, {emptied}");
}
