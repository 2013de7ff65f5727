//! Making what a mount sees of the log's last frame what every later mount will see.
//!
//! The frame is copied into a new block, whose start says that the log ended before the original.
//! The new block counts only with the copy in it, so a second cut loses nothing.
//!
//! That leaves the rest of the old block unused, and a supply that fails at every boot would soon
//! have spent all free blocks. So when they run low, the new block gets a copy of all frames of
//! the old one and takes its place. So it does if the old one might not count at the next mount.

use osd_store::MediumError;
use zerocopy::FromBytes;

use crate::Chip;
use crate::frame::{Content, Counters, Header, Start};
use crate::log::{Flash, Purpose, Result};
use crate::mount::Tail;

/// A mount puts upkeep off until it is overdue by this many blocks.
const MOUNT_SLACK: u32 = 2;

impl<C: Chip> Flash<'_, C> {
    pub(crate) fn settle(&mut self, start: &Start, tail: Tail) -> Result<()> {
        let Tail { address, header, .. } = tail;
        match header.content {
            // It says nothing about any sector, so it makes no difference whether it stays.
            Content::Stop => {
                let counters = Counters::read_from_bytes(self.load(address, header, 0)?).ok();
                (self.counters, self.stopped) = (counters.unwrap_or(self.counters), true);
                if !self.is_followed(start, tail) {
                    self.end = start.previous_end.get();
                }
                // But a frame behind it must not turn up later.
                if self.abandoned.is_some() && !self.read_only {
                    self.read_only = self.stop().is_err();
                }
                return Ok(());
            }
            Content::Data { sector, .. } | Content::Sparse { sector, .. }
                if sector as usize >= self.map.len() =>
            {
                return Err(MediumError::Damaged);
            }
            _ => {}
        }
        if self.read_only || self.copy(start, tail).is_err() {
            // What cannot be written can still be read.
            self.read_only = true;
            return self.replay_frame(address, header);
        }
        match self.make_room(MOUNT_SLACK) {
            Ok(()) | Err(MediumError::ReadOnly) => self.needs_upkeep = true,
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn copy(&mut self, start: &Start, tail: Tail) -> Result<()> {
        let Tail { address, header, end } = tail;
        let has_room =
            end + self.geometry.span(self.geometry.sector_size()) <= self.geometry.pages();
        let scarce = self.free_blocks().count() as u32 + 1 < self.wanted_free();
        if has_room && scarce || !self.is_followed(start, tail) {
            match self.replace_block(start, tail) {
                Err(MediumError::Damaged) => (self.end, self.open) = (address, false),
                replaced => return replaced,
            }
        }
        match header.content {
            Content::Data { sector, .. } | Content::Sparse { sector, .. } => {
                self.relocate(sector, address)
            }
            content => self.append(|flash| Ok((content, flash.load(address, header, 0)?.len()))),
        }
    }

    fn replace_block(&mut self, start: &Start, tail: Tail) -> Result<()> {
        let (old, pages) = (self.block_of(tail.address), self.geometry.pages());
        let replaced = self.blocks[old].sequence.get();
        // A copy that may not count at the next mount leaves its original in charge. If that has
        // been erased, an earlier mount has seen the copy's mark.
        let in_charge = start.original != 0
            && !self.is_followed(start, tail)
            && self.blocks.iter().any(|block| block.sequence == start.original);
        let original = if in_charge { start.original.get() } else { replaced };
        let is_mark = tail.header.content == Content::Discard && tail.header.length == 0;
        let end =
            if is_mark && self.is_followed(start, tail) { tail.address % pages } else { tail.end };
        loop {
            self.end = start.previous_end.get();
            self.open_block(Purpose::Copy { original, end })?;
            if self.copy_frames(old, end)? {
                break;
            }
        }
        let new = self.head();
        for address in self.map.iter_mut() {
            address.set(moved(address.get(), old, new, pages));
        }
        self.blocks[new].live = core::mem::take(&mut self.blocks[old].live);
        (self.blocks[old].end, self.blocks[new].end) = (0.into(), end.into());
        self.free_strays(0);
        if let Some(progress) = self.progress.as_mut().filter(|it| it.base == replaced) {
            progress.base = self.sequence;
        }
        self.note_frame();
        if !is_mark {
            // Its payload is still at hand.
            let Header { content, length, .. } = tail.header;
            self.apply(moved(tail.address, old, new, pages), content, length).ok();
        }
        // This mark tells later mounts that the copy is whole, and the original not needed.
        self.append(|_| Ok((Content::Discard, 0)))
    }

    /// Copies the frames of block `old` up to page `end` to the same pages of the open block.
    /// Returns false if that fails.
    fn copy_frames(&mut self, old: usize, end: u32) -> Result<bool> {
        let (new, pages) = (self.head(), self.geometry.pages());
        while self.end % pages < end {
            let source = moved(self.end, new, old, pages);
            let header = self.header(source)?.ok_or(MediumError::Damaged)?;
            if self.end % pages + self.geometry.span(header.length) > end {
                return Err(MediumError::Damaged);
            }
            self.load(source, header, 0)?;
            if let Content::Map { .. } = header.content {
                for word in self.payload()[..header.length].as_chunks_mut().0 {
                    *word = moved(u32::from_le_bytes(*word), old, new, pages).to_le_bytes();
                }
            }
            if !self.program(self.end, header.content, header.length)? {
                return Ok(false);
            }
            self.end += self.geometry.span(header.length);
        }
        Ok(true)
    }
}

/// Where an address leads once the frames of block `from` are in block `to`.
fn moved(address: u32, from: usize, to: usize, pages: u32) -> u32 {
    let page = address % pages;
    if page != 0 && address / pages == from as u32 { to as u32 * pages + page } else { address }
}
