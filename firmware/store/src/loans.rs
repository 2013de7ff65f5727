//! Blocks that the caller writes itself, before the transaction that makes them part of the store.

use core::ops::Range;

use crate::error::{Error, Result, sound};
use crate::key::Key;
use crate::piece::{Location, Piece, Value};
use crate::{Address, Intent, Medium, Placement, Store, Stretch};

/// Free blocks that nobody else is given. It must be [ended](Store::end_loan).
#[derive(Debug)]
pub struct Loan(u64);

#[doc(hidden)]
impl<M: Medium + ?Sized> Store<'_, M> {
    /// Sets `count` blocks aside for the records from `at` on. Gives nothing if too many runs of
    /// blocks would then be on loan.
    pub fn lend(&mut self, at: Address, count: u64, placement: Placement) -> Result<Option<Loan>> {
        if !self.in_transaction() {
            let bytes = self.tree.space.geometry().offset(count);
            self.tree.space.floor = self.prepare(Intent::Store(bytes))?;
        }
        let (stream, floor) = (self.stream(&Key::from(at), placement, 0)?, self.tree.space.floor);
        let loan = self.unjournalled(|store| {
            store.tree.space.floor = floor;
            store.tree.space.lend(stream, count)
        });
        Ok(loan?.map(Loan))
    }

    /// Where on the medium the bytes of a loan go, in order.
    pub fn lent(&self, loan: &Loan) -> impl Iterator<Item = Range<u64>> {
        let geometry = self.tree.space.geometry();
        let runs = self.tree.space.loan_runs(loan.0);
        runs.map(|run| geometry.offset(run.start)..geometry.offset(run.end))
    }

    /// Gives back the blocks that no committed transaction has taken. Nothing may still be writing
    /// to them.
    pub fn end_loan(&mut self, loan: Loan) {
        self.tree.space.end_loan(loan.0);
    }

    /// Takes the next blocks of a loan, to which those of `stretch` were copied, in place of these.
    /// A stretch that has changed since it was found stays as it is, and so does one whose copy is
    /// not in one run. Its old blocks must have been [pinned](Self::pin) all the while.
    pub fn move_stretch(&mut self, stretch: &Stretch, loan: &Loan) -> Result<()> {
        self.begin()?;
        let size = self.block_size();
        let old = stretch.blocks.start / size as u64..stretch.blocks.end / size as u64;
        let entry = self.tree.before(&stretch.key.successor())?;
        let mut count = old.end - old.start;
        let fits =
            self.tree.space.loan_runs(loan.0).next().is_some_and(|it| it.end - it.start >= count);
        if let Location::Blocks { lead, .. } = entry.piece.location
            && (entry.key, entry.piece.blocks(size), true) == (stretch.key, old, fits)
        {
            let mut checksums = Value::new();
            sound(checksums.extend_from_slice(self.tree.body(&entry)?).is_ok())?;
            let location = Location::Blocks { block: self.draw(loan, count)?.start, lead };
            return self.write_piece(&entry.key, &Piece { location, ..entry.piece }, &checksums);
        }
        while count > 0 {
            let passed = self.tree.space.draw(loan.0, count, false)?;
            count = count.checked_sub(passed.end - passed.start).ok_or(Error::OutOfRange)?;
        }
        Ok(())
    }

    /// Puts at most `limit` blocks of a loan to use.
    pub(crate) fn draw(&mut self, loan: &Loan, limit: u64) -> Result<Range<u64>> {
        let blocks = self.tree.space.draw(loan.0, limit, true)?;
        self.unsealed_blocks += blocks.end - blocks.start;
        self.tree.pages().written += self.tree.space.geometry().offset(blocks.end - blocks.start);
        Ok(blocks)
    }
}
