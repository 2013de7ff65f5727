//! The calls of the store that move no data.

use osd_store::{
    Address, Audit, Cursor, Error, Finding, ForkId, Intent, Need, Preallocation, Region, Run,
    Statistics, Stretch, Usage,
};

use super::{HALTED, Halt, Pace, Records, Result};

impl Records<'_, '_> {
    pub fn statistics(&mut self) -> Statistics {
        self.access.store().statistics()
    }

    #[inline]
    pub fn stored_bytes(&mut self) -> u64 {
        self.access.store().stored_bytes()
    }

    #[inline]
    pub fn marks(&mut self) -> u32 {
        self.access.store().marks()
    }

    /// The bytes of the medium that the last halt for a fetch was for.
    pub fn wanted(&mut self) -> core::ops::Range<u64> {
        self.access.store().wanted()
    }

    pub fn set_preallocation(&mut self, preallocation: Preallocation) {
        self.access.store().preallocation = preallocation;
    }

    #[inline]
    pub fn first_run(&mut self, region: Region) -> Result<Option<Run>> {
        self.call(|store| store.first_run(region))
    }

    /// Lengthens `run` as far as its records go on, but not past the record `limit`.
    #[inline]
    pub fn extend_run(&mut self, run: &mut Run, limit: u64) -> Result<()> {
        while run.last < limit
            && let Some(next) = self.first_run(Region::records(run.fork, run.last + 1, limit))?
            && (next.first, next.length, next.version) == (run.last + 1, run.length, run.version)
        {
            run.last = next.last;
        }
        Ok(())
    }

    pub fn last_record(&mut self, region: Region) -> Result<Option<Address>> {
        self.call(|store| store.last_record(region))
    }

    pub fn usage(&mut self, region: Region) -> Result<Usage> {
        self.call(|store| store.usage(region))
    }

    /// Reads one of the device's own records into the start of `out`, and returns its length.
    #[inline]
    pub fn read_record(&mut self, at: Address, out: &mut [u8]) -> Result<Option<usize>> {
        self.call(|store| Ok(store.read_record(at, out)?.map(<[u8]>::len)))
    }

    pub fn next_stretch(&mut self, cursor: &mut Cursor) -> Result<Option<Stretch>> {
        self.call(|store| store.next_stretch(cursor))
    }

    pub fn next_sound_stretch(&mut self, cursor: &mut Cursor) -> Result<Option<Stretch>> {
        self.call(|store| store.next_sound_stretch(cursor))
    }

    /// Checks the space map as it changes, and then the tree as of the moment when that was done.
    pub fn check_structure(&mut self, report: &mut dyn FnMut(Finding)) -> Result<()> {
        self.call(|store| store.start_check(report))?;
        let mut audit: Audit = loop {
            if let Some(audit) = self.call(|store| store.check_space())? {
                break audit;
            }
        };
        self.hold_view();
        while self.call(|store| store.check_tree(&mut audit, report))? {}
        Ok(())
    }

    /// Room for bytes that are staged has been made already.
    #[inline]
    pub fn intend(&mut self, mut intent: Intent) {
        if let Intent::Store(bytes) = &mut intent {
            *bytes = bytes.saturating_sub(self.bulk.staged_bytes());
        }
        self.access.store().intend(intent);
    }

    /// Makes the next transaction one that others can read beside, and that needs little to undo.
    pub fn expect_large(&mut self) {
        if !self.is_excluded() {
            self.access.store().expect_large();
        }
    }

    pub fn erase(&mut self, region: Region) -> Result<()> {
        if self.pace == Pace::Long {
            // Only for the nodes that it fetches.
            self.last_record(region).ok();
        }
        self.change(|store| store.erase(region))
    }

    pub fn open_gap(&mut self, at: Address, count: u64) -> Result<()> {
        self.change(|store| store.open_gap(at, count))
    }

    pub fn close_gap(&mut self, at: Address, count: u64) -> Result<()> {
        self.change(|store| store.close_gap(at, count))
    }

    pub fn release_reservation(&mut self, fork: ForkId) -> Result<()> {
        self.change(|store| store.release_reservation(fork))
    }

    pub fn mark(&mut self, bits: u32) -> Result<()> {
        self.change(|store| store.mark(bits))
    }

    pub fn wipe(&mut self, region: Region, capacity: Option<u64>) -> Result<()> {
        self.change(|store| store.wipe(region, capacity))
    }

    /// Whether this command has changes that are neither committed nor aborted.
    #[inline]
    pub fn in_transaction(&mut self) -> bool {
        !self.is_excluded() && self.access.store().in_transaction()
    }

    #[inline]
    pub fn commit(&mut self) -> Result<()> {
        if self.rehearsal {
            self.halt(Halt::Rehearsed);
        }
        if self.halt.is_some() {
            return Err(HALTED);
        }
        let store = self.access.store();
        match store.commit() {
            Err(Error::Stopped(_)) if self.pace == Pace::Long => self.checkpoint(),
            Err(Error::Stopped(_)) => {
                // Unless the journal is just full, the entry can never go there.
                let is_full = store.checkpoint_is_due();
                Err(self.halt(if is_full { Halt::Need(Need::Checkpoint) } else { Halt::Long }))
            }
            result => result,
        }
    }

    #[inline]
    pub fn abort(&mut self) {
        // The store may still be looking at a view that was revoked.
        if !self.is_excluded() {
            self.through(None, |records| records.access.store().abort());
        }
    }
}
