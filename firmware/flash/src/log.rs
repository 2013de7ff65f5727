//! The log: a chain of blocks, filled with frames in order.
//!
//! Invariants:
//! - A frame is on the chip before the tables in memory know of it, so a block that they call free
//!   can be erased at any time.
//! - A block is erased directly before it is filled, and is never added to after a mount or a
//!   failure. So no cell that was left half changed is ever programmed.
//! - Every block from [`Flash::kept`] on stays, because a mount would replay it.

use osd_store::{MediumError, Wear};
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::checkpoint::Progress;
use crate::frame::{Content, Counters, HEADER, Header, MAX_ERASES, Start, count, repair};
use crate::{Chip, ChipError, Geometry, MountError};

pub type Result<T, E = MediumError> = core::result::Result<T, E>;

/// In the map: the sector holds nothing. No sector's frame lies at the start of a block.
pub const NOWHERE: u32 = 0;
pub const BAD_FLAG: u32 = 1 << 31;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Block {
    /// Its place in the log, or 0.
    pub sequence: U32,
    pub erases: U32,
    /// While mounting: the page at which the log ends in it, or 0.
    pub end: U32,
    /// The sectors that lie in it.
    pub live: U32,
    pub bad: u8,
    /// A bit of it needed repair, so its sectors should move before a second one does.
    pub suspect: u8,
}

/// What a block is opened for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Whatever comes, which gets the least worn block.
    Log,
    /// Data that will stay long, which gets the most worn.
    ColdData,
    /// The frames of the block with sequence number `original`, up to page `end`.
    Copy { original: u32, end: u32 },
}

/// A chip as a [`Medium`](osd_store::Medium). Every write is durable when it returns.
pub struct Flash<'m, C> {
    pub(crate) chip: C,
    pub(crate) geometry: Geometry,
    /// The address of each sector's newest frame.
    pub(crate) map: &'m mut [U32],
    pub(crate) blocks: &'m mut [Block],
    pub(crate) frame: &'m mut [u8],
    /// The address behind the last frame that counts.
    pub(crate) end: u32,
    /// Whether frames may be added there.
    pub(crate) open: bool,
    /// The highest sequence number on the chip.
    pub(crate) sequence: u32,
    /// The sequence number of the block in which the last whole checkpoint begins.
    pub(crate) base: u32,
    /// The base that the open block names. It becomes `kept` with that block's first frame.
    named: u32,
    pub(crate) kept: u32,
    /// A block that was begun after the end of the log. It is the next to be erased, because its
    /// first frame might read well at a later mount, when what it leads back to is gone.
    pub(crate) abandoned: Option<usize>,
    pub(crate) progress: Option<Progress>,
    /// The size of the last checkpoint, in frames.
    pub(crate) checkpoint_frames: u32,
    /// Ranges of sectors, to be logged before the next write.
    pub(crate) discards: heapless::Vec<[U32; 2], 32>,
    pub(crate) counters: Counters,
    pub(crate) wear: Wear,
    /// Something has happened that upkeep should look at.
    pub(crate) needs_upkeep: bool,
    /// A block has gone bad since the last checkpoint.
    pub(crate) newly_bad: bool,
    /// The log ends with a clean stop.
    pub(crate) stopped: bool,
    pub(crate) read_only: bool,
}

impl<'m, C: Chip> Flash<'m, C> {
    pub(crate) fn assemble(chip: C, memory: &'m mut [u8]) -> Result<Self, MountError> {
        let geometry = chip.geometry();
        geometry.check()?;
        let too_little = MountError::Memory(geometry.memory());
        let memory = memory.get_mut(..geometry.memory()).ok_or(too_little)?;
        memory.zero();
        let (frame, tables) = memory.split_at_mut(geometry.frame_size());
        let (map, blocks) = tables.split_at_mut(4 * geometry.sectors() as usize);
        Ok(Self {
            chip,
            geometry,
            map: FromBytes::mut_from_bytes(map).map_err(|_| too_little)?,
            blocks: FromBytes::mut_from_bytes(blocks).map_err(|_| too_little)?,
            frame,
            end: 0,
            open: false,
            sequence: 0,
            base: 0,
            named: 0,
            kept: 0,
            abandoned: None,
            progress: None,
            checkpoint_frames: 0,
            discards: heapless::Vec::new(),
            counters: Counters::default(),
            wear: Wear::default(),
            needs_upkeep: true,
            newly_bad: false,
            stopped: false,
            read_only: false,
        })
    }

    pub(crate) fn block_of(&self, address: u32) -> usize {
        (address / self.geometry.pages()) as usize
    }

    /// The newest block of the log.
    pub(crate) fn head(&self) -> usize {
        self.block_of(self.end.saturating_sub(1))
    }

    pub(crate) fn payload(&mut self) -> &mut [u8] {
        &mut self.frame[HEADER..][..self.geometry.sector_size()]
    }

    pub(crate) fn is_pinned(&self, block: &Block) -> bool {
        block.sequence.get() >= self.kept
    }

    pub(crate) fn free_blocks(&self) -> impl Iterator<Item = (usize, &Block)> {
        let is_free = |block: &Block| block.live == 0 && block.bad == 0 && !self.is_pinned(block);
        self.blocks.iter().enumerate().filter(move |(_, block)| is_free(block))
    }

