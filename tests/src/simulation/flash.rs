//! Runs a workload on a well-used flash chip, and cuts the power in each program and erase.

use std::sync::{Arc, Mutex};

use fastrand::Rng;
use osd_flash::embedded_storage::nor_flash::ReadNorFlash;
use osd_flash::sim::Simulator;
use osd_flash::{Geometry, Kind, NandFlash, SpiNor};
use osd_initiator::{Cause, ObjectId, Osd};
use osd_protocol::record::{Records, Versioning};
use osd_store::MIN_MEMORY;

use super::{Rig, Snapshot, Workload, damage};
use crate::programs::noise;

/// Recovery is itself cut, in each of its programs and erases, after one in this many cuts.
const SECOND_CUTS: u32 = 200;
/// After one in this many, the chip is mounted twice and must show the same.
const SECOND_MOUNTS: u32 = 4;
/// Data that never changes lies in records of this size.
const BALLAST: usize = 20_000;

/// A workload and the chip that it runs on.
#[derive(Clone, Copy, Debug)]
pub struct FlashScenario {
    /// Decides the commands, the faults, and what each cut leaves.
    pub seed: u64,
    /// The chip.
    pub geometry: Geometry,
    /// The workload ends with the command that takes the first cuts past this number.
    pub cuts: usize,
}

/// What a scenario went through.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    /// Cuts in the workload.
    pub cuts: usize,
    /// Cuts in the recovery from one of those, or in the first change after it.
    pub second_cuts: usize,
    /// The bytes that were programmed meanwhile for each one that the store wrote.
    pub amplification: f64,
}

/// The contents that cuts have left, or what was wrong with them.
type Findings = Arc<Mutex<Vec<Result<u64, String>>>>;

fn digest(osd: &mut Osd) -> Result<u64, String> {
    Ok(Snapshot::of(osd).map_err(|error| format!("read: {error}"))?.digest())
}

/// The raw bytes of a chip, as an image holds them.
pub fn dump(chip: &Simulator) -> Vec<u8> {
    let (geometry, mut bytes) = (chip.geometry(), vec![0; chip.geometry().raw_size() as usize]);
    if geometry.kind == Kind::Nor {
        SpiNor::new(chip.spi()).unwrap().read(0, &mut bytes).unwrap();
    } else {
        let pages = bytes.chunks_mut((geometry.page_size + geometry.spare_size) as usize);
        (0..).zip(pages).for_each(|(page, bytes)| chip.nand().read(page, 0, bytes).unwrap());
    }
    bytes
}

/// Mounts what a cut left, checks it, and returns it with the digest of its contents.
fn recover(chip: &Simulator) -> Result<(Osd, u64), String> {
    chip.power_on().unwrap();
    let mut osd =
        Rig::mount_flash(chip, MIN_MEMORY).map_err(|error| format!("mount: {error}"))?.osd();
    let digest = digest(&mut osd)?;
    let problem = damage(&mut osd)?.first().map(|damage| format!("check: {damage}"));
    let stuck = osd.wear().unwrap().unwrap().read_only.then(|| "it is read-only".into());
    problem.or(stuck).or(chip.violation()).map_or(Ok((osd, digest)), Err)
}

/// From now on, recovers from a cut in each of the chip's changes.
fn watch(chip: &Simulator) -> Findings {
    let findings = Findings::default();
    let found = findings.clone();
    chip.cut_copies(move |cut| {
        let finding = recover(&cut).map(|(_, digest)| digest);
        found.lock().unwrap().push(finding.map_err(|problem| format!("second cut: {problem}")));
    });
    findings
}

fn take(findings: &Findings) -> Result<Vec<u64>, String> {
    std::mem::take(&mut *findings.lock().unwrap()).into_iter().collect()
}

