//! Reading and writing data. Whole blocks move outside the lock, unless they are few.

use alloc::vec;
use core::ops::Range;

use osd_protocol::Writer;
use osd_store::{
    Address, Checksum, Cursor, Error, ForkId, Loan, MediumError, Pin, Placement, Run, Stretch,
};

use super::{Errand, Halt, Pace, Records, Result, Transfer};

/// The short segments that one call of the store takes, and their bytes.
const SEGMENTS_AT_ONCE: usize = 1024;
const BYTES_AT_ONCE: usize = 64 << 10;

/// Data that is being written to a loan, ahead of its transaction.
pub struct Staged {
    /// Where it lies in its buffer.
    bytes: Range<usize>,
    loan: Loan,
    pub transfer: Transfer,
}

/// What the host moves for a command that has one turn.
#[derive(Default)]
pub struct Bulk {
    /// Takes the blocks of the reply, to be read after the turn. Only for a command that changes
    /// nothing, because the read may yet fail.
    pub reads: Option<Transfer>,
    /// The addresses in memory of what the command was sent, if part of that may be staged.
    pub sent: Range<usize>,
    pub staged: Option<Staged>,
}

impl Bulk {
    pub(super) fn staged_bytes(&self) -> u64 {
        self.staged.as_ref().map_or(0, |staged| staged.bytes.len() as u64)
    }

    /// Where in `sent` the bytes lie, if they are part of it.
    fn place(&self, bytes: &[u8]) -> Option<Range<usize>> {
        let start = bytes.as_ptr().addr().checked_sub(self.sent.start)?;
        Some(start..start + bytes.len()).filter(|place| place.end <= self.sent.len())
    }
}

