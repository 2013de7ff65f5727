//! Writing the tree back, and switching to it.

use crate::error::Result;
use crate::geometry::JOURNAL_START;
use crate::{Medium, Store};

impl<M: Medium> Store<'_, M> {
    /// Makes the state in memory the one that recovery starts from, and empties the journal.
    pub(crate) fn checkpoint(&mut self, journal_open: bool) -> Result<()> {
        self.restore()?;
        self.check_writable()?;
        // A cut up to the end of this flush leaves the last checkpoint and its journal whole.
        self.tree.pages().write_dirty(self.journal.scratch())?;
        if !self.skips_barrier() {
            self.flush_medium()?;
        }

        let (mut next, roots) = (self.superblock, self.tree.roots);
        next.epoch.set(self.tree.pages().epoch);
        next.capacity.set(self.capacity);
        next.marks.set(self.marks);
        next.garbage_bytes.set(roots.garbage_bytes);
        (next.root, next.root_level, next.garbage) = (roots.root, roots.level, roots.garbage);
        (next.map, next.journal_open) = (self.tree.space.map.root, journal_open.into());
        // From here a cut leaves either checkpoint. So does an error, and then we cannot tell
        // which blocks are safe to overwrite.
        for copy in [self.spare_copy, 1 - self.spare_copy] {
            let medium = &mut self.tree.pages().medium;
            match next.write(medium, copy) {
                // Nothing will be overwritten any more, and one copy makes the checkpoint stand.
                Err(_) if medium.is_read_only() && copy != self.spare_copy => {}
                Err(error) if medium.is_read_only() => return Err(error.into()),
                written => written.inspect_err(|_| self.flush_failed = true)?,
            }
        }
        if self.tree.pages().medium.is_log() {
            // Whatever is missed here costs only the medium's effort of keeping it.
            self.discard_unused().ok();
        }
        (self.superblock, self.unflushed) = (next, false);
        self.journal.enter(next.salt.get(), next.epoch.get() + 1, journal_open);
        // The checkpoint stands even if the reservations cannot be carried over.
        self.torn = self.tree.space.next_epoch().is_err();
        self.restore()
    }

    /// Tells the medium what a checkpoint has just made needless.
    fn discard_unused(&mut self) -> Result<()> {
        let journal = JOURNAL_START..JOURNAL_START + self.tree.space.geometry().journal_size;
        self.tree.pages().medium.discard(journal)?;
        self.tree.space.map.discard_unused()
    }

    fn skips_barrier(&self) -> bool {
        #[cfg(feature = "sabotage")]
        return self.tree.space.bug == Some(crate::Bug::SuperblockBeforeFlush);
        #[cfg(not(feature = "sabotage"))]
        false
    }
}
