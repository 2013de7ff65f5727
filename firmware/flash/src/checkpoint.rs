//! Checkpoints: the tables as frames in the log, so that a mount need not replay what came before.
//!
//! Each frame states a part of the tables as it is at that place in the log. So replay treats them
//! like any other, and a checkpoint that a cut interrupts is carried on afterwards.

use crate::Chip;
use crate::frame::{Content, HEADER};
use crate::log::{BAD_FLAG, Flash, NOWHERE, Result};

/// A checkpoint that has begun.
#[derive(Clone, Copy)]
pub struct Progress {
    /// The sequence number of the block with its first frame.
    pub base: u32,
    /// Its latest frame.
    pub last: Content,
}

impl<C: Chip> Flash<'_, C> {
    /// The frames of a checkpoint. Parts of the map that hold nothing are left out.
    fn parts_after(&self, last: Option<Content>) -> impl Iterator<Item = Content> {
        let each = self.geometry.sector_size() / 4;
        let (first_block, first_sector) = match last {
            Some(Content::Blocks { first }) => (first as usize + each, 0),
            Some(Content::Map { first }) => (usize::MAX, first as usize + each),
            _ => (0, 0),
        };
        let is_mapped =
            move |first: &usize| self.map[*first..].iter().take(each).any(|at| *at != NOWHERE);
        let blocks = (first_block..self.blocks.len()).step_by(each);
        let sectors = (first_sector..self.map.len()).step_by(each).filter(is_mapped);
        let blocks = blocks.map(|first| Content::Blocks { first: first as u32 });
        blocks.chain(sectors.map(|first| Content::Map { first: first as u32 }))
    }

    pub(crate) fn frames_for_checkpoint(&self) -> u32 {
        self.parts_after(None).count() as u32
    }

    /// Logs the tables. Mounts start there once a later block has named it as its base.
    pub(crate) fn checkpoint(&mut self) -> Result<()> {
        self.progress = None;
        self.finish_checkpoint()
    }

    pub(crate) fn finish_checkpoint(&mut self) -> Result<()> {
        loop {
            let next = self.parts_after(self.progress.map(|progress| progress.last)).next();
            let Some(part) = next else { break };
            self.append(|flash| Ok((part, flash.encode_part(part))))?;
        }
        self.base = self.progress.take().map_or(self.base, |progress| progress.base);
        self.checkpoint_frames = self.frames_for_checkpoint();
        Ok(())
    }

    /// Fills the payload, and returns its length.
    fn encode_part(&mut self, part: Content) -> usize {
        let words = self.frame[HEADER..][..self.geometry.sector_size()].as_chunks_mut().0;
        let mut length = 0;
        match part {
            Content::Blocks { first } => {
                for (word, block) in words.iter_mut().zip(&self.blocks[first as usize..]) {
                    let flag = if block.bad != 0 { BAD_FLAG } else { 0 };
                    (*word, length) = ((block.erases.get() | flag).to_le_bytes(), length + 4);
                }
            }
            Content::Map { first } => {
                for (word, address) in words.iter_mut().zip(&self.map[first as usize..]) {
                    (*word, length) = (address.to_bytes(), length + 4);
                }
            }
            _ => {}
        }
        length
    }

    /// Follows a checkpoint as its frames are applied.
    pub(crate) fn note_progress(&mut self, address: u32, last: Content) {
        let base = match last {
            Content::Blocks { first: 0 } => {
                Some(self.blocks[self.block_of(address)].sequence.get())
            }
            _ => self.progress.map(|progress| progress.base),
        };
        self.progress = base.map(|base| Progress { base, last });
    }
}
