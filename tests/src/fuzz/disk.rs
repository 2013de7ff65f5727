//! Mounting block images. Each part overwrites a place in the sample. Checksums stop accidents but
//! not someone who knows the format, so they are put right again.

use std::ops::Range;
use std::sync::LazyLock;

use osd_store::{Layout, MIN_MEDIUM, MIN_MEMORY, Store};

use super::Target;
use super::stage::{apply, exercise, furnish, patch};
use crate::simulation::forge::{self, BLOCK, JOURNAL};
use crate::simulation::{Disk, Rig};

pub const DISK: Target = Target { name: "disk", run, seeds };

const JOURNAL_SIZE: usize = 64 << 10;

/// The image, and the blocks that are pages.
static SAMPLE: LazyLock<(Vec<u8>, Vec<usize>)> = LazyLock::new(|| {
    let (rig, disk) = blank();
    furnish(&rig);
    (disk.contents(), forge::pages_of(&disk.contents()))
});

/// The smallest device, with the smallest nodes.
pub fn blank() -> (Rig, Disk) {
    let disk = Disk::new(vec![0; MIN_MEDIUM as usize]);
    Rig::format(disk.clone(), Layout::new(BLOCK as u32, JOURNAL_SIZE as u32));
    (Rig::mount(disk.clone(), MIN_MEMORY).unwrap(), disk)
}

fn run(input: &[u8]) -> bool {
    let (mut image, pages) = SAMPLE.clone();
    let changed = apply(&mut image, input);
    forge::sign_superblocks(&mut image);
    forge::sign_journal(&mut image, JOURNAL_SIZE);
    let blocks = changed.iter().flat_map(|range| range.start / BLOCK..range.end.div_ceil(BLOCK));
    blocks.filter(|block| pages.contains(block)).for_each(|it| forge::sign_page(&mut image, it));

    let disk = Disk::new(image);
    let rig = Rig::mount(disk.clone(), MIN_MEMORY).or_else(|_| {
        Store::salvage(disk.clone(), &mut vec![0; MIN_MEMORY])?;
        Rig::mount(disk, MIN_MEMORY)
    });
    rig.inspect(exercise).is_ok()
}

fn seeds() -> Vec<Vec<u8>> {
    let (image, pages) = &*SAMPLE;
    let fragments = forge::sign_journal(&mut image.clone(), JOURNAL_SIZE);
    let pages = pages.iter().map(|block| block * BLOCK..(block + 1) * BLOCK);
    let places: [Range<usize>; 2] = [0..160, JOURNAL..JOURNAL + 1000];
    places.into_iter().chain(fragments).chain(pages).map(|range| patch(image, range)).collect()
}
