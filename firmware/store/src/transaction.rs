//! Beginning, committing and undoing a transaction.

use crate::change::Change;
use crate::error::{Error, Need, Result};
use crate::geometry::{MIN_MEDIUM, MIN_MEMORY};
use crate::space::Saved;
use crate::tree::Roots;
use crate::views::View;
use crate::{Intent, Medium, Region, Store};

/// On a log, the bytes of pages that a replay may have to change. They fit the smallest cache, so
/// that a chip which has stopped taking writes can still be mounted.
pub const MAX_REPLAYED_PAGES: usize = MIN_MEMORY * 2 / 3;

/// What an undo returns to.
#[derive(Clone, Copy)]
pub struct Savepoint {
    pub view: View,
    space: Saved,
}

#[doc(hidden)]
impl<M: Medium + ?Sized> Store<'_, M> {
    /// Makes the next transaction freeze the tree before it begins. That costs a copy of each node
    /// that it changes, and in return lets it change any number, with readers looking on.
    ///
    /// One that stops with [`Need::Undo`] even so can be repeated right after a checkpoint.
    pub fn expect_large(&mut self) {
        self.large = true;
    }

    /// Whether there are changes that are neither committed nor aborted.
    #[inline]
    pub fn in_transaction(&self) -> bool {
        self.savepoint.is_some()
    }

    /// Opens a transaction, unless one is open.
    #[inline]
    pub fn begin(&mut self) -> Result<()> {
        self.require_writer()?;
        if !self.in_transaction() {
            let floor = self.prepare(self.intent)?;
            self.save(self.large);
            self.tree.space.floor = floor;
        }
        Ok(())
    }

    /// Ends the transaction, if one is open, by writing it to the medium. On failure it is aborted.
    /// After [`Need::Checkpoint`] it is still open, for a checkpoint to commit.
    #[inline]
    pub fn commit(&mut self) -> Result<()> {
        if self.sight.is_some() {
            return Ok(());
        }
        (self.intent, self.large) = (Intent::Store(0), false);
        if self.in_transaction() { self.write_entry() } else { Ok(()) }
    }

    /// Undoes the transaction, if one is open. That reads nothing.
    pub fn abort(&mut self) {
        if self.sight.is_some() {
            return;
        }
        (self.intent, self.large) = (Intent::Store(0), false);
        if self.in_transaction() {
            self.journal.abandon();
            self.undo();
        }
    }

    /// Sets bits for good, as part of the transaction. They lie in the superblock, so that they
    /// can say what is not in the tree even where the tree is damaged.
    pub fn mark(&mut self, bits: u32) -> Result<()> {
        if self.marks() & bits != bits {
            self.begin()?;
            self.journal.bypass();
            self.marks |= bits;
        }
        Ok(())
    }

    /// Erases `region`, and limits the capacity to `capacity` bytes if given.
    pub fn wipe(&mut self, region: Region, capacity: Option<u64>) -> Result<()> {
        let geometry = *self.tree.space.geometry();
        let bytes = capacity.unwrap_or(geometry.size);
        if !(MIN_MEDIUM..=geometry.size).contains(&bytes) {
            return Err(Error::OutOfRange);
        }
        self.intend(Intent::Remove);
        self.begin()?;
        // The capacity lies in the superblock, which only a checkpoint writes.
        self.journal.bypass();
        self.erase(region)?;
        self.capacity = geometry.blocks_for(bytes).min(geometry.data_blocks - geometry.reserve());
        Ok(())
    }

    pub(crate) fn change(&mut self, change: Change<'_>) -> Result<()> {
        self.begin()?;
        self.tree.apply(change)?;
        self.journal.push(&mut self.tree.pages().medium, &change)
    }

    /// Does `work` whole or not at all, as part of the open transaction if there is one. It must
    /// change only what a crash may lose: reservations, loans and garbage.
    pub(crate) fn unjournalled<T>(
        &mut self,
        mut work: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.require_writer()?;
        if self.in_transaction() {
            return work(self);
        }
        loop {
            self.restore()?;
            self.save(false);
            match work(self) {
                Ok(done) => {
                    self.keep();
                    return Ok(done);
                }
                Err(error) => {
                    self.undo();
                    if error != Need::Undo.into() {
                        return Err(error);
                    }
                }
            }
            self.require_checkpoint()?;
        }
    }

    /// Ends the open transaction, which the medium has.
    pub(crate) fn committed(&mut self) {
        self.keep();
        self.holds.age();
        self.commits += 1;
    }

    /// Repairs the space map, if an error has left it without its loans.
    #[inline]
    pub(crate) fn restore(&mut self) -> Result<()> {
        if self.torn {
            self.tree.space.reset(self.superblock.map);
            self.patiently(|store| store.tree.space.hold_again())?;
            self.torn = false;
        }
        Ok(())
    }

    pub(crate) fn return_to_checkpoint(&mut self) {
        let saved = &self.superblock;
        self.tree.space.reset(saved.map);
        self.tree.reset(Roots {
            root: saved.root,
            level: saved.root_level,
            garbage: saved.garbage,
            garbage_bytes: saved.garbage_bytes.get(),
        });
        (self.capacity, self.marks) = (saved.capacity.get(), saved.marks.get());
    }

    fn write_entry(&mut self) -> Result<()> {
        let pages = self.tree.pages();
        if pages.medium.is_log() && pages.births * pages.geometry.block_size > MAX_REPLAYED_PAGES {
            self.journal.bypass();
        }
        let written = match self.journal.commit(&mut self.tree.pages().medium) {
            Ok(true) => {
                self.unsealed = true;
                self.committed();
                return Ok(());
            }
            Ok(false) => self.require_checkpoint(),
            Err(error) => Err(error),
        };
        if written.is_err_and(|error| error != Need::Checkpoint.into()) {
            self.abort();
        }
        written
    }

    #[inline]
    fn save(&mut self, large: bool) {
        debug_assert!(!self.torn);
        self.savepoint = Some(Savepoint { view: self.present(), space: self.tree.space.save() });
        let journal_is_empty = self.journal.end().offset == 0;
        self.tree.pages().start_notes(large, journal_is_empty);
    }

    #[inline]
    fn keep(&mut self) {
        self.savepoint = None;
        self.tree.space.commit();
    }

    fn undo(&mut self) {
        let Some(Savepoint { view, space }) = self.savepoint.take() else { return };
        if self.tree.space.undo(space) {
            self.tree.reset(view.roots);
            (self.capacity, self.marks) = (view.capacity, view.marks);
            return;
        }
        self.return_to_checkpoint();
        self.torn = true;
        if self.tree.roots != view.roots {
            // Garbage that was freed since the checkpoint is back, and a check may be walking it.
            self.holds.age();
            self.holds.revoke_views();
        }
    }
}
