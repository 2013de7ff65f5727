//! The shape of a chip, and how its blocks are budgeted.

use osd_store::Layout;

use crate::MountError;
use crate::frame::{HEADER, Header, MAX_SECTORS, Start};
use crate::log::Block;
use crate::nand::HEADER_IN_SPARE;

const NOR_SECTOR: u32 = 1024;

/// The two kinds of flash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// A few bytes can be programmed at a time.
    Nor = 1,
    /// Only whole pages can, and each has spare bytes.
    Nand = 2,
}

/// The shape of a chip. Sizes are in bytes, and leave spare bytes out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Geometry {
    /// NOR or NAND.
    pub kind: Kind,
    /// The number of blocks.
    pub blocks: u32,
    /// What is erased together. On NOR that is several of the chip's own sectors.
    pub block_size: u32,
    /// What is programmed together: 4 to 256 bytes on NOR, and 1, 2 or 4 KiB on NAND.
    pub page_size: u32,
    /// The bytes that each NAND page has besides.
    pub spare_size: u32,
}

impl Geometry {
    /// The usual shape for a NOR chip of `size` bytes.
    pub const fn nor(size: u32) -> Self {
        let block_size = match size >> 20 {
            ..4 => 16 << 10,
            4..8 => 32 << 10,
            _ => 64 << 10,
        };
        Self { kind: Kind::Nor, blocks: size / block_size, block_size, page_size: 4, spare_size: 0 }
    }

    /// A NAND chip with a spare byte for every 32 others.
    pub const fn nand(blocks: u32, block_size: u32, page_size: u32) -> Self {
        Self { kind: Kind::Nand, blocks, block_size, page_size, spare_size: page_size / 32 }
    }

    /// The same chip, erased `block_size` bytes at a time.
    ///
    /// # Panics
    ///
    /// If `block_size` is 0.
    #[must_use]
    pub const fn with_block_size(self, block_size: u32) -> Self {
        Self { blocks: (self.size() / block_size as u64) as u32, block_size, ..self }
    }

    /// Refuses a shape that the translation layer cannot work with.
    pub fn check(&self) -> Result<(), MountError> {
        let rule = |holds: bool, rule| if holds { Ok(()) } else { Err(MountError::Geometry(rule)) };
        let Self { block_size, page_size, spare_size, .. } = *self;
        let powers = block_size.is_power_of_two() && page_size.is_power_of_two();
        rule(powers, "the sizes of pages and erase blocks are powers of two")?;
        if self.kind == Kind::Nor {
            let small = (4..=256).contains(&page_size) && spare_size == 0;
            rule(small, "NOR is programmed 4 to 256 bytes at a time, and has no spare bytes")?;
            rule((8..=256).contains(&(block_size >> 10)), "a NOR erase block has 8 to 256 KiB")?;
        } else {
            rule((1024..=4096).contains(&page_size), "a NAND page has 1, 2 or 4 KiB")?;
            let spare = (HEADER_IN_SPARE + HEADER) as u32..=1024;
            rule(spare.contains(&spare_size), "a NAND page has 20 to 1024 spare bytes")?;
            rule((8..=1024).contains(&self.pages()), "a NAND erase block has 8 to 1024 pages")?;
        }
        let sectors = self.size() / self.sector_size() as u64;
        rule(sectors <= MAX_SECTORS.into(), "a chip has at most 4,194,304 sectors or pages")?;
        rule(self.blocks >= 24, "a chip has at least 24 erase blocks")
    }

    /// The size of the chip.
    pub const fn size(&self) -> u64 {
        self.blocks as u64 * self.block_size as u64
    }

    /// The size of a dump of the chip, in which each page is followed by its spare bytes.
    pub const fn raw_size(&self) -> u64 {
        self.blocks as u64 * self.raw_block_size()
    }

    /// The size of a block in a dump.
    pub const fn raw_block_size(&self) -> u64 {
        self.pages() as u64 * (self.page_size + self.spare_size) as u64
    }

    /// The size of the medium that the store gets.
    pub const fn medium_size(&self) -> u64 {
        self.sectors() as u64 * self.sector_size() as u64
    }

    /// How to format the store.
    pub fn layout(&self) -> Layout {
        Layout::for_flash(self.medium_size(), self.sector_size() as u32)
    }

    /// The memory that [`Flash`](crate::Flash) must be lent.
    pub const fn memory(&self) -> usize {
        self.frame_size() + 4 * self.sectors() as usize + size_of::<Block>() * self.blocks as usize
    }

    /// The geometry that is recorded in a dump, if `bytes` are from the start of a used block.
    #[doc(hidden)]
    pub fn recorded(bytes: &[u8]) -> Option<Self> {
        let at = |offset: usize, kind| {
            let start = Start::decode(bytes.get(offset..)?.get(..size_of::<Start>())?)?;
            start.geometry().filter(|geometry| geometry.kind == kind && geometry.check().is_ok())
        };
        at(HEADER, Kind::Nor).or_else(|| at(0, Kind::Nand))
    }

    /// The unit of translation.
    pub(crate) const fn sector_size(&self) -> usize {
        match self.kind {
            Kind::Nor => NOR_SECTOR as usize,
            Kind::Nand => self.page_size as usize,
        }
    }

    /// The longest frame, padded.
    pub(crate) const fn frame_size(&self) -> usize {
        self.padded(self.sector_size())
    }

    /// The bytes to program for a payload.
    pub(crate) const fn padded(&self, payload: usize) -> usize {
        match self.kind {
            Kind::Nor => (HEADER + payload).next_multiple_of(self.page_size as usize),
            Kind::Nand => HEADER + payload,
        }
    }

    /// The pages in a block.
    pub(crate) const fn pages(&self) -> u32 {
        self.block_size / self.page_size
    }

    /// The pages that a frame takes.
    pub(crate) const fn span(&self, payload: usize) -> u32 {
        match self.kind {
            Kind::Nor => self.padded(payload) as u32 / self.page_size,
            Kind::Nand => 1,
        }
    }

    /// Where a block's frames begin, behind its start.
    pub(crate) const fn first_frame(&self) -> u32 {
        self.span(Header::START_LENGTH)
    }

    pub(crate) const fn sectors_per_block(&self) -> u32 {
        (self.pages() - self.first_frame()) / self.span(self.sector_size())
    }

    /// The blocks that may go bad. Makers of NAND allow themselves 2% over its life.
    pub const fn spare_blocks(&self) -> u32 {
        2 + self.blocks / if matches!(self.kind, Kind::Nand) { 32 } else { 128 }
    }

    /// The most blocks that a checkpoint fills.
    const fn checkpoint_blocks(&self) -> u32 {
        let (each, per_block) = (self.sector_size() as u32 / 4, self.sectors_per_block());
        ((self.blocks * per_block).div_ceil(each) + self.blocks.div_ceil(each)).div_ceil(per_block)
    }

    /// The blocks that are kept free: for a checkpoint, for moving a block's sectors, and for
    /// mounts after power cuts, which each take a new one.
    pub(crate) const fn reserve(&self) -> u32 {
        self.checkpoint_blocks() + 4
    }

    /// A sixteenth of the rest stays unused, so that collecting garbage always gains something.
    pub(crate) const fn sectors(&self) -> u32 {
        let log = 2 * self.checkpoint_blocks() + 1;
        let blocks = self.blocks.saturating_sub(self.spare_blocks() + self.reserve() + log);
        blocks * self.sectors_per_block() / 16 * 15
    }
}
