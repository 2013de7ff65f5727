//! Formatting, and finding the log again.
//!
//! A power cut can leave the log's last frame so that it reads well at one mount and not at the
//! next, or the other way round. So a mount relies only on frames that have another behind them,
//! and leaves the last one to `settle`.

use osd_store::MediumError;

use crate::frame::{Content, HEADER, Header, Start, VERSION};
use crate::log::{Block, Flash, Result};
use crate::{Chip, MountError};

/// The last frame of a block.
#[derive(Clone, Copy)]
pub struct Tail {
    pub address: u32,
    pub header: Header,
    /// The page behind it.
    pub end: u32,
}

impl<'m, C: Chip> Flash<'m, C> {
    /// Starts an empty log on `chip`, whatever that held. Counts of erases carry over.
    pub fn format(chip: C, memory: &'m mut [u8]) -> Result<Self, MountError> {
        let mut flash = Self::assemble(chip, memory)?;
        flash.scan()?;
        for (index, block) in flash.blocks.iter_mut().enumerate() {
            block.bad = flash.chip.is_marked_bad(index as u32)?.into();
        }
        flash.count_wear();
        let too_many = MountError::BadBlocks(flash.geometry.spare_blocks());
        flash.spares_left().ok_or(too_many)?;
        flash.start_afresh()
    }

    /// Opens the log on `chip`, with [`Geometry::memory`](crate::Geometry::memory) bytes for its
    /// tables. After an unclean stop it erases a block and writes to it, if the chip lets it.
    pub fn mount(chip: C, memory: &'m mut [u8]) -> Result<Self, MountError> {
        let mut flash = Self::assemble(chip, memory)?;
        flash.scan()?;
        let (start, tail) = flash.find_tail()?;
        flash.trace_back(&start, tail)?;
        flash.in_order(|flash, block| flash.replay(block, false))?;
        flash.progress.take_if(|progress| progress.base <= flash.base);
        flash.checkpoint_frames = flash.frames_for_checkpoint();
        flash.count_wear();
        flash.read_only = flash.spares_left().is_none() || flash.chip.is_write_protected();
        flash.settle(&start, tail)?;
        Ok(flash)
    }

    /// Mounts a damaged log by reading every block. Sectors whose newest frames are lost hold older
    /// bytes, or read as damaged.
    pub fn salvage(chip: C, memory: &'m mut [u8]) -> Result<Self, MountError> {
        let mut flash = Self::assemble(chip, memory)?;
        flash.scan()?;
        let mut used = false;
        for block in 0..flash.blocks.len() {
            if flash.blocks[block].sequence != 0 {
                match flash.start(block) {
                    Ok(start) if start.counters.written >= flash.counters.written => {
                        flash.counters = start.counters;
                    }
                    Ok(_) | Err(MountError::DamagedLog) => {}
                    Err(error) => return Err(error),
                }
                let end = flash.last_frame(block)?.0.map_or(0, |tail| tail.end);
                flash.blocks[block].end.set(end);
                used = true;
            }
        }
        if !used {
            return Err(MountError::NotFormatted);
        }
        flash.in_order(|flash, block| flash.replay(block, true))?;
        // Until the new checkpoint is whole, the log must look damaged and not unformatted.
        flash.base = 1;
        flash.start_afresh()
    }

    /// Begins a log whose base is the tables as they are.
    fn start_afresh(mut self) -> Result<Self, MountError> {
        self.kept = self.sequence.saturating_add(1);
        self.checkpoint()?;
        self.open = false;
        self.stop()?;
        Ok(self)
    }

    /// Reads each block's sequence number and erases.
    fn scan(&mut self) -> Result<()> {
        for index in 0..self.blocks.len() {
            let header = self.header(index as u32 * self.geometry.pages())?;
            if let Some(Header { content: Content::Start { sequence, erases }, .. }) = header {
                let block = &mut self.blocks[index];
                (block.sequence, block.erases) = (sequence.into(), erases.into());
                self.sequence = self.sequence.max(sequence);
            }
        }
        Ok(())
    }

    fn start(&mut self, block: usize) -> Result<Start, MountError> {
        let address = block as u32 * self.geometry.pages();
        let header = self.header(address)?.ok_or(MountError::DamagedLog)?;
        let start = Start::decode(self.load(address, header, 0)?).ok_or(MountError::DamagedLog)?;
        match start.version.get() {
            VERSION if start.geometry() == Some(self.geometry) => Ok(start),
            VERSION => Err(MountError::OtherGeometry),
            version => Err(MountError::NewerVersion(version)),
        }
    }

    /// The start and the last frame of the newest block that counts.
    fn find_tail(&mut self) -> Result<(Start, Tail), MountError> {
        loop {
            let used = self.blocks.iter().enumerate().filter(|(_, block)| block.sequence != 0);
            let newest = used.max_by_key(|(_, block)| block.sequence.get());
            let (block, _) = newest.ok_or(MountError::NotFormatted)?;
            match (self.start(block), self.last_frame(block)?) {
                (Ok(start), (last, page)) => {
                    if self.frame_follows(block, page, start.copied.get())? {
                        return Err(MountError::DamagedLog);
                    }
                    if let Some(tail) = last.filter(|tail| tail.end >= start.copied.get()) {
                        return Ok((start, tail));
                    }
                }
                // A cut has torn its start, or the erase that was to make it new.
                (Err(MountError::DamagedLog), _) => {}
                (Err(error), _) => return Err(error),
            }
            self.blocks[block].sequence.set(0);
            self.abandoned.get_or_insert(block);
        }
    }