    /// The header at `address`, if one is there that stays within its block.
    pub(crate) fn header(&mut self, address: u32) -> Result<Option<Header>> {
        let mut bytes = [0; HEADER];
        self.chip.read_header(address, &mut bytes)?;
        let (geometry, page) = (self.geometry, address % self.geometry.pages());
        let Some((header, repaired)) = Header::decode(bytes) else { return Ok(None) };
        if repaired {
            self.note_repair(address);
        }
        let fits = page + geometry.span(header.length) <= geometry.pages();
        Ok((fits && header.length <= geometry.sector_size()).then_some(header))
    }

    /// Reads a frame's payload into [`Self::payload`] at `offset`, and verifies it.
    pub(crate) fn load(&mut self, address: u32, header: Header, offset: usize) -> Result<&[u8]> {
        if !self.load_unrepaired(address, header, offset)? {
            if !repair(&mut self.payload()[offset..][..header.length], header.checksum) {
                return Err(MediumError::Damaged);
            }
            self.note_repair(address);
        }
        Ok(&self.payload()[offset..][..header.length])
    }

    /// As [`Self::load`], but only tells whether the payload is intact.
    pub(crate) fn load_unrepaired(
        &mut self,
        address: u32,
        header: Header,
        offset: usize,
    ) -> Result<bool> {
        let payload = &mut self.frame[HEADER + offset..][..header.length];
        self.chip.read_payload(address, payload)?;
        Ok(crc32fast::hash(payload) == header.checksum)
    }

    fn note_repair(&mut self, address: u32) {
        let block = &mut self.blocks[self.block_of(address)];
        // The same bit is met again at each read until its sector has moved.
        count(&mut self.counters.repaired_bits, usize::from(block.suspect == 0));
        (block.suspect, self.needs_upkeep) = (1, true);
    }

    pub(crate) fn has_room(&self, length: usize) -> bool {
        let behind = || (self.head() as u32 + 1) * self.geometry.pages();
        self.open && self.end + self.geometry.span(length) <= behind()
    }

    /// Adds a frame and applies it. `build` fills [`Self::payload`] and returns the
    /// length. It is called again if the frame has to go into another block.
    pub(crate) fn append(
        &mut self,
        mut build: impl FnMut(&mut Self) -> Result<(Content, usize)>,
    ) -> Result<()> {
        loop {
            let (content, length) = build(self)?;
            let address = self.end;
            if !self.has_room(length) {
                self.open_block(Purpose::Log)?;
            } else if self.program(address, content, length)? {
                self.end = address + self.geometry.span(length);
                self.note_frame();
                return self.apply(address, content, length);
            }
        }
    }

    /// Notes that the open block is sure to count from now on.
    pub(crate) fn note_frame(&mut self) {
        (self.kept, self.stopped) = (self.kept.max(self.named), false);
    }

    /// Goes on in a free block.
    pub(crate) fn open_block(&mut self, purpose: Purpose) -> Result<()> {
        (self.open, self.needs_upkeep) = (false, true);
        loop {
            let wear = |block: &Block| {
                block.erases.get() ^ if purpose == Purpose::ColdData { !0 } else { 0 }
            };
            let abandoned = self.abandoned.take();
            let rank = |(index, block): &(usize, &Block)| (Some(*index) != abandoned, wear(block));
            let chosen = self.free_blocks().min_by_key(rank);
            let (Some((index, _)), Some(sequence)) = (chosen, self.sequence.checked_add(1)) else {
                self.read_only = true;
                return Err(MediumError::ReadOnly);
            };
            let erases = (self.blocks[index].erases.get() + 1).min(MAX_ERASES);
            self.blocks[index] = Block { erases: erases.into(), ..Block::new_zeroed() };
            self.count_wear();
            let erased = self.chip.erase(index as u32);
            if !self.went_well(index, erased)? {
                continue;
            }
            self.sequence = sequence;
            let mut start = Start::new(self.geometry, self.counters);
            (start.previous_end, start.base) = (self.end.into(), self.base.into());
            start.kept.set(self.kept);
            if let Purpose::Copy { original, end } = purpose {
                (start.original, start.copied) = (original.into(), end.into());
            }
            start.write_to_prefix(self.payload()).ok();
            let address = index as u32 * self.geometry.pages();
            if self.program(address, Content::Start { sequence, erases }, Header::START_LENGTH)? {
                self.blocks[index].sequence.set(sequence);
                self.end = address + self.geometry.first_frame();
                (self.open, self.named) = (true, self.base);
                return Ok(());
            }
        }
    }

    /// Returns false if the block has failed.
    pub(crate) fn program(
        &mut self,
        address: u32,
        content: Content,
        length: usize,
    ) -> Result<bool> {
        let frame = &mut self.frame[..self.geometry.padded(length)];
        let (header, rest) = frame.split_at_mut(HEADER);
        header.copy_from_slice(&Header::encode(content, &rest[..length]));
        rest[length..].fill(0xff);
        let bytes = self.geometry.span(length) * self.geometry.page_size;
        count(&mut self.counters.programmed, bytes as usize);
        let programmed = self.chip.program(address, frame);
        self.went_well(self.block_of(address), programmed)
    }

    fn went_well(&mut self, block: usize, result: Result<(), ChipError>) -> Result<bool> {
        self.open &= result.is_ok();
        if result == Err(ChipError::BlockFailed) {
            (self.blocks[block].bad, self.newly_bad, self.needs_upkeep) = (1, true, true);
            self.count_wear();
            return Ok(false);
        }
        Ok(result.map(|()| true)?)
    }
}
