//! The ageing experiment of the MGPA paper, on the real store and allocator.
//!
//! Objects grow side by side in small writes and are then closed. Most are removed young, and the
//! rest stay until they fill five sixths of the medium. The paper's reads are left out, as they
//! allocate nothing.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::ops::Range;
use std::path::Path;
use std::sync::Mutex;

use fastrand::Rng;
use osd_store::{
    Address, Cursor, ForkId, Intent, Layout, Medium, MediumError, Placement, Policy, Region, Run,
    Store,
};

use crate::figures::Figures;
use crate::plot::{self, Panel};
use crate::size::sized;

const MEDIUM: u64 = 120_000_000_000;
const BLOCK: u64 = 4096;
/// The paper's Table 2: objects created, and the bytes written and left at the end.
const CREATES: u64 = 410_749;
const WRITTEN: f64 = 1545.1e9;
const LEFT: f64 = 98.9e9;
const STREAMS: usize = 32;
const WRITE: usize = 128 << 10;
/// How many creations a short-lived object outlasts, on average.
const LIFETIME: f64 = 500.0;
const SAMPLES: u64 = 10;

static DATA: [u8; WRITE] = [0; WRITE];

/// Keeps metadata and drops data, which it knows by its address. What it lacks reads as zeros.
#[derive(Default)]
struct Forgetful {
    blocks: BTreeMap<u64, Box<[u8]>>,
}

/// Splits a transfer into blocks, since the store need not read in the pieces that it wrote. Yields
/// each block's number, where the part starts in it, and where the part lies in the transfer.
fn parts(offset: u64, length: usize) -> impl Iterator<Item = (u64, usize, Range<usize>)> {
    let end = offset + length as u64;
    (offset / BLOCK..end.div_ceil(BLOCK)).map(move |block| {
        let [from, to] = [offset.max(block * BLOCK), end.min((block + 1) * BLOCK)];
        (block, (from % BLOCK) as usize, (from - offset) as usize..(to - offset) as usize)
    })
}