impl<'m> Records<'_, 'm> {
    /// Fills `out` with the bytes of the records from `first` on, which are `length` bytes long.
    pub fn read(&mut self, first: Address, length: u32, out: &mut [u8]) -> Result<()> {
        if self.pace == Pace::Long && out.len() >= self.shared().turns.bulk {
            let mut transfer = Transfer::default();
            self.plan(first, length, out, 0, &mut transfer)?;
            // After a failure, reading in line tells exactly what is wrong.
            if self.read_blocks(&mut transfer, out)?.is_ok() {
                return Ok(());
            }
        }
        self.require_time_for(out.len())?;
        let mut filled = 0;
        while filled < out.len() {
            filled = self.call(|store| store.read_some(first, length, out, filled, None))?;
        }
        Ok(())
    }

    /// As [`Self::read`], for the next `count` bytes of the reply. They may be filled only after
    /// the command has run.
    #[inline]
    pub fn read_reply(
        &mut self,
        first: Address,
        length: u32,
        reply: &mut Writer<'_>,
        count: usize,
    ) -> Result<()> {
        let (place, out) = (reply.filled(), reply.advance(count));
        let Some(mut transfer) = self.bulk.reads.take() else {
            return self.read(first, length, out);
        };
        let planned = self.plan(first, length, out, place, &mut transfer);
        self.bulk.reads = Some(transfer);
        planned
    }

    /// How many separate runs of the medium the reply is to be read from, and how many bytes.
    pub fn planned_reads(&self) -> (usize, usize) {
        self.bulk.reads.as_ref().map_or((0, 0), Transfer::extent)
    }

    /// Whether the blocks of a stretch are intact.
    pub fn verify(&mut self, stretch: &Stretch, scratch: &mut [u8]) -> Result<bool> {
        let size = (stretch.blocks.end - stretch.blocks.start) as usize;
        if size == 0 {
            return Ok(true);
        }
        if self.pace != Pace::Long {
            let verified = self.call(|store| store.verify(stretch, scratch));
            return self.end_turn_if_over().map(|()| verified.is_ok());
        }
        let (mut transfer, mut larger) = (Transfer::default(), vec![]);
        self.call(|store| {
            let (offset, block_size) = (stretch.blocks.start, store.block_size());
            store.checksums(stretch, |sums| transfer.push(0, offset, sums, block_size))
        })?;
        if scratch.len() < size {
            larger.resize(size, 0);
        }
        let buffer = if larger.is_empty() { scratch } else { &mut larger };
        Ok(self.read_blocks(&mut transfer, buffer)?.is_ok())
    }

    /// The next stretch of a walk. If it is `wanted`, its blocks are added to `transfer`.
    pub fn plan_stretch(
        &mut self,
        cursor: &mut Cursor,
        transfer: &mut Transfer,
        wanted: impl Fn(&Stretch) -> bool,
    ) -> Result<Option<Stretch>> {
        self.call(|store| {
            let (mut next, size) = (*cursor, store.block_size());
            let stretch = store.next_stretch(&mut next)?.filter(&wanted);
            if let Some(stretch) = stretch.as_ref().filter(|it| !it.blocks.is_empty()) {
                let (at, offset) = (transfer.extent().1, stretch.blocks.start);
                store.checksums(stretch, |sums| transfer.push(at, offset, sums, size))?;
            }
            *cursor = next;
            Ok(stretch)
        })
    }

    /// Reads and verifies blocks that can be seen, or that are pinned.
    pub fn read_blocks(
        &mut self,
        transfer: &mut Transfer,
        out: &mut [u8],
    ) -> Result<core::result::Result<(), MediumError>> {
        self.end_turn_if_over()?;
        let pin = self.access.store().pin();
        let read = match self.shared().turns.host_moves && self.pace == Pace::Long {
            true => self.run(Errand::Read(transfer, out)),
            false => transfer.chunks(BYTES_AT_ONCE).try_for_each(|chunk| {
                let bytes = &mut out[chunk.bytes.clone()];
                self.in_line(|store| store.medium().read(chunk.offset, bytes))?;
                if chunk.verify(bytes) { Ok(()) } else { Err(MediumError::Damaged) }
            }),
        };
        self.access.store().unpin(pin);
        self.check_abort().map(|()| read)
    }

    /// Keeps the blocks that can be seen now, for a read after the command's turn.
    #[inline]
    pub fn pin(&mut self) -> Pin {
        self.access.store().pin()
    }

    #[inline]
    pub fn unpin(&mut self, pin: Option<Pin>) {
        pin.into_iter().for_each(|pin| self.access.store().unpin(pin));
    }

    /// Runs `work`, during which no block that a long command sees is given to anyone else.
    pub fn pinned<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        self.pin = (self.pace == Pace::Long).then(|| self.pin());
        let result = work(self);
        let pin = self.pin.take();
        self.unpin(pin);
        result
    }

    /// Gives the records of `run` its version and the bytes `data`.
    #[inline]
    pub fn write(&mut self, run: Run, data: &[u8], placement: Placement) -> Result<()> {
        if self.pace != Pace::Alone && data.len() >= self.shared().turns.bulk {
            return self.write_bulk(run, data, placement);
        }
        if self.pace == Pace::Long {
            // Only for the nodes that it fetches.
            self.last_record(osd_store::Region::records(run.fork, run.first, run.last)).ok();
        }
        self.change(|store| store.write(run, data, placement))
    }

    /// Writes one-byte records: each segment's bytes from its offset on, in this order.
    pub fn write_segments<'d>(
        &mut self,
        fork: ForkId,
        version: u64,
        segments: impl Iterator<Item = (u64, &'d [u8])>,
        placement: Placement,
    ) -> Result<()> {
        let mut segments = segments.filter(|(_, data)| !data.is_empty()).peekable();
        let bulk = self.shared().turns.bulk;
        while let Some(&(first, data)) = segments.peek() {
            if data.len() >= bulk {
                let last = first.checked_add(data.len() as u64 - 1).ok_or(Error::OutOfRange)?;
                self.write(Run { fork, first, last, length: 1, version }, data, placement)?;
                segments.next();
                continue;
            }
            // Once the transaction is open, a call that stops is not tried again.
            self.change(|store| store.begin())?;
            let mut bytes = 0;
            self.change(|store| {
                let short = core::iter::from_fn(|| {
                    let next = segments.next_if(|it| it.1.len() < bulk && bytes < BYTES_AT_ONCE);
                    next.inspect(|(_, data)| bytes += data.len())
                });
                store.write_segments(fork, version, short.take(SEGMENTS_AT_ONCE), placement)
            })?;
        }
        Ok(())
    }

    /// Takes a loan for the whole blocks in `bytes` of some buffer, unless too much is on loan.
    pub fn lend(
        &mut self,
        bytes: Range<usize>,
        at: Address,
        placement: Placement,
    ) -> Result<Option<Staged>> {
        self.change(|store| {
            let size = store.block_size();
            let loan = store.lend(at, (bytes.len() / size) as u64, placement)?;
            Ok(loan.map(|loan| {
                let transfer = Transfer::writing(bytes.start, store.lent(&loan), size);
                Staged { bytes: bytes.clone(), loan, transfer }
            }))
        })
    }

    /// Writes the blocks of a loan from its buffer.
    pub fn write_blocks(&mut self, staged: &mut Staged, buffer: &[u8]) -> Result<()> {
        let written = match self.shared().turns.host_moves && self.pace == Pace::Long {
            true => self.run(Errand::Write(&mut staged.transfer, buffer)),
            false => staged.transfer.chunks(BYTES_AT_ONCE).try_for_each(|mut chunk| {
                let bytes = &buffer[chunk.bytes.clone()];
                chunk.sum_up(bytes);
                self.in_line(|store| store.medium().write(chunk.offset, bytes))
            }),
        };
        self.check_abort()?;
        Ok(written?)
    }

    /// As [`Self::write`], where the whole blocks of `data` have been written already.
    pub fn write_staged(
        &mut self,
        run: Run,
        data: &[u8],
        placement: Placement,
        staged: Option<&Staged>,
    ) -> Result<()> {
        let written: Option<(_, &[Checksum])> =
            staged.map(|it| (&it.loan, it.transfer.checksums()));
        self.change(|store| store.write_rest(run, data, placement, written))
    }

    /// Gives a stretch the next blocks of a loan, which hold a copy of its own.
    pub fn move_stretch(&mut self, stretch: &Stretch, staged: &Staged) -> Result<()> {
        self.change(|store| store.move_stretch(stretch, &staged.loan))
    }

    pub fn end_loan(&mut self, staged: Option<Staged>) {
        staged.into_iter().for_each(|staged| self.access.store().end_loan(staged.loan));
    }

    fn write_bulk(&mut self, run: Run, data: &[u8], placement: Placement) -> Result<()> {
        let at = Address { fork: run.fork, record: run.first };
        if self.pace == Pace::Long {
            self.change(|store| store.begin())?;
            let mut staged = self.lend(0..data.len(), at, placement)?;
            let written = staged.as_mut().map_or(Ok(()), |it| self.write_blocks(it, data));
            let written =
                written.and_then(|()| self.write_staged(run, data, placement, staged.as_ref()));
            self.end_loan(staged);
            return written;
        }
        let staged = self.bulk.staged.take();
        // The same bytes may be stored many times, as a value for all members of a collection is.
        let store = self.access.store();
        let is_unused = staged.as_ref().is_some_and(|it| store.lent(&it.loan).next().is_some());
        let written = match (self.bulk.place(data), &staged) {
            (Some(place), None) => Err(self.halt(Halt::Stage(place, at, placement))),
            (Some(place), Some(staged)) if is_unused && place == staged.bytes => {
                self.write_staged(run, data, placement, Some(staged))
            }
            _ => (self.require_time_for(data.len()))
                .and_then(|()| self.write_staged(run, data, placement, None)),
        };
        self.bulk.staged = staged;
        written
    }

    /// Reads all but whole blocks, and adds those to `transfer`. `out` lies at `place` in its buffer.
    #[inline]
    fn plan(
        &mut self,
        first: Address,
        length: u32,
        out: &mut [u8],
        place: usize,
        transfer: &mut Transfer,
    ) -> Result<()> {
        let mut filled = 0;
        while filled < out.len() {
            filled = self.call(|store| {
                transfer.truncate(place + filled);
                let size = store.block_size();
                let mut defer =
                    |at, offset, sums: &[Checksum]| transfer.push(place + at, offset, sums, size);
                store.read_some(first, length, out, filled, Some(&mut defer))
            })?;
        }
        Ok(())
    }

    /// Halts a command whose one turn is too short for moving so many bytes in line.
    #[inline]
    fn require_time_for(&mut self, bytes: usize) -> Result<()> {
        if self.pace != Pace::Turn {
            return Ok(());
        }
        let store = self.access.store();
        let fits = store.effort() + store.effort_of(bytes) < self.deadline;
        if fits { Ok(()) } else { self.require_long() }
    }

    /// One turn of a transfer on a medium that only the device can reach.
    fn in_line<T>(&mut self, work: impl FnOnce(&mut super::AnyStore<'_, 'm>) -> T) -> T {
        let result = work(self.access.store());
        if self.pace == Pace::Long {
            self.run(Errand::Pause).ok();
        }
        result
    }
}
