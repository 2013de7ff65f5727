//! One load on several targets in turn: ours first, and then those that it is compared with.

use std::path::Path;

use crate::figures::{Figures, median};
use crate::load::{Load, Ours, Qemu, Target};
use crate::size::sized;

pub type Targets = Vec<(&'static str, Box<dyn Target>)>;

/// Our daemon, and `qemu-storage-daemon` in each setting that the host allows.
pub fn beside_qsd(folder: &Path, mut ours: Ours) -> Targets {
    ours.write_spare_space();
    let mut targets: Targets = vec![("osd", Box::new(ours))];
    for setting in Qemu::SETTINGS {
        match Qemu::start(folder, setting) {
            Some(qemu) => targets.push((setting.0, Box::new(qemu))),
            None => eprintln!("qemu-storage-daemon does not start with {}", setting.1),
        }
    }
    assert!(targets.len() > 1, "there is nothing to compare with");
    targets
}

/// The median rate of each target, taken in turn. A setting that is far behind after the first
/// round drops out.
pub fn rates(targets: &mut Targets, load: Load, rounds: u64) -> Vec<f64> {
    let first: Vec<_> = targets.iter_mut().map(|(_, target)| target.run(load, 1)).collect();
    let stays = |index: &usize| *index == 0 || first[*index] > 0.8 * best(&first[1..]);
    let mut samples: Vec<_> = first.iter().map(|rate| vec![*rate]).collect();
    for seed in 2..=sized(rounds, 2) {
        for index in (0..targets.len()).filter(stays) {
            samples[index].push(targets[index].1.run(load, seed));
        }
    }
    samples.into_iter().map(median).collect()
}

pub fn best(rates: &[f64]) -> f64 {
    rates.iter().copied().fold(0.0, f64::max)
}

/// Reports the rate of each target, and ours against the best of QEMU's.
pub fn report_vs_qsd(
    figures: &Figures,
    name: &str,
    targets: &mut Targets,
    load: Load,
    rounds: u64,
) {
    let rates = rates(targets, load, rounds);
    for ((target, _), rate) in targets.iter().zip(&rates) {
        figures.report(&format!("{name}_{target}_per_s"), *rate);
    }
    figures.report(&format!("{name}_vs_qsd"), rates[0] / best(&rates[1..]));
}
