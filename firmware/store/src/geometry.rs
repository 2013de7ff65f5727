//! Where things lie on the medium: superblocks, journal, space map, then nodes and data.

use crate::MountError;
use crate::error::{Result, sound};
use crate::space::map_shape;

/// The smallest medium, in bytes.
pub const MIN_MEDIUM: u64 = 1 << 20;
/// The smallest buffer that the store works in, in bytes.
pub const MIN_MEMORY: usize = 128 << 10;

pub const MAX_BLOCK: usize = 4096;
/// Where the superblock's copies lie, far enough apart that no page holds both.
pub const SUPERBLOCKS: [u64; 2] = [0, 4096];
pub const JOURNAL_START: u64 = 8192;

const MAX_MEDIUM: u64 = 1 << 60;
const MAX_JOURNAL: u64 = 64 << 20;

/// The choices made when a medium is formatted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Layout {
    /// The size of a node and of a data block: 1024, 2048 or 4096 bytes.
    pub block_size: u32,
    /// The size of the journal: a multiple of the block size, at most 64 MiB. A longer journal
    /// means fewer checkpoints, and more to replay after a crash.
    pub journal_size: u32,
}

impl Layout {
    /// A layout with these sizes, in bytes.
    pub const fn new(block_size: u32, journal_size: u32) -> Self {
        Self { block_size, journal_size }
    }

    /// What suits a disk of `size` bytes.
    pub fn for_disk(size: u64) -> Self {
        let journal_size = (size / 64).clamp(64 << 10, MAX_JOURNAL).next_multiple_of(4096) as u32;
        Self { block_size: 4096, journal_size }
    }

    /// What suits `size` bytes of flash that is translated in sectors of `block_size` bytes. The
    /// journal is short, because a mount reads it through a slow bus.
    pub fn for_flash(size: u64, block_size: u32) -> Self {
        let journal_size = (size / 256).clamp(36 << 10, 256 << 10).next_multiple_of(4096) as u32;
        Self { block_size, journal_size }
    }

    /// Refuses what [formatting](crate::Store::format) a medium of `size` bytes would.
    pub fn check(self, size: u64) -> Result<(), MountError> {
        Geometry::new(size, self).map(drop)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    pub size: u64,
    pub block_size: usize,
    pub journal_size: u64,
    /// The first block of the space map.
    pub map_start: u64,
    /// The first of the blocks that the space map manages.
    pub data_start: u64,
    pub data_blocks: u64,
}

impl Geometry {
    pub fn new(size: u64, layout: Layout) -> Result<Self, MountError> {
        let (block, journal_size) = (u64::from(layout.block_size), u64::from(layout.journal_size));
        let possible = matches!(block, 1024 | 2048 | 4096)
            && (MIN_MEDIUM..=MAX_MEDIUM).contains(&size)
            && (block..=MAX_JOURNAL.min(size / 4)).contains(&journal_size)
            && journal_size.is_multiple_of(block);
        if !possible {
            return Err(MountError::Geometry);
        }
        let (block_size, blocks) = (block as usize, size / block);
        let map_start = (JOURNAL_START + journal_size) / block;
        let data_start = map_start + 2 * map_shape(block_size, blocks).sum::<u64>();
        let data_blocks = blocks - data_start;
        Ok(Self { size, block_size, journal_size, map_start, data_start, data_blocks })
    }

    /// The byte address of a block.
    pub fn offset(&self, block: u64) -> u64 {
        block * self.block_size as u64
    }

    #[inline]
    pub fn blocks_for(&self, bytes: u64) -> u64 {
        bytes.div_ceil(self.block_size as u64)
    }

    /// Blocks that only removals may take, because copy-on-write needs room even to delete.
    pub fn reserve(&self) -> u64 {
        (self.data_blocks / 32).clamp(64, 1024)
    }

    /// Refuses a pointer from the medium that leads outside the data area.
    #[inline]
    pub fn check_blocks(&self, first: u64, count: u64) -> Result<()> {
        let end = first.checked_sub(self.data_start).and_then(|index| index.checked_add(count));
        sound(end.is_some_and(|end| end <= self.data_blocks))
    }
}