/// Recovers from a first cut. Returns all contents that the interrupted command may have left, and
/// the number of second cuts.
fn examine(chip: &Simulator, rng: &mut Rng) -> Result<(Vec<u64>, usize), String> {
    let second = (rng.u32(..SECOND_CUTS) == 0).then(|| watch(chip));
    let (mut osd, shown) = recover(chip)?;
    let Some(second) = second else {
        let steady = rng.u32(..SECOND_MOUNTS) != 0 || recover(chip)?.1 == shown;
        return if steady { Ok((vec![shown], 0)) } else { Err("two mounts differ".into()) };
    };
    let mut left = take(&second)?;
    match osd.put(ObjectId::new(0x7_0000, 0x7_0000), &[7; 2000][..], None) {
        Err(error) if error.cause() != Some(Cause::DeviceFull) => {
            return Err(format!("put: {error}"));
        }
        _ => {}
    }
    let (changed, later) = (digest(&mut osd)?, take(&second)?);
    if later.iter().any(|digest| ![shown, changed].contains(digest)) {
        return Err("a second cut changed what recovery had shown".into());
    }
    let cuts = left.len() + later.len();
    left.push(shown);
    chip.violation().map_or(Ok((left, cuts)), Err)
}

/// A chip on which garbage collection has long been at work, with the workload that aged it.
fn aged(FlashScenario { seed, geometry, .. }: FlashScenario) -> (Simulator, Rig, Workload) {
    let (chip, mut workload) = (Simulator::blank(geometry, seed), Workload::new(seed));
    if geometry.kind == Kind::Nand {
        chip.ship_bad(seed as u32 % 4).unwrap();
    }
    Rig::format_flash(&chip);
    let rig = Rig::mount_flash(&chip, MIN_MEMORY).unwrap();
    let mut osd = rig.osd();
    // Between the commands, so that no block comes free without moving some of it.
    for number in 0..geometry.medium_size() * 2 / 5 / BALLAST as u64 {
        let record = Records { object: number, fork: 0, first: 0, last: 0 };
        let data = noise(number, BALLAST);
        if osd.write_records(9, record, Versioning::Auto, &data).is_ok() {
            workload.model.write_records(9, record, Versioning::Auto, &data).unwrap();
        }
        (0..5).for_each(|_| _ = workload.step(&mut osd));
    }
    while chip.counts().erased_bytes < 2 * geometry.size() {
        workload.step(&mut osd);
    }
    (chip, rig, workload)
}

/// Every command that was acknowledged must survive, flushed or not. Returns what went wrong.
pub fn cut_flash_everywhere(scenario: FlashScenario) -> Result<Tally, String> {
    let (chip, rig, mut workload) = aged(scenario);
    let (mut osd, mut rng) = (rig.osd(), Rng::with_seed(scenario.seed));
    let (outcomes, mut examiner) = (Arc::new(Mutex::new(Vec::new())), rng.fork());
    let found = outcomes.clone();
    chip.cut_copies(move |cut| found.lock().unwrap().push(examine(&cut, &mut examiner)));
    chip.fail_after(rng.u64(..scenario.cuts as u64));

    let (mut tally, start) = (Tally::default(), osd.wear().unwrap().unwrap());
    let mut before = workload.model.snapshot().digest();
    while tally.cuts < scenario.cuts {
        rig.advance(1);
        match rng.u32(..30) {
            0 => rig.shut_down(),
            1 => _ = rig.tick(),
            _ => _ = workload.step(&mut osd),
        }
        let after = workload.model.snapshot().digest();
        for outcome in outcomes.lock().unwrap().drain(..) {
            let context = |problem| format!("{scenario:?}, cut {}: {problem}", tally.cuts);
            let (left, second_cuts) = outcome.map_err(context)?;
            if left.iter().any(|digest| ![before, after].contains(digest)) {
                return Err(context("not the state before or after the command".into()));
            }
            (tally.cuts, tally.second_cuts) = (tally.cuts + 1, tally.second_cuts + second_cuts);
        }
        before = after;
    }
    let end = osd.wear().unwrap().unwrap();
    tally.amplification =
        (end.programmed - start.programmed) as f64 / (end.written - start.written) as f64;
    chip.violation().map_or(Ok(tally), Err)
}
