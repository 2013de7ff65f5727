//! The allocator. Every block is handed out from a reservation: a run of free blocks that is kept
//! for one stream of writes, so that concurrent streams do not interleave.
//!
//! Reservations are soft. They live in memory only, count as free space, and are taken back when
//! nothing else is left. A *loan* is a run that was cut from one so that data can be written to it
//! ahead of its transaction. Until then it is only held, so a crash leaves nothing to free.

mod bitmap;
mod census;
mod map;
mod reservations;
mod tally;

use core::ops::Range;

use zerocopy::FromZeros;

use self::bitmap::Mark;
use self::census::Census;
use self::map::Map;
pub use self::map::{Summary, map_shape};
use self::reservations::{Reservation, Table};
pub use self::tally::Tally;
use crate::Medium;
use crate::error::{Error, Result};
use crate::geometry::Geometry;
use crate::pages::Pages;

/// Nodes and shared data fill the lowest holes, taking up to this many blocks of one at a time.
const HOLE_FILL: u64 = 256;
/// Shared data passes over shorter holes while there are others, so that a disk gets it in order.
const SHARED_RUN: u64 = 64;
const NODES: usize = 0;
const SHARED: usize = 1;
const FIRST_OBJECT: usize = 2;

/// Who asks for blocks.
#[derive(Clone, Copy, Debug)]
pub enum Stream {
    Nodes,
    /// Data that is not part of an object's growth.
    Shared,
    /// A growing object. Owners that collide only share a reservation.
    Object {
        owner: u64,
        /// The blocks to reserve when the reservation is used up.
        granule: u64,
        /// The block that would continue the object's last extent.
        goal: Option<u64>,
    },
}

/// What an undo returns to, beside the pages and the table.
#[derive(Clone, Copy, Default)]
pub struct Saved {
    root: Summary,
    census: Census,
    reserved: u64,
    births: usize,
}

pub struct Space<'m, M: ?Sized> {
    /// Allocation fails rather than leave fewer blocks available than this.
    pub floor: u64,
    reservations: Table<'m>,
    reserved: u64,
    clock: u64,
    #[cfg(feature = "sabotage")]
    pub bug: Option<crate::Bug>,
    pub map: Map<'m, M>,
}

impl<'m, M: Medium> Space<'m, M> {
    pub fn new(medium: M, geometry: Geometry, salt: u64, memory: &'m mut [u8]) -> Self {
        let (reservations, memory) = Table::new(memory);
        Self {
            map: Map::new(Pages::new(medium, geometry, salt, memory)),
            floor: 0,
            reservations,
            reserved: 0,
            clock: 0,
            #[cfg(feature = "sabotage")]
            bug: None,
        }
    }
}

