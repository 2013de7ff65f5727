//! Reads that miss the host's page cache, which is emptied for each side before each round.

use std::fs::File;
use std::path::Path;

use osd_tests::simulation::object;
use rustix::fs::{Advice, fadvise};

use crate::contest::{Targets, beside_qsd, report_vs_qsd};
use crate::figures::{Figures, medians, scratch};
use crate::load::{Load, Ours, Target};

/// One block in 16, so that only 3% of a round's reads repeat an earlier one.
const RANDOM_READS: u64 = 1 << 14;

struct Cold(Box<dyn Target>);

impl Target for Cold {
    fn file(&self) -> &Path {
        self.0.file()
    }

    fn run(&mut self, load: Load, seed: u64) -> f64 {
        run_cold(&mut *self.0, load, seed)
    }
}

fn run_cold(target: &mut dyn Target, load: Load, seed: u64) -> f64 {
    let file = File::open(target.file()).unwrap();
    // The kernel drops only clean pages.
    file.sync_data().unwrap();
    fadvise(&file, 0, None, Advice::DontNeed).unwrap();
    target.run(load, seed)
}

/// Left to itself, the device would gather the scattered object between the rounds.
fn start(folder: &Path) -> Ours {
    Ours::start(folder, &["--gather-rate", "0"])
}

fn random_reads(figures: &Figures) {
    let folder = scratch();
    let targets = beside_qsd(folder.path(), start(folder.path())).into_iter();
    let mut targets: Targets =
        targets.map(|(name, target)| (name, Box::new(Cold(target)) as _)).collect();
    report_vs_qsd(figures, "read4k_cold", &mut targets, Load::read_4k(RANDOM_READS), 5);
}

/// Each object has a daemon and an image of its own.
fn streams(figures: &Figures) {
    let folders = [(); 2].map(|()| scratch());
    let [mut contiguous, mut changed] = folders.each_ref().map(|folder| {
        let mut ours = start(folder.path());
        // Or else the host would scatter the image as well, as it fills the holes.
        ours.write_spare_space();
        ours
    });
    let mut compare = |name: &str, changed: &mut Ours, rounds| {
        let [rate, reference] = medians(rounds, |_| {
            [&mut *changed, &mut contiguous].map(|ours| run_cold(ours, Load::read_1m(), 0))
        });
        figures.report(&format!("read1m_cold_{name}_per_s"), rate);
        figures.report(&format!("read1m_cold_contiguous_beside_{name}_per_s"), reference);
        figures.report(&format!("read1m_cold_{name}_vs_contiguous"), rate / reference);
    };
    changed.run(Load::scatter(), 1);
    compare("scattered", &mut changed, 3);
    changed.osd.gather(object(0)).and_then(|()| changed.osd.flush()).unwrap();
    compare("gathered", &mut changed, 5);
}

pub fn measure(figures: &Figures) {
    random_reads(figures);
    streams(figures);
}
