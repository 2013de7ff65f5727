//! Flushes, checkpoints and making room, in steps between which others go on.

use osd_store::{Error, MediumError, Need};

use super::{Errand, Halt, Pace, Records, Result};
use crate::shared::Writer;

/// So few bytes are flushed quickly enough for writers to wait.
const QUICK: u64 = 1 << 20;
/// How often the disk is given time to catch up before writers have to wait for it.
const CATCH_UP_ROUNDS: usize = 6;
/// More than this many would only chase what other writers release meanwhile.
const CHECKPOINTS_FOR_ROOM: usize = 3;

impl Records<'_, '_> {
    pub fn commits(&mut self) -> u64 {
        self.access.store().commits()
    }

    pub fn is_durable(&mut self, commits: u64) -> bool {
        self.access.store().is_durable(commits)
    }

    pub fn can_flush_quickly(&mut self) -> bool {
        self.backlog(false) <= QUICK && self.shared().writer != Some(Writer::Long)
    }

    /// Makes all transactions so far durable.
    ///
    /// The journal can be sealed only if nothing is appended during the flush, so writers wait for
    /// it once little is left to flush. Unless it `must_seal`, it does not slow them down to get
    /// there. Beside a long change there is no seal.
    pub fn flush(&mut self, must_seal: bool) -> Result<()> {
        match self.pace {
            Pace::Alone => return self.call(|store| store.flush()),
            Pace::Turn => return Err(self.halt(Halt::Need(Need::Flush))),
            Pace::Long => {}
        }
        let commits = self.commits();
        if self.access.store().is_sealed() {
            return Ok(());
        }
        if self.is_writer {
            return self.flush_once();
        }
        if must_seal {
            self.catch_up(false)?;
        } else if self.backlog(false) > QUICK {
            self.flush_once()?;
            if self.backlog(false) > QUICK {
                return Ok(());
            }
        }
        // Those who wait here together share the next flush.
        let seals = self.access.store().seals();
        let is_done = |records: &mut Self| {
            let store = records.access.store();
            store.is_sealed() || store.seals() != seals && store.is_durable(commits)
        };
        let is_writer = self.exclude_writers(is_done);
        let flushed = if is_done(self) || !is_writer && self.is_durable(commits) {
            Ok(())
        } else {
            self.flush_once()
        };
        self.release_writer();
        flushed
    }

    /// Empties the journal, and commits the transaction if one is open. Beside another's long
    /// change it does nothing.
    pub fn checkpoint(&mut self) -> Result<()> {
        if self.pace != Pace::Long {
            return self.call(|store| store.checkpoint());
        }
        if self.is_writer {
            return self.switch();
        }
        let before = self.shared().checkpoints;
        let is_done = |records: &mut Self| records.shared().checkpoints != before;
        self.catch_up(true)?;
        let switched =
            if self.exclude_writers(is_done) && !is_done(self) { self.switch() } else { Ok(()) };
        self.release_writer();
        switched
    }

    /// Checkpoints if the journal is nearly full, or if that frees much for little.
    pub fn checkpoint_if_wise(&mut self) -> Result<()> {
        let is_alone = self.pace == Pace::Alone;
        let store = self.access.store();
        let is_wise = store.checkpoint_pays() || !is_alone && store.checkpoint_is_due();
        if is_wise && self.shared().writer != Some(Writer::Long) {
            self.checkpoint()
        } else {
            Ok(())
        }
    }

    /// Whether a transaction will soon have to wait for a seal.
    pub fn seal_is_due(&mut self) -> bool {
        self.access.store().seal_is_due()
    }

    /// Frees removed data for at most `steps` nodes, and returns whether more is waiting.
    pub fn reclaim(&mut self, steps: usize) -> Result<bool> {
        for _ in 0..steps {
            if !self.call(|store| store.reclaim(1))? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Makes all space that was given up available, and returns whether there was any.
    pub fn free_all(&mut self) -> Result<bool> {
        let (before, mut checkpoints) = (self.access.store().available(), 0);
        self.call(|store| match store.free_all() {
            Err(Error::Stopped(Need::Checkpoint)) => {
                checkpoints += 1;
                if checkpoints > CHECKPOINTS_FOR_ROOM {
                    Ok(())
                } else {
                    Err(Need::Checkpoint.into())
                }
            }
            result => result,
        })?;
        Ok(checkpoints > 0 || self.access.store().available() > before)
    }

    pub fn shut_down(&mut self) -> Result<()> {
        self.call(|store| store.shut_down())
    }

    /// Writes ahead until little is left, while writers go on more slowly.
    fn catch_up(&mut self, with_pages: bool) -> Result<()> {
        self.shared().hurry += 1;
        let caught_up = (0..CATCH_UP_ROUNDS).try_for_each(|_| {
            if self.backlog(with_pages) <= QUICK || self.shared().writer == Some(Writer::Long) {
                return Ok(());
            }
            if with_pages {
                self.write_dirty()?;
            }
            self.flush_once()
        });
        self.shared().hurry -= 1;
        caught_up
    }

    fn backlog(&mut self, with_pages: bool) -> u64 {
        let store = self.access.store();
        store.unflushed_bytes() + if with_pages { store.dirty_bytes() } else { 0 }
    }

    /// One pass over the cache. It ends early if somebody else becomes the writer.
    fn write_dirty(&mut self) -> Result<()> {
        let mut next = Some(0);
        while let Some(from) = next {
            if self.access.store().effort() >= self.deadline {
                self.run(Errand::Pause).ok();
            }
            next = match self.access.store().write_dirty(from) {
                Err(Error::Stopped(_)) => None,
                next => next?,
            };
        }
        Ok(())
    }

    /// Becomes the writer for a moment, unless a long change is on or the work `is_done` by others.
    fn exclude_writers(&mut self, is_done: impl Fn(&mut Self) -> bool) -> bool {
        while !self.try_writer(Writer::Brief) {
            if self.shared().writer == Some(Writer::Long) {
                return false;
            }
            self.run(Errand::AwaitWriter).ok();
            if is_done(self) {
                return false;
            }
        }
        true
    }

    /// Once begun it goes on to the end, even if the command is aborted.
    fn switch(&mut self) -> Result<()> {
        self.write_dirty()?;
        let mut switch = self.access.store().start_switch();
        loop {
            let flushed = self.flush_medium();
            if !self.access.store().switch(&mut switch, flushed)? {
                self.shared().checkpoints += 1;
                return Ok(());
            }
        }
    }

    fn flush_once(&mut self) -> Result<()> {
        let flush = self.access.store().start_flush()?;
        let flushed = self.flush_medium();
        self.access.store().end_flush(flush, flushed)
    }

    fn flush_medium(&mut self) -> core::result::Result<(), MediumError> {
        match self.shared().turns.host_moves {
            true => self.run(Errand::Flush),
            false => self.access.store().medium().flush(),
        }
    }
}