    /// A block's last whole frame, and the page at which its headers end.
    fn last_frame(&mut self, block: usize) -> Result<(Option<Tail>, u32)> {
        let geometry = self.geometry;
        let first = block as u32 * geometry.pages();
        let (mut page, mut last, mut before) = (geometry.first_frame(), None, None);
        while page + geometry.span(0) <= geometry.pages()
            && let Some(header) = self.header(first + page)?
        {
            let address = first + page;
            page += geometry.span(header.length);
            (before, last) = (last, Some(Tail { address, header, end: page }));
        }
        // No repair here: among torn payloads, one in 200,000 would pass as one flipped bit.
        if let Some(Tail { address, header, .. }) = last
            && !self.load_unrepaired(address, header, 0)?
        {
            last = before;
        }
        Ok((last, page))
    }

    /// Whether the frames end at `page` for damage and not for a cut: there is another, too far on
    /// to be a part of a torn one, and not among those that an unfinished copy has.
    fn frame_follows(&mut self, block: usize, page: u32, copied: u32) -> Result<bool> {
        let (geometry, first) = (self.geometry, block as u32 * self.geometry.pages());
        let longest = geometry.span(geometry.sector_size());
        let pages = copied.max(page + longest)..geometry.pages() + 1 - geometry.span(0);
        for page in pages.take(2 * longest as usize) {
            let mut bytes = [0; HEADER];
            self.chip.read_header(first + page, &mut bytes)?;
            if Header::decode(bytes).is_some_and(|(_, repaired)| !repaired) {
                return Ok(true);
            }
            if bytes == [0xff; HEADER] {
                break;
            }
        }
        Ok(false)
    }

    /// Follows the log back to its base, and notes where it ends in each block.
    fn trace_back(&mut self, start: &Start, tail: Tail) -> Result<(), MountError> {
        let (pages, mut block) = (self.geometry.pages(), self.block_of(tail.address));
        let newest = self.blocks[block].sequence.get();
        (self.end, self.counters, self.base) = (tail.address, start.counters, start.base.get());
        if self.base == 0 {
            return Err(MountError::NotFormatted);
        }
        if self.base >= newest || !(1..=self.base).contains(&start.kept.get()) {
            return Err(MountError::DamagedLog);
        }
        // Unless the newest block is sure to count at every mount, what holds without it must stay.
        let followed = self.is_followed(start, tail);
        self.kept = if followed { self.base } else { start.kept.get() };
        self.blocks[block].end.set(tail.address % pages);
        while self.blocks[block].sequence.get() > self.base {
            let last = self.start(block)?.previous_end.get().wrapping_sub(1);
            let (later, previous) = (self.blocks[block].sequence.get(), self.block_of(last));
            let found = self.blocks.get_mut(previous);
            let found = found.filter(|it| (self.base..later).contains(&it.sequence.get()));
            found.ok_or(MountError::DamagedLog)?.end.set(last % pages + 1);
            block = previous;
        }
        self.free_strays(if followed { 0 } else { start.original.get() });
        Ok(())
    }

    /// Whether a frame follows the one that makes its block count.
    pub(crate) fn is_followed(&self, start: &Start, tail: Tail) -> bool {
        let page = tail.address % self.geometry.pages();
        page > self.geometry.first_frame() && page >= start.copied.get()
    }

    /// Frees the blocks that cuts and failures have left beside the log, except number `spared`.
    pub(crate) fn free_strays(&mut self, spared: u32) {
        let stray = |block: &&mut Block| {
            block.end == 0 && block.sequence.get() >= self.base && block.sequence != spared
        };
        self.blocks.iter_mut().filter(stray).for_each(|block| block.sequence.set(0));
    }

    /// Visits the blocks that have an end, from the oldest on.
    fn in_order(&mut self, visit: impl Fn(&mut Self, usize) -> Result<()>) -> Result<()> {
        let mut passed = 0;
        loop {
            let blocks = self.blocks.iter().enumerate().filter(|(_, block)| block.end != 0);
            let places = blocks.map(|(index, block)| (block.sequence.get(), index));
            let Some((sequence, block)) = places.filter(|place| place.0 > passed).min() else {
                return Ok(());
            };
            visit(self, block)?;
            passed = sequence;
        }
    }

    fn replay(&mut self, block: usize, skip_damage: bool) -> Result<()> {
        let first = block as u32 * self.geometry.pages();
        let mut address = first + self.geometry.first_frame();
        while address < first + self.blocks[block].end.get() {
            let header = if self.holds_header(address) { self.header(address)? } else { None };
            let header = header.ok_or(MediumError::Damaged)?;
            match self.replay_frame(address, header) {
                Err(MediumError::Damaged) if skip_damage => {}
                replayed => replayed?,
            }
            address += self.geometry.span(header.length);
        }
        Ok(())
    }

    pub(crate) fn replay_frame(&mut self, address: u32, header: Header) -> Result<()> {
        if let Content::Discard | Content::Map { .. } | Content::Blocks { .. } = header.content {
            self.load(address, header, 0)?;
        }
        self.apply(address, header.content, header.length)
    }
}
