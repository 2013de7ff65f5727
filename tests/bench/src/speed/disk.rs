//! Against `qemu-storage-daemon`, which gets the best of its settings for each load.

use std::path::Path;

use super::load::{Load, Ours, Qemu, Target};
use crate::figures::{Figures, median, scratch};
use crate::plot::{self, Panel};
use crate::size::sized;

type Targets = Vec<(&'static str, Box<dyn Target>)>;

/// Ours comes first.
fn start(folder: &Path) -> Targets {
    let mut ours = Ours::start(folder);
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
fn rates(targets: &mut Targets, load: Load, rounds: u64) -> Vec<f64> {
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

fn best(rates: &[f64]) -> f64 {
    rates.iter().copied().fold(0.0, f64::max)
}

pub fn measure(figures: &Figures) {
    let folder = scratch();
    let mut targets = start(folder.path());
    let loads = [
        ("read4k", Load::read_4k(1 << 17), 5),
        ("read1m", Load::read_1m(), 5),
        ("write1m", Load::fill(), 3),
        ("write4k", Load::write_4k(1 << 17), 3),
        // Copy-on-write has now scattered our object, and not their file.
        ("read1m_scattered", Load::read_1m(), 3),
    ];
    for (name, load, rounds) in loads {
        let rates = rates(&mut targets, load, rounds);
        for ((target, _), rate) in targets.iter().zip(&rates) {
            figures.report(&format!("{name}_{target}_per_s"), *rate);
        }
        figures.report(&format!("{name}_vs_qsd"), rates[0] / best(&rates[1..]));
    }
}

pub fn plot(path: &Path) {
    let folder = scratch();
    let mut targets = start(folder.path());
    let loads = [
        ("Random 4 KiB reads, thousands a second", Load::read_4k(1 << 15)),
        ("Random 4 KiB writes, thousands a second", Load::write_4k(1 << 15)),
    ];
    let panels = loads.map(|(title, load)| {
        let mut lines = vec![("this device", Vec::new()), ("QEMU, best", Vec::new())];
        for depth in [1, 2, 4, 8, 16, 32] {
            let rates = rates(&mut targets, Load { depth, ..load }, 3);
            lines[0].1.push((depth as f64, rates[0] / 1e3));
            lines[1].1.push((depth as f64, best(&rates[1..]) / 1e3));
        }
        Panel { title, x_label: "Commands in flight", lines }
    });
    plot::draw(path, &panels).unwrap();
}
