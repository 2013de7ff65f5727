//! Runs a workload once, then cuts the power at each of its writes and flushes.

use fastrand::Rng;
use osd_initiator::{Cause, ObjectId, Osd};
use osd_protocol::Damage;
use osd_store::{Bug, Layout, MIN_MEMORY};

use super::{Disk, Event, Rig, Snapshot, Workload};

/// Recovery is itself cut, at each of its writes and flushes, after one in this many cuts.
const SECOND_CUTS: u32 = 16;

/// A workload and the disk that it runs on.
#[derive(Clone, Copy, Debug)]
pub struct Scenario {
    /// Decides the commands, and what each cut leaves.
    pub seed: u64,
    /// The number of commands.
    pub steps: usize,
    /// The size of the disk.
    pub size: usize,
    /// How it is formatted.
    pub layout: Layout,
    /// The store's memory while the workload runs. Recovery gets the least possible.
    pub memory: usize,
    /// A deliberate bug.
    pub bug: Option<Bug>,
}

/// The state after a command, and how many events it took to get there.
struct Step {
    events: usize,
    digest: u64,
    durable: bool,
}

/// A disk whose events are played back one by one.
pub(super) struct Playback<'a> {
    durable: Vec<u8>,
    unflushed: Vec<(usize, &'a [u8])>,
}

impl<'a> Playback<'a> {
    pub fn new(durable: Vec<u8>) -> Self {
        Self { durable, unflushed: Vec::new() }
    }

    pub fn play(&mut self, event: &'a Event) {
        match event {
            Event::Write(offset, bytes) => self.unflushed.push((*offset, bytes)),
            Event::Flush => (self.durable, self.unflushed) = (self.killed(), Vec::new()),
        }
    }

    /// What is left if only the program dies.
    fn killed(&self) -> Vec<u8> {
        let mut disk = self.durable.clone();
        for (offset, bytes) in &self.unflushed {
            disk[*offset..][..bytes.len()].copy_from_slice(bytes);
        }
        disk
    }

    /// What a power cut may leave: unflushed writes in any order, each whole, lost or torn.
    pub fn cut(&self, rng: &mut Rng) -> Vec<u8> {
        let (mut disk, mut writes) = (self.durable.clone(), self.unflushed.clone());
        if rng.bool() {
            rng.shuffle(&mut writes);
        }
        // Few losses let recovery get far, and many lose what later writes depend on.
        let losses = [1, writes.len() / 4, writes.len() / 2, writes.len()][rng.usize(..4)];
        for (offset, bytes) in &writes {
            let target = &mut disk[*offset..][..bytes.len()];
            let split = rng.usize(..=bytes.len());
            match (rng.usize(..writes.len()) < losses).then(|| rng.u8(..6)) {
                None => target.copy_from_slice(bytes),
                Some(0) => target[..split].copy_from_slice(&bytes[..split]),
                Some(1) => target[split..].copy_from_slice(&bytes[split..]),
                Some(2) => rng.fill(target),
                Some(_) => {}
            }
        }
        disk
    }
}

/// Mounts what a cut left, checks it, and returns it with the digest of its contents.
pub(super) fn recover(disk: &Disk) -> Result<(Osd, u64), String> {
    let mut osd =
        Rig::mount(disk.clone(), MIN_MEMORY).map_err(|error| format!("mount: {error}"))?.osd();
    let digest = Snapshot::of(&mut osd).map_err(|error| format!("read: {error}"))?.digest();
    // A torn copy of the superblock is what the second copy is for. No other damage may show.
    match damage(&mut osd)?.into_iter().find(|damage| *damage != Damage::Superblock) {
        Some(damage) => Err(format!("check: {damage}")),
        None => Ok((osd, digest)),
    }
}

/// Fails unless a check of the whole device finds nothing.
pub fn assert_clean(osd: &mut Osd) {
    assert_eq!(damage(osd), Ok(Vec::new()));
}

