//! Moving a fork's blocks next to each other, a window at a time.
//!
//! Blocks move with their checksums, and nothing else of their pieces changes. So each window is a
//! transaction of its own, and a piece that is overwritten meanwhile just stays where it is.

use alloc::vec::Vec;

use osd_store::{Address, Cursor, Error, ForkId, MediumError, Need, Placement, Region, Stretch};

use crate::records::{Halt, Records, Transfer};

/// The pieces that one window has at most, and those that are looked at for it.
const MAX_MOVED: usize = 256;
const MAX_SEEN: usize = 4096;
/// Runs of this many bytes are read about as fast as one.
const LONG_RUN: usize = 128 << 10;

type Result<T> = core::result::Result<T, Error>;

pub struct Gathering {
    fork: ForkId,
    cursor: Cursor,
    /// At most so many bytes are left, however the fork grows meanwhile.
    remaining: u64,
    /// Windows that lie in long runs stay where they are.
    only_scattered: bool,
}

impl Gathering {
    /// For all of a fork, unless that lies in one run already.
    pub fn whole(records: &mut Records<'_, '_>, fork: ForkId) -> Result<Option<Self>> {
        let gathering = Self::new(records, fork, false)?;
        let (mut cursor, mut end) = (gathering.cursor, None);
        while let Some(stretch) = records.next_stretch(&mut cursor)?
            && stretch.first.fork == fork
        {
            let blocks = stretch.blocks;
            if !blocks.is_empty() && end.replace(blocks.end).is_some_and(|end| end != blocks.start)
            {
                return Ok(Some(gathering));
            }
        }
        Ok(None)
    }

    /// For the parts of a fork that are slow to read.
    pub fn scattered_parts(records: &mut Records<'_, '_>, fork: ForkId) -> Result<Self> {
        Self::new(records, fork, true)
    }

    fn new(records: &mut Records<'_, '_>, fork: ForkId, only_scattered: bool) -> Result<Self> {
        let (cursor, remaining) =
            (Cursor::at(Address { fork, record: 0 }), records.usage(Region::fork(fork))?.bytes);
        Ok(Self { fork, cursor, remaining, only_scattered })
    }

    /// Gathers about `window` bytes, and returns how many it moved. Gives nothing at the end.
    pub fn step(&mut self, records: &mut Records<'_, '_>, window: usize) -> Result<Option<usize>> {
        let mut pieces = MAX_MOVED;
        while self.remaining > 0 {
            let moved = records.pinned(|records| self.move_window(records, window, pieces));
            match records.take_halt() {
                Some(Halt::Need(need)) => {
                    // The window may have changed more nodes than a journal entry may.
                    if need == Need::Checkpoint {
                        pieces = pieces.div_ceil(2);
                    }
                    records.meet(need)?;
                }
                Some(halt) => return Err(records.halt(halt)),
                None => return moved.map(Some),
            }
        }
        records.briefly(|records| records.release_reservation(self.holder().fork))?;
        Ok(None)
    }

    /// Whose reservation the blocks come from. It is not the fork's, which appends may be using.
    fn holder(&self) -> Address {
        Address { fork: ForkId { space: !self.fork.space, ..self.fork }, record: 0 }
    }

    fn move_window(
        &mut self,
        records: &mut Records<'_, '_>,
        window: usize,
        pieces: usize,
    ) -> Result<usize> {
        let (mut cursor, mut reads, mut stretches) = (self.cursor, Transfer::default(), Vec::new());
        let mut is_last = false;
        for _ in 0..MAX_SEEN {
            let next =
                records.plan_stretch(&mut cursor, &mut reads, |it| it.first.fork == self.fork)?;
            is_last = next.is_none();
            stretches.extend(next.filter(|stretch| !stretch.blocks.is_empty()));
            if is_last || reads.extent().1 >= window || stretches.len() == pieces {
                break;
            }
        }
        let (runs, bytes) = reads.extent();
        let is_wanted =
            runs > 0 && !(self.only_scattered && (runs < 3 || bytes / runs >= LONG_RUN));
        let moved = is_wanted && self.relocate(records, reads, &stretches)?;
        self.cursor = cursor;
        self.remaining = if is_last { 0 } else { self.remaining.saturating_sub(bytes as u64) };
        Ok(if moved { bytes } else { 0 })
    }

    /// Returns false if the free space is no less scattered.
    fn relocate(
        &self,
        records: &mut Records<'_, '_>,
        mut reads: Transfer,
        stretches: &[Stretch],
    ) -> Result<bool> {
        let (runs, bytes) = reads.extent();
        let mut buffer = alloc::vec![0; bytes];
        records.read_blocks(&mut reads, &mut buffer)?.map_err(|error| match error {
            MediumError::Damaged => Error::DamagedData,
            other => other.into(),
        })?;
        let placement = Placement::Gathering { remaining: self.remaining };
        let mut staged = records.lend(0..bytes, self.holder(), placement)?;
        let moved = match staged.as_mut().filter(|it| it.transfer.extent().0 <= runs) {
            Some(staged) => records.write_blocks(staged, &buffer).and_then(|()| {
                records.briefly(|records| {
                    records.intend(osd_store::Intent::Store(0));
                    stretches.iter().try_for_each(|it| records.move_stretch(it, staged))
                })?;
                Ok(true)
            }),
            None => Ok(false),
        };
        records.end_loan(staged);
        moved
    }
}