impl<M: Medium + ?Sized> Space<'_, M> {
    /// Returns to the map of the last checkpoint, without reservations. Loans are then due to be
    /// [held again](Self::hold_again).
    pub fn reset(&mut self, root: Summary) {
        let pages = &mut self.map.pages;
        pages.forget_since(pages.epoch);
        pages.births = 0;
        self.reservations.undo();
        self.reservations.clear(self.reservations.reservations(), |_| true);
        (self.map.root, self.map.census) = (root, Census::default());
        (self.reserved, self.floor) = (0, 0);
    }

    #[inline]
    pub fn save(&mut self) -> Saved {
        self.reservations.commit();
        let Map { root, census, ref pages, .. } = self.map;
        Saved { root, census, reserved: self.reserved, births: pages.births }
    }

    #[inline]
    pub fn commit(&mut self) {
        self.map.pages.drop_notes();
        self.reservations.commit();
    }

    /// Returns false if only the last checkpoint can be returned to.
    #[must_use]
    pub fn undo(&mut self, saved: Saved) -> bool {
        self.reservations.undo();
        (self.map.root, self.map.census) = (saved.root, saved.census);
        (self.reserved, self.map.pages.births) = (saved.reserved, saved.births);
        self.map.pages.undo()
    }

    pub fn geometry(&self) -> &Geometry {
        &self.map.pages.geometry
    }

    /// The blocks that can be handed out now.
    pub fn available(&self) -> u64 {
        let unreserved = self.map.held().saturating_sub(self.reserved);
        self.geometry().data_blocks - self.map.used() - unreserved
    }

    /// The blocks that a checkpoint makes available.
    pub fn released(&self) -> u64 {
        self.map.held().saturating_sub(self.reserved + self.lent())
    }

    pub fn lent(&self) -> u64 {
        self.reservations[self.reservations.loans()].iter().map(Reservation::length).sum()
    }

    /// Takes at least one and at most `limit` blocks, for a write that needs `needed` in all.
    pub fn allocate(&mut self, stream: Stream, needed: u64, limit: u64) -> Result<Range<u64>> {
        let blocks = self.cut(stream, needed, limit)?;
        self.put_to_use(blocks)
    }

    /// Sets `count` blocks aside, and returns the number of that loan. Gives nothing if the table
    /// has no room for their runs.
    pub fn lend(&mut self, mut stream: Stream, mut count: u64) -> Result<Option<u64>> {
        self.clock += 1;
        let (loan, mut slots) = (self.clock, self.reservations.loans());
        while count > 0 {
            let Some(slot) = slots.find(|slot| self.reservations[*slot].owner == 0) else {
                self.end_loan(loan);
                return Ok(None);
            };
            // The object's last blocks may be on loan too, and so not in the tree.
            if let Stream::Object { owner, goal, .. } = &mut stream
                && let Some(own) = self.slot_of(*owner)
            {
                *goal = Some(self.reservations[own].end.get() + self.geometry().data_start);
            }
            let Range { start, end } = self.cut(stream, count, count)?;
            let run = self.reservations.edit(slot);
            (run.owner, run.next, run.end) = (loan.into(), start.into(), end.into());
            count -= end - start;
        }
        Ok(Some(loan))
    }

    /// What is left of a loan, in order.
    pub fn loan_runs(&self, loan: u64) -> impl Iterator<Item = Range<u64>> {
        let start = self.geometry().data_start;
        let runs = self.reservations[self.reservations.loans()].iter();
        runs.filter(move |run| run.owner == loan && run.length() > 0)
            .map(move |run| start + run.next.get()..start + run.end.get())
    }

    /// Takes at least one and at most `limit` blocks off the front of a loan. Unless they are to be
    /// `used`, they count as released.
    pub fn draw(&mut self, loan: u64, limit: u64, used: bool) -> Result<Range<u64>> {
        let has_blocks = |run: &Reservation| run.owner == loan && run.length() > 0;
        let slot = self.reservations.loans().find(|slot| has_blocks(&self.reservations[*slot]));
        let run = self.reservations.edit(slot.ok_or(Error::OutOfRange)?);
        let blocks = run.next.get()..run.next.get() + run.length().min(limit);
        run.next.set(blocks.end);
        if used { self.put_to_use(blocks) } else { Ok(blocks) }
    }

    /// What is left of the loan counts as released.
    pub fn end_loan(&mut self, loan: u64) {
        self.reservations.clear(self.reservations.loans(), |run| run.owner == loan);
    }

    /// Takes blocks out of a stream's reservation. They are still held.
    fn cut(&mut self, stream: Stream, needed: u64, limit: u64) -> Result<Range<u64>> {
        if self.available() < self.floor + needed {
            return Err(Error::Full);
        }
        let slot = self.slot_for(stream)?;
        if self.reservations[slot].length() == 0 {
            self.refill(slot, stream, needed)?;
        }
        let reservation = self.reservations.edit(slot);
        let (first, count) = (reservation.next.get(), reservation.length().min(needed).min(limit));
        self.clock += 1;
        (reservation.next, reservation.last_use) = ((first + count).into(), self.clock.into());
        self.reserved -= count;
        Ok(first..first + count)
    }

    fn put_to_use(&mut self, blocks: Range<u64>) -> Result<Range<u64>> {
        self.map.mark(blocks.clone(), Mark::Use)?;
        let start = self.geometry().data_start;
        Ok(start + blocks.start..start + blocks.end)
    }

    /// Takes the very blocks that a journal entry names.
    pub fn claim(&mut self, blocks: Range<u64>) -> Result<()> {
        self.mark(blocks, Mark::Use)
    }

    /// Gives blocks up. They become available with a later checkpoint.
    pub fn release(&mut self, blocks: Range<u64>) -> Result<()> {
        self.mark(blocks.clone(), Mark::Release)?;
        #[cfg(feature = "sabotage")]
        // Nodes go singly. An undo needs those, so that would show without a power cut.
        if self.bug == Some(crate::Bug::ReuseBeforeCheckpoint) && blocks.end - blocks.start > 1 {
            self.mark(blocks, Mark::Unreserve)?;
        }
        Ok(())
    }

    pub fn has_reservation(&self, owner: u64) -> bool {
        self.slot_of(owner).is_some()
    }

    /// Frees what is left of an object's reservation.
    pub fn close(&mut self, owner: u64) -> Result<()> {
        self.slot_of(owner).map_or(Ok(()), |slot| self.unreserve(slot))
    }

    /// Makes the released blocks available, once a checkpoint is durable and its epoch entered.
    pub fn free_released(&mut self) -> Result<()> {
        self.map.held_since = self.map.pages.epoch;
        // Lower holes have opened, so those who fill holes start afresh.
        self.reservations.clear(0..FIRST_OBJECT, |_| true);
        let reservations = &self.reservations[self.reservations.reservations()];
        self.reserved = reservations.iter().map(Reservation::length).sum();
        self.hold_again()
    }

    /// Tells the medium of the blocks that are neither used nor on loan.
    pub fn discard_unused(&mut self) -> Result<()> {
        let loans = &self.reservations[self.reservations.loans()];
        let first_lent = |blocks: &Range<u64>| {
            let lent = loans.iter().map(Reservation::blocks);
            lent.filter(|it| it.start.max(blocks.start) < it.end.min(blocks.end))
                .min_by_key(|it| it.start)
        };
        self.map.discard_unused(&first_lent)
    }

    /// Marks all reservations and loans in the map.
    pub fn hold_again(&mut self) -> Result<()> {
        let open = self.reservations.iter().filter(|reservation| reservation.length() > 0);
        open.map(Reservation::blocks).try_for_each(|blocks| self.map.mark(blocks, Mark::Reserve))
    }

    fn mark(&mut self, blocks: Range<u64>, mark: Mark) -> Result<()> {
        if blocks.is_empty() {
            return Ok(());
        }
        self.geometry().check_blocks(blocks.start, blocks.end - blocks.start)?;
        let start = self.geometry().data_start;
        self.map.mark(blocks.start - start..blocks.end - start, mark)
    }

    fn slot_of(&self, owner: u64) -> Option<usize> {
        let objects = &self.reservations[FIRST_OBJECT..self.reservations.reservations().end];
        objects.iter().position(|slot| slot.owner == owner).map(|index| FIRST_OBJECT + index)
    }

    fn slot_for(&mut self, stream: Stream) -> Result<usize> {
        let owner = match stream {
            Stream::Nodes => return Ok(NODES),
            Stream::Shared => return Ok(SHARED),
            Stream::Object { owner, .. } => owner,
        };
        if let Some(slot) = self.slot_of(owner) {
            return Ok(slot);
        }
        let slots = FIRST_OBJECT..self.reservations.reservations().end;
        let spent = slots.clone().find(|slot| self.reservations[*slot].length() == 0);
        let stalest = || slots.min_by_key(|slot| self.reservations[*slot].last_use.get());
        let slot = spent.or_else(stalest).unwrap_or(FIRST_OBJECT);
        self.unreserve(slot)?;
        self.reservations.edit(slot).owner.set(owner);
        Ok(slot)
    }

    fn unreserve(&mut self, slot: usize) -> Result<()> {
        let reservation =
            core::mem::replace(self.reservations.edit(slot), Reservation::new_zeroed());
        self.reserved -= reservation.length();
        if reservation.length() == 0 {
            return Ok(());
        }
        self.map.mark(reservation.blocks(), Mark::Unreserve)
    }

    fn refill(&mut self, slot: usize, stream: Stream, needed: u64) -> Result<()> {
        let (sought, most, goal) = match stream {
            Stream::Nodes => (needed, needed.max(HOLE_FILL), None),
            Stream::Shared => (needed.max(SHARED_RUN), needed.max(HOLE_FILL), None),
            Stream::Object { granule, goal, .. } => {
                (granule.max(needed), granule.max(needed), goal)
            }
        };
        let mut first = goal.map_or(0, |goal| goal.saturating_sub(self.geometry().data_start));
        let mut length =
            if goal.is_some() { self.map.free_length(first..first + most)? } else { 0 };
        if length == 0 {
            first = self.find_start(sought)?;
            length = self.map.free_length(first..first + most)?;
        }
        crate::error::sound(length > 0)?;
        self.map.mark(first..first + length, Mark::Reserve)?;
        self.reserved += length;
        let reservation = self.reservations.edit(slot);
        (reservation.next, reservation.end) = (first.into(), (first + length).into());
        Ok(())
    }

    /// The lowest run of `sought` free blocks, or failing that about the longest there is.
    fn find_start(&mut self, sought: u64) -> Result<u64> {
        loop {
            let mut length = sought.min(self.map.longest_search());
            while length > 0 {
                if let Some(first) = self.map.find(length)? {
                    return Ok(first);
                }
                length = length * 3 / 4;
            }
            let slots = self
                .reservations
                .reservations()
                .map(|slot| (self.reservations[slot].length(), slot));
            let (_, largest) = slots.max().filter(|(length, _)| *length > 0).ok_or(Error::Full)?;
            self.unreserve(largest)?;
        }
    }
}
