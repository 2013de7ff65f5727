//! Making committed transactions durable.

use crate::error::{Error, Need, Result};
use crate::{Medium, MediumError, Store};

/// A flush is forced after this many data blocks, which bounds what recovery has to verify.
const MAX_UNSEALED_BLOCKS: u64 = 1 << 17;

/// What a flush of the medium that begins now will cover.
#[derive(Clone, Copy, Debug)]
pub struct Flush {
    commits: u64,
    bytes: u64,
}

#[doc(hidden)]
impl<M: Medium + ?Sized> Store<'_, M> {
    /// Makes all committed transactions durable.
    pub fn flush(&mut self) -> Result<()> {
        if self.unsealed {
            let (flush, result) = (self.start_flush()?, self.medium().flush());
            self.end_flush(flush, result)?;
        }
        Ok(())
    }

    /// To be called before the caller flushes the medium itself. Others may use the store meanwhile.
    pub fn start_flush(&mut self) -> Result<Flush> {
        if self.flush_failed {
            return Err(Error::NeedsRemount);
        }
        Ok(Flush { commits: self.commits, bytes: self.tree.pages().written })
    }

    /// Takes the result of that flush. It seals the journal if nothing was appended meanwhile.
    pub fn end_flush(&mut self, flush: Flush, result: Result<(), MediumError>) -> Result<()> {
        result.inspect_err(|_| self.flush_failed = true)?;
        // Of two flushes at once, a medium may tell only one that it has failed.
        self.start_flush()?;
        self.durable = self.durable.max(flush.commits);
        self.flushed_bytes = self.flushed_bytes.max(flush.bytes);
        if self.unsealed && flush.commits == self.commits && !self.in_transaction() {
            self.mark_sealed();
            self.journal.seal(&mut self.tree.pages().medium);
        }
        Ok(())
    }

    /// The number of transactions since mounting.
    pub fn commits(&self) -> u64 {
        self.commits
    }

    /// Whether the first `commits` of them are durable.
    pub fn is_durable(&self, commits: u64) -> bool {
        self.durable >= commits
    }

    /// Whether no entry of the journal lies behind its last seal.
    pub fn is_sealed(&self) -> bool {
        !self.unsealed
    }

    /// How often that has come about.
    pub fn seals(&self) -> u64 {
        self.seals
    }

    /// Whether a transaction will soon have to wait for a seal.
    pub fn seal_is_due(&self) -> bool {
        self.unsealed_blocks >= MAX_UNSEALED_BLOCKS / 8 * 7
    }

    /// The bytes of pages and data that a flush would have to wait for.
    pub fn unflushed_bytes(&self) -> u64 {
        self.tree.space.map.pages.written - self.flushed_bytes
    }

    pub(crate) fn mark_sealed(&mut self) {
        (self.unsealed, self.unsealed_blocks, self.seals) = (false, 0, self.seals + 1);
    }

    pub(crate) fn bound_recovery(&mut self) -> Result<()> {
        match self.unsealed && self.unsealed_blocks >= MAX_UNSEALED_BLOCKS {
            true if self.shared => Err(Need::Flush.into()),
            true => self.flush(),
            false => Ok(()),
        }
    }
}
