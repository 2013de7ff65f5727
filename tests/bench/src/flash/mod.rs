//! Flash traffic of the whole firmware, beside other stores on the same simulated NOR chip.
//!
//! The figures are counts of bytes and erases, so they repeat exactly.

mod ours;
#[cfg(feature = "flash-peers")]
mod peers;

use std::thread;

use fastrand::Rng;
use osd_flash::Geometry;
use osd_flash::sim::Simulator;

use crate::figures::Figures;
use crate::size::sized;

const CHIP_SIZE: u32 = 4 << 20;
/// Mounting is measured after every so many updates, which falls all over a journal's cycle.
const MOUNT_EVERY: u32 = 211;

type Results = Vec<(&'static str, f64)>;

/// A mounted store. Each put is durable when it returns.
trait Table {
    fn put(&mut self, key: u32, value: &[u8]);
    fn get(&mut self, key: u32) -> Vec<u8>;
}

trait Subject {
    /// The size of the values that make up cold data.
    const COLD_VALUE: usize;
    fn format(chip: &Simulator);
    /// Mounts the chip for `work`, and then drops the store as a power cut would.
    fn with(chip: &Simulator, work: impl FnOnce(&mut dyn Table));
}

fn keys() -> u32 {
    sized(500, 20)
}

fn formatted<S: Subject>(geometry: Geometry) -> Simulator {
    let chip = Simulator::blank(geometry, 1);
    S::format(&chip);
    chip
}

fn value(rng: &mut Rng, length: usize) -> Vec<u8> {
    std::iter::repeat_with(|| rng.u8(..)).take(length).collect()
}

fn read_by(chip: &Simulator, work: impl FnOnce()) -> f64 {
    let before = chip.counts().read_bytes;
    work();
    (chip.counts().read_bytes - before) as f64
}

/// Random updates once the chip has been written all over, and the gets and mounts after them.
fn updates<S: Subject>(chip: &Simulator) -> Results {
    let mut rng = Rng::with_seed(1);
    let mut values: Vec<_> = (0..keys()).map(|_| value(&mut rng, 64)).collect();
    let (mut results, mut mounts) = (Results::new(), Vec::new());
    S::with(chip, |table| {
        (0..).zip(&values).for_each(|(key, value)| table.put(key, value));
        let mut update = || {
            let key = rng.u32(..keys());
            values[key as usize] = value(&mut rng, 64);
            table.put(key, &values[key as usize]);
            (key, values[key as usize].clone())
        };
        let start = chip.counts().programmed_bytes;
        while chip.counts().programmed_bytes - start < sized(chip.geometry().size() * 5 / 4, 1) {
            update();
        }
        let (before, updates) = (chip.counts(), sized(20_000, 50));
        for count in 0..updates {
            let (key, value) = update();
            if count % MOUNT_EVERY == 0 {
                let copy = chip.copy().unwrap();
                mounts.push(read_by(&copy, || {
                    S::with(&copy, |table| assert_eq!(table.get(key), value))
                }));
            }
        }
        let (after, each) = (chip.counts(), |bytes| bytes as f64 / f64::from(updates));
        results.push(("erased_per_update", each(after.erased_bytes - before.erased_bytes)));
        results.push((
            "programmed_per_update",
            each(after.programmed_bytes - before.programmed_bytes),
        ));
        let mut get_all =
            || (0..).zip(&values).for_each(|(key, value)| assert_eq!(table.get(key), *value));
        results.push(("read_per_get", read_by(chip, &mut get_all) / f64::from(keys())));
    });
    results.push(("mount_read", mounts.iter().copied().fold(0.0, f64::max)));
    results.push(("mount_read_mean", mounts.iter().sum::<f64>() / mounts.len() as f64));
    results
}

/// Updates of one key while three quarters of the chip hold cold data, until `mean` is passed.
fn wear<S: Subject>(mean: f64) -> Results {
    let (chip, mut rng) = (formatted::<S>(Geometry::nor(CHIP_SIZE)), Rng::with_seed(1));
    let cold = 1..=sized(CHIP_SIZE / 4 * 3, 1).div_ceil(S::COLD_VALUE as u32);
    let cold_value = |key: u32| value(&mut Rng::with_seed(key.into()), S::COLD_VALUE);
    let reached = || chip.counts().erased_bytes as f64 / f64::from(CHIP_SIZE);
    let mut updates = 0;
    S::with(&chip, |table| {
        cold.clone().for_each(|key| table.put(key, &cold_value(key)));
        while updates < sized(50_000, 50) || reached() <= mean {
            table.put(0, &value(&mut rng, 64));
            updates += 1;
        }
        cold.step_by(7).for_each(|key| assert!(table.get(key) == cold_value(key)));
    });
    let most = f64::from(chip.erases().into_iter().max().unwrap());
    vec![
        ("wear_updates", updates.into()),
        ("wear_mean", reached()),
        ("wear_max_over_mean", most / reached()),
    ]
}

pub fn measure(figures: &Figures) {
    let ours: [(_, fn() -> Results); 1] = [("", ours::measure)];
    #[cfg(feature = "flash-peers")]
    let peers = peers::ALL;
    #[cfg(not(feature = "flash-peers"))]
    let peers = {
        eprintln!("This build has no peers to compare with; ci/bench makes one that has.");
        []
    };
    let jobs = ours.into_iter().chain(peers).map(|(prefix, job)| (prefix, thread::spawn(job)));
    for (prefix, job) in jobs.collect::<Vec<_>>() {
        for (name, value) in job.join().unwrap() {
            figures.report(&format!("{prefix}{name}"), value);
        }
    }
}
