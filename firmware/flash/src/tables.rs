//! How frames change the tables in memory, as they are written and as they are replayed.

use osd_store::MediumError;

use crate::Chip;
use crate::frame::{Content, MAX_ERASES};
use crate::log::{BAD_FLAG, Flash, NOWHERE, Result};

impl<C: Chip> Flash<'_, C> {
    /// Points a sector at a frame, or [`NOWHERE`].
    fn place(&mut self, sector: u32, address: u32) {
        let old = core::mem::replace(&mut self.map[sector as usize], address.into()).get();
        if old != NOWHERE {
            self.blocks[self.block_of(old)].live -= 1;
        }
        if address != NOWHERE {
            self.blocks[self.block_of(address)].live += 1;
        }
    }

    /// Takes in what a frame says. One with a list has it in [`Self::payload`].
    pub(crate) fn apply(&mut self, address: u32, content: Content, length: usize) -> Result<()> {
        let (sectors, blocks) = (self.map.len() as u32, self.geometry.blocks);
        let sound = |holds: bool| if holds { Ok(()) } else { Err(MediumError::Damaged) };
        let words = length as u32 / 4;
        match content {
            Content::Data { sector, .. }
            | Content::Sparse { sector, .. }
            | Content::Lost { sector } => {
                sound(sector < sectors)?;
                self.place(sector, address);
            }
            Content::Discard => {
                for pair in 0..words / 2 {
                    let range = self.word(2 * pair)..self.word(2 * pair + 1);
                    sound(range.end <= sectors)?;
                    range.for_each(|sector| self.place(sector, NOWHERE));
                }
            }
            Content::Map { first } => {
                for index in 0..words {
                    let address = self.word(index);
                    sound(first + index < sectors && self.holds_header(address))?;
                    self.place(first + index, address);
                }
                self.note_progress(address, content);
            }
            Content::Blocks { first } => {
                sound(first + words <= blocks)?;
                for index in 0..words {
                    let word = self.word(index);
                    let block = &mut self.blocks[(first + index) as usize];
                    block.erases.set(block.erases.get().max(word & MAX_ERASES));
                    block.bad |= u8::from(word & BAD_FLAG != 0);
                }
                self.note_progress(address, content);
            }
            Content::Stop => {}
            Content::Start { .. } => sound(false)?,
        }
        Ok(())
    }

    /// Whether a header at `address` would lie within a block of the chip.
    pub(crate) fn holds_header(&self, address: u32) -> bool {
        let pages = self.geometry.pages();
        address / pages < self.geometry.blocks && address % pages + self.geometry.span(0) <= pages
    }

    fn word(&mut self, index: u32) -> u32 {
        u32::from_le_bytes(self.payload().as_chunks().0[index as usize])
    }
}
