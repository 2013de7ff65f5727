//! Getting from the last checkpoint to the last commit: at mount, and to undo a failed transaction.
//!
//! Recovery changes nothing that the checkpoint or the journal refers to, so it can be cut short
//! and begun again any number of times.

use crate::change::Change;
use crate::error::{Error, Result};
use crate::journal::Mark;
use crate::piece::Piece;
use crate::read::verify_blocks;
use crate::store::Store;
use crate::superblock::Superblock;
use crate::tree::{Roots, Tree};
use crate::{Medium, MountError};

/// A pass over the journal that failed, and the start of the entry that it failed in.
struct Failure {
    error: Error,
    entry: Mark,
}

impl<'m, M: Medium> Store<'m, M> {
    /// Opens the store on `medium`, working in `memory`. It reads the superblocks, and after an
    /// unclean stop the journal and what that refers to.
    pub fn mount(medium: M, memory: &'m mut [u8]) -> Result<Self, MountError> {
        Self::open(medium, memory, false)
    }

    /// Mounts even if the journal is damaged, giving up the transactions from the damage on.
    pub fn salvage(medium: M, memory: &'m mut [u8]) -> Result<Self, MountError> {
        let mut store = Self::open(medium, memory, true)?;
        store.checkpoint(false)?;
        Ok(store)
    }

    fn open(mut medium: M, memory: &'m mut [u8], salvage: bool) -> Result<Self, MountError> {
        let found = Superblock::find(&mut medium)?;
        // A killed predecessor may have left unflushed what we are about to build on.
        medium.flush()?;
        let mut store = Self::assemble(medium, found.geometry, found.superblock, memory)?;
        store.spare_copy = found.spare_copy;
        store.return_to_checkpoint();
        if store.superblock.journal_open == 0 {
            return Ok(store);
        }

        let survey = store.journal.reader().survey(store.tree.pages())?;
        if survey.damaged && !salvage {
            return Err(MountError::DamagedJournal);
        }
        // An entry can reach the medium before its data. From the first such entry on, all is void.
        let mut end = match store.each_change(survey.sealed, survey.end, verify_data) {
            Ok(()) => survey.end,
            Err(Failure { error: Error::DamagedData, entry }) => entry,
            Err(Failure { error: Error::Medium(error), .. }) => return Err(error.into()),
            Err(Failure { entry, .. }) if salvage => entry,
            Err(_) => return Err(MountError::DamagedJournal),
        };
        while let Err(Failure { error, entry }) = store.replay(end) {
            match error {
                Error::Medium(error) => return Err(error.into()),
                _ if salvage && entry.offset < end.offset => end = entry,
                _ => return Err(MountError::DamagedJournal),
            }
            store.return_to_checkpoint();
        }
        Ok(store)
    }

    /// Rebuilds the state in memory, if a failure has left it half changed.
    #[inline]
    pub(crate) fn restore(&mut self) -> Result<()> {
        if self.torn {
            self.return_to_checkpoint();
            self.replay(self.journal.end()).map_err(|failure| failure.error)?;
            self.torn = false;
        }
        Ok(())
    }

    fn return_to_checkpoint(&mut self) {
        let saved = &self.superblock;
        self.tree.space.reset(saved.map, saved.epoch.get() + 1);
        self.tree.reset(Roots {
            root: saved.root,
            level: saved.root_level,
            garbage: saved.garbage,
            garbage_bytes: saved.garbage_bytes.get(),
        });
        (self.capacity, self.marks) = (saved.capacity.get(), saved.marks.get());
    }

    /// Gets from the state of the checkpoint to `end`.
    #[cold]
    fn replay(&mut self, end: Mark) -> Result<(), Failure> {
        let start = self.journal.reader().position;
        // All data blocks are claimed first, or a node might be put on one of a later entry.
        self.each_change(start, end, |tree, _, change| match change {
            Change::Write(_, value) => {
                let (piece, _) = Piece::decode(value, tree.block_size())?;
                tree.space.claim(piece.blocks(tree.block_size()))
            }
            _ => Ok(()),
        })?;
        self.each_change(start, end, |tree, _, change| tree.apply(change))?;
        self.journal.resume(end);
        Ok(())
    }

    fn each_change(
        &mut self,
        start: Mark,
        end: Mark,
        visit: impl Fn(&mut Tree<'m, M>, &mut [u8], Change<'_>) -> Result<()>,
    ) -> Result<(), Failure> {
        let (tree, block) = (&mut self.tree, self.block.scratch());
        let mut reader = self.journal.reader();
        reader.position = start;
        let mut entry = start;
        let mut pass = || {
            while reader.position.offset < end.offset {
                let fragment = reader.next(tree.pages())?;
                let mut fragment = fragment.ok_or(Error::DamagedMetadata)?;
                while let Some(change) = fragment.next_change()? {
                    visit(tree, block, change)?;
                }
                if fragment.ends_entry() {
                    entry = reader.position;
                }
            }
            Ok(())
        };
        pass().map_err(|error| Failure { error, entry })
    }
}

fn verify_data<M: Medium>(
    tree: &mut Tree<'_, M>,
    buffer: &mut [u8],
    change: Change<'_>,
) -> Result<()> {
    let Change::Write(_, value) = change else { return Ok(()) };
    let (piece, body) = Piece::decode(value, tree.block_size())?;
    verify_blocks(tree.pages(), &piece, body, buffer)
}
