//! Getting from the last checkpoint to the last commit, at mount. Nothing else reads the journal.
//!
//! Recovery changes nothing that the checkpoint or the journal refers to, so it can be cut short
//! and begun again any number of times.

use crate::change::Change;
use crate::error::{Error, Result};
use crate::journal::Mark;
use crate::piece::{Location, Piece};
use crate::read::verify_blocks;
use crate::store::Store;
use crate::superblock::Superblock;
use crate::tree::Tree;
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
        store.erased().write_checkpoint(false)?;
        Ok(store)
    }

    fn open(mut medium: M, memory: &'m mut [u8], salvage: bool) -> Result<Self, MountError> {
        let found = Superblock::find(&mut medium)?;
        // A killed predecessor may have left unflushed what we are about to build on.
        medium.flush()?;
        let mut store = Self::assemble(medium, found.geometry, found.superblock, memory)?;
        store.spare_copy = found.spare_copy;
        store.erased().recover(salvage)?;
        Ok(store)
    }
}

impl<'m, M: Medium + ?Sized> Store<'m, M> {
    fn recover(&mut self, salvage: bool) -> Result<(), MountError> {
        self.return_to_checkpoint();
        if self.superblock.journal_open == 0 {
            return Ok(());
        }

        let survey = self.journal.reader().survey(self.tree.pages())?;
        if survey.damaged && !salvage {
            return Err(MountError::DamagedJournal);
        }
        // An entry can reach the medium before its data. From the first such entry on, all is void.
        let mut end = match self.each_change(survey.sealed, survey.end, verify_data) {
            Ok(()) => survey.end,
            Err(Failure { error: Error::DamagedData, entry }) => entry,
            Err(Failure { error: Error::Medium(error), .. }) => return Err(error.into()),
            Err(Failure { entry, .. }) if salvage => entry,
            Err(_) => return Err(MountError::DamagedJournal),
        };
        while let Err(Failure { error, entry }) = self.replay(end) {
            match error {
                Error::Medium(error) => return Err(error.into()),
                _ if salvage && entry.offset < end.offset => end = entry,
                _ => return Err(MountError::DamagedJournal),
            }
            self.return_to_checkpoint();
        }
        Ok(())
    }

    /// Gets from the state of the checkpoint to `end`.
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

fn verify_data<M: Medium + ?Sized>(
    tree: &mut Tree<'_, M>,
    buffer: &mut [u8],
    change: Change<'_>,
) -> Result<()> {
    let Change::Write(_, value) = change else { return Ok(()) };
    let (piece, body) = Piece::decode(value, tree.block_size())?;
    let Location::Blocks { block, .. } = piece.location else { return Ok(()) };
    verify_blocks(tree.pages(), block, body.as_chunks().0, buffer)
}
