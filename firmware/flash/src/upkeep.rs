//! What is done before a write: checkpoints, garbage collection, wear levelling and retiring.
//!
//! None of it changes what a sector holds, so a power cut may stop it anywhere.

use osd_store::MediumError;

use crate::log::{Block, Flash, Purpose, Result};
use crate::{Chip, Kind};

/// The log grows to this many times a checkpoint's size before the next one.
const CHECKPOINT_SPACING: u32 = 16;
/// Up to this many of the spare blocks are kept free, for failures that come in a row.
const READY_SPARES: u32 = 4;
/// Data moves when its block is this many erases, plus a sixteenth, behind a free one.
const WEAR_GAP: u32 = 6;

impl<C: Chip> Flash<'_, C> {
    /// Sums up the blocks, after one was erased or has failed.
    pub(crate) fn count_wear(&mut self) {
        let good = self.blocks.iter().filter(|block| block.bad == 0);
        let erases = good.map(|block| block.erases.get());
        let bad_blocks = self.geometry.blocks - erases.clone().count() as u32;
        let wear = &mut self.wear;
        wear.nand = self.geometry.kind == Kind::Nand;
        wear.block_size = self.geometry.block_size;
        wear.blocks = self.geometry.blocks;
        wear.bad_blocks = bad_blocks;
        wear.spare_blocks = self.geometry.spare_blocks().saturating_sub(bad_blocks);
        wear.least_erases = erases.clone().min().unwrap_or(0);
        wear.most_erases = erases.clone().max().unwrap_or(0);
        wear.total_erases = erases.map(u64::from).sum();
    }

    /// `None` once the chip is worn out.
    pub(crate) fn spares_left(&self) -> Option<u32> {
        self.geometry.spare_blocks().checked_sub(self.wear.bad_blocks)
    }

    pub(crate) fn wanted_free(&self) -> u32 {
        self.geometry.reserve() + self.spares_left().unwrap_or(0).min(READY_SPARES)
    }

    /// Gets ready for one more frame.
    pub(crate) fn upkeep(&mut self) -> Result<()> {
        if self.read_only {
            return Err(MediumError::ReadOnly);
        }
        self.log_discards()?;
        if self.needs_upkeep {
            self.make_room(0)?;
            self.rescue()?;
        }
        // At the end of a block, the data that moves gets the next one to itself.
        if !self.has_room(self.geometry.sector_size()) && self.level_wear()? {
            self.make_room(0)?;
        }
        Ok(())
    }

    /// Keeps the log short and enough blocks free, each give or take `slack` blocks.
    pub(crate) fn make_room(&mut self, slack: u32) -> Result<()> {
        let per_block = self.geometry.sectors_per_block();
        // The budget of blocks lets this end far sooner, unless the tables came from a bad log.
        for _ in 0..4 * self.geometry.blocks {
            self.needs_upkeep = false;
            self.count_wear();
            if self.progress.is_some() {
                self.finish_checkpoint()?;
            }
            if core::mem::take(&mut self.newly_bad) {
                self.checkpoint().inspect_err(|_| self.newly_bad = true)?;
                continue;
            }
            if self.spares_left().is_none() {
                self.read_only = true;
                self.stop()?;
                break;
            }
            let behind = self.sequence - self.base;
            if behind >= 2 + slack + self.checkpoint_frames * CHECKPOINT_SPACING / per_block {
                self.checkpoint()?;
            }
            if self.free_blocks().count() as u32 + slack >= self.wanted_free() {
                return Ok(());
            }
            // The log's own blocks can be collected only once a checkpoint lies behind them.
            let gain = |block: &Block| per_block.saturating_sub(block.live.get());
            let victim = self.occupied().max_by_key(|(_, block)| gain(block));
            let victim = victim.map(|(index, block)| (index, gain(block)));
            let old = |block: &&Block| (self.base..self.sequence).contains(&block.sequence.get());
            let locked: u32 = self.blocks.iter().filter(old).map(gain).sum();
            let poor = victim.is_none_or(|(_, gain)| gain <= per_block / 16);
            match victim {
                _ if poor && self.kept == self.base && locked > 2 * self.checkpoint_frames => {
                    self.checkpoint()?;
                }
                Some((index, 1..)) => self.evacuate(index)?,
                // All garbage lies in the log, and comes free as that goes on.
                _ => return Ok(()),
            }
        }
        self.read_only = true;
        Err(MediumError::ReadOnly)
    }

    /// The good blocks that would be free without their sectors.
    fn occupied(&self) -> impl Iterator<Item = (usize, &Block)> {
        let blocks = self.blocks.iter().enumerate();
        blocks.filter(|(_, block)| block.live != 0 && block.bad == 0 && !self.is_pinned(block))
    }

    fn evacuate(&mut self, block: usize) -> Result<()> {
        let first = block as u32 * self.geometry.pages();
        let addresses = first + 1..first + self.geometry.pages();
        for sector in 0..self.map.len() {
            let address = self.map[sector].get();
            if addresses.contains(&address) {
                self.relocate(sector as u32, address)?;
                // Once empty, the block may be filled again at any moment.
                if self.blocks[block].live == 0 {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Moves the sectors out of one block that has failed or has needed repair.
    fn rescue(&mut self) -> Result<()> {
        let at_risk = |block: &Block| block.live != 0 && block.bad | block.suspect != 0;
        let Some(block) = self.blocks.iter().position(at_risk) else { return Ok(()) };
        self.open &= block != self.head();
        self.evacuate(block)?;
        self.make_room(0)?;
        self.needs_upkeep = true;
        Ok(())
    }

    /// Moves the data that has spared its block the longest into the most worn free block.
    fn level_wear(&mut self) -> Result<bool> {
        let most = self.free_blocks().map(|(_, block)| block.erases.get()).max().unwrap_or(0);
        // Data is cold once the log has gone a whole chip's length without replacing it.
        let cold_until = self.sequence.saturating_sub(self.geometry.blocks);
        let cold = self.occupied().filter(|(_, block)| block.sequence.get() <= cold_until);
        match cold.min_by_key(|(_, block)| block.erases.get()) {
            Some((index, block)) if block.erases.get() + WEAR_GAP + most / 16 < most => {
                self.open_block(Purpose::ColdData)?;
                self.evacuate(index).map(|()| true)
            }
            _ => Ok(false),
        }
    }
}
