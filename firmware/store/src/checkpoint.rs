//! Writing the tree back, and switching to it.
//!
//! Dirty pages can be written at any time, so most are written ahead while others go on. For the
//! switch itself nothing may change: the rest is written, and then each copy of the superblock,
//! with a flush before and after.

use crate::error::{Need, Result};
use crate::geometry::JOURNAL_START;
use crate::superblock::Superblock;
use crate::transaction::MAX_REPLAYED_PAGES;
use crate::{Medium, MediumError, Store};

/// How far the switch to a checkpoint has come.
pub struct Switch {
    next: Superblock,
    copies_written: usize,
}

#[doc(hidden)]
impl<M: Medium + ?Sized> Store<'_, M> {
    /// Makes the state in memory the one that recovery starts from, and empties the journal. An
    /// open transaction is committed by that.
    pub fn checkpoint(&mut self) -> Result<()> {
        self.write_checkpoint(true)
    }

    /// Whether the journal will soon be full. A log's is short, and so are its checkpoints.
    pub fn checkpoint_is_due(&mut self) -> bool {
        self.journal.is_nearly_full() && !self.medium().is_log() && self.check_writable().is_ok()
    }

    /// The bytes of the pages that a checkpoint has yet to write.
    pub fn dirty_bytes(&self) -> u64 {
        (self.tree.space.map.pages.dirty * self.block_size()) as u64
    }

    /// Writes a few dirty pages. A pass over all starts `from` 0, and goes on from each result. No
    /// transaction may be open, except one that a checkpoint is to commit.
    pub fn write_dirty(&mut self, from: usize) -> Result<Option<usize>> {
        self.require_writer()?;
        self.check_writable()?;
        self.restore()?;
        self.tree.pages().write_dirty(from, self.journal.scratch())
    }

    /// Begins the switch, once no page is dirty. Until it ends the store must not change.
    pub fn start_switch(&mut self) -> Switch {
        let (mut next, roots) = (self.superblock, self.tree.roots);
        next.epoch.set(self.tree.pages().node_epoch);
        next.capacity.set(self.capacity);
        next.marks.set(self.marks);
        next.garbage_bytes.set(roots.garbage_bytes);
        (next.root, next.root_level, next.garbage) = (roots.root, roots.level, roots.garbage);
        (next.map, next.journal_open) = (self.tree.space.map.root, 1);
        Switch { next, copies_written: 0 }
    }

    /// Goes on after a flush of the medium, and returns whether another one is needed.
    pub fn switch(
        &mut self,
        switch: &mut Switch,
        flushed: Result<(), MediumError>,
    ) -> Result<bool> {
        let copies = switch.copies_written;
        if copies == 0 {
            // A cut up to here leaves the last checkpoint and its journal whole.
            flushed.inspect_err(|_| self.flush_failed = true)?;
            self.start_flush()?;
        }
        // From here a cut leaves either checkpoint. So does an error, and then we cannot tell
        // which blocks are safe to overwrite.
        let (mut result, mut attempted) = (flushed, copies);
        if result.is_ok() && copies < 2 {
            let copy = if copies == 0 { self.spare_copy } else { 1 - self.spare_copy };
            (result, attempted) = (switch.next.write(self.medium(), copy), copies + 1);
            if result.is_ok() {
                switch.copies_written += 1;
                return Ok(true);
            }
        }
        if let Err(error) = result {
            // Nothing will be overwritten any more, and one copy makes the checkpoint stand.
            if !self.medium().is_read_only() {
                (self.flush_failed, self.tree.pages().in_doubt) = (true, true);
                return Err(error.into());
            } else if attempted < 2 {
                return Err(error.into());
            }
        }
        self.enter_checkpoint(switch.next);
        Ok(false)
    }

    /// Checkpoints, unless that would keep others waiting and so is the caller's to do.
    pub(crate) fn require_checkpoint(&mut self) -> Result<()> {
        let is_short =
            self.medium().is_log() && self.dirty_bytes() <= 2 * MAX_REPLAYED_PAGES as u64;
        if self.shared && !is_short { Err(Need::Checkpoint.into()) } else { self.checkpoint() }
    }

    pub(crate) fn write_checkpoint(&mut self, journal_open: bool) -> Result<()> {
        let mut next = Some(0);
        while let Some(from) = next {
            next = self.write_dirty(from)?;
        }
        let mut switch = self.start_switch();
        switch.next.journal_open = journal_open.into();
        loop {
            let skips = switch.copies_written == 0 && self.skips_barrier();
            let flushed = if skips { Ok(()) } else { self.medium().flush() };
            if !self.switch(&mut switch, flushed)? {
                return Ok(());
            }
        }
    }

    fn enter_checkpoint(&mut self, next: Superblock) {
        if self.in_transaction() {
            self.committed();
        }
        (self.superblock, self.durable) = (next, self.commits);
        self.mark_sealed();
        self.flushed_bytes = self.tree.pages().written;
        let epoch = next.epoch.get() + 1;
        self.journal.enter(next.salt.get(), epoch, next.journal_open != 0);

        let (is_log, frees) = (self.medium().is_log(), !self.readers_hold_released());
        self.patiently(|store| {
            if is_log {
                // Whatever is missed here costs only the medium's effort of keeping it.
                store.discard_needless(frees).ok();
            }
            store.tree.pages().enter(epoch);
            // The checkpoint stands even if the reservations cannot be carried over.
            store.torn = frees && store.tree.space.free_released().is_err();
        });
    }

    /// Tells the medium what a checkpoint has just made needless.
    fn discard_needless(&mut self, released_too: bool) -> Result<()> {
        let journal = JOURNAL_START..JOURNAL_START + self.tree.space.geometry().journal_size;
        self.medium().discard(journal)?;
        if released_too { self.tree.space.discard_unused() } else { Ok(()) }
    }

    fn readers_hold_released(&self) -> bool {
        #[cfg(feature = "sabotage")]
        if self.tree.space.bug == Some(crate::Bug::ReuseWhileRead) {
            return self.holds.has_old_views();
        }
        self.holds.has_old_views() || self.holds.has_old_pins()
    }

    fn skips_barrier(&self) -> bool {
        #[cfg(feature = "sabotage")]
        return self.tree.space.bug == Some(crate::Bug::SuperblockBeforeFlush);
        #[cfg(not(feature = "sabotage"))]
        false
    }
}