impl Medium for Forgetful {
    fn size(&self) -> u64 {
        MEDIUM
    }

    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<(), MediumError> {
        for (block, within, part) in parts(offset, buffer.len()) {
            let part = &mut buffer[part];
            match self.blocks.get(&block) {
                Some(kept) => part.copy_from_slice(&kept[within..][..part.len()]),
                None => part.fill(0),
            }
        }
        Ok(())
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), MediumError> {
        if DATA.as_ptr_range().contains(&bytes.as_ptr()) {
            let covered = offset / BLOCK..(offset + bytes.len() as u64).div_ceil(BLOCK);
            self.blocks.extract_if(covered, |_, _| true).for_each(drop);
            return Ok(());
        }
        for (block, within, part) in parts(offset, bytes.len()) {
            let kept = self.blocks.entry(block).or_insert_with(|| vec![0; BLOCK as usize].into());
            kept[within..][..part.len()].copy_from_slice(&bytes[part]);
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<(), MediumError> {
        Ok(())
    }
}

struct Setting {
    name: &'static str,
    policy: Policy,
    fixed: u64,
    informed: f64,
}

const SETTINGS: [Setting; 8] = {
    const fn setting(name: &'static str, policy: Policy, fixed: u64, informed: f64) -> Setting {
        Setting { name, policy, fixed: fixed << 20, informed }
    }
    [
        setting("none", Policy::None, 0, 0.0),
        setting("fixed_2m", Policy::Fixed, 2, 0.0),
        setting("fixed_8m", Policy::Fixed, 8, 0.0),
        setting("mgpa_0", Policy::Mgpa, 0, 0.0),
        setting("mgpa_30", Policy::Mgpa, 0, 0.3),
        setting("mgpa_50", Policy::Mgpa, 0, 0.5),
        setting("mgpa_70", Policy::Mgpa, 0, 0.7),
        setting("mgpa_100", Policy::Mgpa, 0, 1.0),
    ]
};

struct Growing {
    fork: ForkId,
    size: u64,
    final_size: u64,
    informed: bool,
    /// In creations; `None` if it stays.
    lifetime: Option<u64>,
}

#[derive(Clone, Copy)]
struct Sample {
    written: f64,
    used: f64,
    extents_per_object: f64,
    /// The share of blocks, first ones aside, that directly follow the one before them.
    continuity: f64,
}

/// Most objects are small, 85% of the bytes are in objects of 512 KiB to 16 MiB, and the mean is
/// that of Table 2.
fn object_size(rng: &mut Rng) -> u64 {
    let (kind, place) = (rng.f64(), rng.f64());
    let spread = |low: f64, high: f64| low * (high / low).powf(place);
    let mebibytes = match kind {
        ..0.6299 => spread(1.0 / 256.0, 0.5),
        ..0.9989 => 0.5 + 15.5 * place,
        _ => spread(16.0, 2048.0),
    };
    ((mebibytes * 1_048_576.0) as u64).next_multiple_of(BLOCK)
}

fn survey(store: &mut Store<'_, Forgetful>, written: u64) -> Sample {
    let (mut cursor, mut previous) = (Cursor::at(Address::default()), None);
    let (mut objects, mut extents, mut blocks) = (0.0, 0.0, 0.0);
    while let Some(stretch) = store.next_stretch(&mut cursor).unwrap() {
        let fork = stretch.first.fork;
        objects += f64::from(previous.is_none_or(|(earlier, _)| earlier != fork));
        extents += f64::from(previous != Some((fork, stretch.blocks.start)));
        blocks += (stretch.bytes / BLOCK) as f64;
        previous = Some((fork, stretch.blocks.end));
    }
    Sample {
        written: written as f64,
        used: store.statistics().used as f64,
        extents_per_object: extents / objects,
        continuity: 1.0 - (extents - objects) / (blocks - objects),
    }
}

/// A shorter run keeps more of its objects, and so ends just as full.
fn age(setting: &Setting, creates: u64) -> Vec<Sample> {
    // Only a full journal frees space here, with no daemon's upkeep, so it is a short one.
    let mut layout = Layout::for_disk(MEDIUM);
    layout.journal_size = sized(16 << 20, 64 << 10);
    let mut memory = vec![0; sized(64 << 20, 1 << 20)];
    let mut store = Store::format(Forgetful::default(), layout, [1; 16], &mut memory).unwrap();
    (store.preallocation.policy, store.preallocation.fixed) = (setting.policy, setting.fixed);

    let kept = sized(LEFT / WRITTEN * CREATES as f64 / creates as f64, 0.5);
    let (mut rng, mut created, mut written) = (Rng::with_seed(1), 0, 0);
    let (mut growing, mut doomed, mut samples) = (Vec::new(), BinaryHeap::new(), Vec::new());
    while created < creates || !growing.is_empty() {
        if created < creates && growing.len() < STREAMS {
            created += 1;
            let lifetime = (-sized(LIFETIME, 10.0) * (1.0 - rng.f64()).ln()) as u64;
            growing.push(Growing {
                fork: ForkId { object: created, space: 1, ..ForkId::default() },
                size: 0,
                final_size: object_size(&mut rng),
                informed: rng.f64() < setting.informed,
                lifetime: (rng.f64() >= kept).then_some(lifetime),
            });
            while let Some(&Reverse((due, fork))) = doomed.peek()
                && due <= created
            {
                doomed.pop();
                store.intend(Intent::Remove);
                store.erase(Region::fork(fork)).and_then(|()| store.commit()).unwrap();
            }
            // What the daemon's background work does: free removed data, and flush.
            if created % 64 == 0 {
                store.reclaim(usize::MAX).and_then(|_| store.flush()).unwrap();
            }
            if created % (creates / SAMPLES + 1) == 0 {
                samples.push(survey(&mut store, written));
            }
            continue;
        }

        let index = rng.usize(..growing.len());
        let Growing { fork, size, final_size, informed, lifetime } = growing[index];
        let length = (final_size - size).min(WRITE as u64);
        let run = Run { fork, first: size, last: size + length - 1, length: 1, version: 1 };
        let placement =
            Placement::Growing { size, informed_size: if informed { final_size } else { 0 } };
        store.intend(Intent::Store(length));
        store
            .write(run, &DATA[..length as usize], placement)
            .and_then(|()| store.commit())
            .unwrap();
        (growing[index].size, written) = (size + length, written + length);
        if size + length == final_size {
            growing.swap_remove(index);
            store.release_reservation(fork).unwrap();
            doomed.extend(lifetime.map(|lifetime| Reverse((created + lifetime, fork))));
        }
    }
    store.check_structure(|finding| panic!("{finding:?}")).unwrap();
    samples.push(survey(&mut store, written));
    samples
}

/// With a `plot` to draw it runs at the paper's length, and otherwise at a quarter of that.
pub fn measure(figures: &Figures, plot: Option<&Path>) {
    let creates = sized(if plot.is_some() { CREATES } else { CREATES / 4 }, 150);
    let (waiting, done) = (Mutex::new(SETTINGS.iter().enumerate()), Mutex::new(BTreeMap::new()));
    std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                while let Some((index, setting)) = { || waiting.lock().unwrap().next() }() {
                    let samples = age(setting, creates);
                    done.lock().unwrap().insert(index, (setting.name, samples));
                }
            });
        }
    });
    let runs: Vec<_> = done.into_inner().unwrap().into_values().collect();
    let last = |name| *runs.iter().find(|run| run.0 == name).unwrap().1.last().unwrap();
    figures.report("ageing_written_gb", last("none").written / 1e9);
    figures.report("ageing_left_gb", last("none").used / 1e9);
    for (name, _) in &runs {
        figures.report(&format!("extents_per_object_{name}"), last(name).extents_per_object);
        figures.report(&format!("continuity_{name}"), last(name).continuity);
    }
    let [mgpa, small, large] =
        ["mgpa_70", "fixed_2m", "fixed_8m"].map(|name| last(name).extents_per_object);
    figures.report("mgpa_extents_vs_fixed", mgpa / small.min(large));

    let panel = |title, value: fn(&Sample) -> f64| Panel {
        title,
        x_label: "GB written",
        lines: runs
            .iter()
            .map(|(name, samples)| {
                (*name, samples.iter().map(|it| (it.written / 1e9, value(it))).collect())
            })
            .collect(),
    };
    if let Some(path) = plot {
        let extents = panel("Extents per object", |sample| sample.extents_per_object);
        let breaks = panel("Breaks in continuity per million blocks", |sample| {
            (1.0 - sample.continuity) * 1e6 + 1.0
        });
        plot::draw(path, &[extents, breaks]).unwrap();
    }
}