/// All that a check finds.
pub fn damage(osd: &mut Osd) -> Result<Vec<Damage>, String> {
    let steps: Result<Vec<_>, _> = osd.check().collect();
    Ok(steps
        .map_err(|error| format!("check: {error}"))?
        .into_iter()
        .flat_map(|step| step.damage)
        .collect())
}

/// Cuts the power all through a recovery and the first change after it. What the first recovery
/// showed must stay. Returns the number of cuts.
fn cut_recovery(image: Vec<u8>, rng: &mut Rng) -> Result<usize, String> {
    let disk = Disk::new(image.clone());
    let (mut osd, before) = recover(&disk)?;
    match osd.put(ObjectId::new(0x7_0000, 0x7_0000), &[7; 5000][..], None) {
        Err(error) if error.cause() != Some(Cause::DeviceFull) => {
            return Err(format!("put: {error}"));
        }
        _ => {}
    }
    let after = Snapshot::of(&mut osd).map_err(|error| error.to_string())?.digest();
    if let Some(damage) = damage(&mut osd)?.pop() {
        return Err(format!("check after a change: {damage}"));
    }
    let (log, mut playback) = (disk.take_log(), Playback::new(image));
    for (index, event) in log.iter().enumerate() {
        playback.play(event);
        let context = |problem| format!("second cut at event {index}: {problem}");
        let (_, digest) = recover(&Disk::new(playback.cut(rng))).map_err(context)?;
        if digest != before && digest != after {
            return Err(context("the contents changed".into()));
        }
    }
    Ok(log.len())
}

/// Returns the number of cuts, or what went wrong at which.
pub fn cut_power_everywhere(scenario: Scenario) -> Result<usize, String> {
    let disk = Disk::new(vec![0; scenario.size]);
    Rig::format(disk.clone(), scenario.layout);
    disk.take_log();
    let mut playback = Playback::new(disk.contents());

    let rig = Rig::mount_with(disk.clone(), scenario.memory, scenario.bug).unwrap();
    let (mut osd, mut workload) = (rig.osd(), Workload::new(scenario.seed));
    let mut rng = Rng::with_seed(scenario.seed);
    let mut steps =
        vec![Step { events: 0, digest: workload.model.snapshot().digest(), durable: true }];
    for _ in 0..scenario.steps {
        rig.advance(1);
        let mut durable = workload.step(&mut osd);
        let (events, digest) = (disk.events(), workload.model.snapshot().digest());
        steps.push(Step { events, digest, durable });
        if rng.u32(..30) == 0 {
            durable = true;
            if rng.bool() {
                rig.shut_down();
            } else {
                rig.tick();
            }
            steps.push(Step { events: disk.events(), digest, durable });
        }
    }

    let (log, mut cuts) = (disk.take_log(), 0);
    for (index, event) in log.iter().enumerate() {
        playback.play(event);
        let context = |problem| format!("{scenario:?}, event {index}: {problem}");
        let acknowledged = steps.partition_point(|step| step.events <= index + 1) - 1;
        let flushed = steps[..=acknowledged].iter().rposition(|step| step.durable).unwrap();
        let expect = |image, oldest: usize| {
            let (_, digest) = recover(&Disk::new(image)).map_err(context)?;
            let mut allowed = steps.iter().take(acknowledged + 2).skip(oldest);
            match allowed.any(|step| step.digest == digest) {
                true => Ok(()),
                false => Err(context(format!(
                    "not the state after any of the steps {oldest} to {acknowledged}"
                ))),
            }
        };
        let image = playback.cut(&mut rng);
        expect(image.clone(), flushed)?;
        cuts += 1;
        if rng.u32(..SECOND_CUTS) == 0 {
            cuts += cut_recovery(image, &mut rng).map_err(context)?;
        }
        if steps[acknowledged].events == index + 1 {
            expect(playback.killed(), acknowledged)?;
        }
    }
    Ok(cuts)
}
