//! The allocator. Every block is handed out from a reservation: a run of free blocks that is kept
//! for one stream of writes, so that concurrent streams do not interleave.
//!
//! Reservations are soft. They live in memory only, count as free space, and are taken back when
//! nothing else is left.

mod bitmap;
mod map;

use core::ops::Range;

use zerocopy::native_endian::U64;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use self::bitmap::Mark;
use self::map::Map;
pub use self::map::{Summary, map_shape};
use crate::Medium;
use crate::error::{Error, Result};
use crate::geometry::Geometry;
use crate::pages::{Pages, carve};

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

/// Block numbers in here count from the start of the data area.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Reservation {
    owner: U64,
    next: U64,
    end: U64,
    last_use: U64,
}

impl Reservation {
    fn blocks(&self) -> Range<u64> {
        self.next.get()..self.end.get()
    }

    fn length(&self) -> u64 {
        self.end.get() - self.next.get()
    }
}

pub struct Space<'m, M> {
    pub map: Map<'m, M>,
    /// Allocation fails rather than leave fewer blocks available than this.
    pub floor: u64,
    reservations: &'m mut [Reservation],
    reserved: u64,
    clock: u64,
    #[cfg(feature = "sabotage")]
    pub bug: Option<crate::Bug>,
}

impl<'m, M: Medium> Space<'m, M> {
    pub fn new(medium: M, geometry: Geometry, salt: u64, memory: &'m mut [u8]) -> Self {
        let (reservations, memory) = carve(memory, (memory.len() >> 13).clamp(16, 1024));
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

    /// Returns to the state of a checkpoint.
    pub fn reset(&mut self, root: Summary, epoch: u64) {
        self.map.pages.reset(epoch);
        self.reservations.zero();
        (self.map.root, self.reserved, self.floor) = (root, 0, 0);
    }

    pub fn geometry(&self) -> &Geometry {
        &self.map.pages.geometry
    }

    /// The blocks that can be handed out now.
    pub fn available(&self) -> u64 {
        self.geometry().data_blocks - self.map.used() - self.released()
    }

    /// The blocks that the next checkpoint makes available.
    pub fn released(&self) -> u64 {
        self.map.held().saturating_sub(self.reserved)
    }

    /// Takes at least one and at most `limit` blocks, for a write that needs `needed` in all.
    pub fn allocate(&mut self, stream: Stream, needed: u64, limit: u64) -> Result<Range<u64>> {
        if self.available() < self.floor + needed {
            return Err(Error::Full);
        }
        let slot = self.slot_for(stream)?;
        if self.reservations[slot].length() == 0 {
            self.refill(slot, stream, needed)?;
        }
        let reservation = &mut self.reservations[slot];
        let (first, count) = (reservation.next.get(), reservation.length().min(needed).min(limit));
        self.clock += 1;
        (reservation.next, reservation.last_use) = ((first + count).into(), self.clock.into());
        self.reserved -= count;
        self.map.mark(first..first + count, Mark::Use)?;
        let first = first + self.geometry().data_start;
        Ok(first..first + count)
    }

    /// Takes the very blocks that a journal entry names.
    pub fn claim(&mut self, blocks: Range<u64>) -> Result<()> {
        self.mark(blocks, Mark::Use)
    }

    /// Gives blocks up. They become available with the next checkpoint.
    pub fn release(&mut self, blocks: Range<u64>) -> Result<()> {
        self.mark(blocks.clone(), Mark::Release)?;
        #[cfg(feature = "sabotage")]
        if self.bug == Some(crate::Bug::ReuseBeforeCheckpoint) {
            self.mark(blocks, Mark::Unreserve)?;
        }
        Ok(())
    }

    /// Frees what is left of an object's reservation.
    pub fn close(&mut self, owner: u64) -> Result<()> {
        self.slot_of(owner).map_or(Ok(()), |slot| self.unreserve(slot))
    }

    /// Enters the next epoch, once a checkpoint is durable.
    pub fn next_epoch(&mut self) -> Result<()> {
        self.map.pages.epoch += 1;
        self.map.pages.births = 0;
        // Lower holes have opened, so those who fill holes start afresh.
        self.reservations[..FIRST_OBJECT].zero();
        self.reserved = self.reservations.iter().map(Reservation::length).sum();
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
        (FIRST_OBJECT..self.reservations.len()).find(|slot| self.reservations[*slot].owner == owner)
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
        let slots = FIRST_OBJECT..self.reservations.len();
        let spent = slots.clone().find(|slot| self.reservations[*slot].length() == 0);
        let stalest = || slots.min_by_key(|slot| self.reservations[*slot].last_use.get());
        let slot = spent.or_else(stalest).unwrap_or(FIRST_OBJECT);
        self.unreserve(slot)?;
        self.reservations[slot].owner.set(owner);
        Ok(slot)
    }

    fn unreserve(&mut self, slot: usize) -> Result<()> {
        let reservation =
            core::mem::replace(&mut self.reservations[slot], Reservation::new_zeroed());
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
        let reservation = &mut self.reservations[slot];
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
            let slots =
                (0..self.reservations.len()).map(|slot| (self.reservations[slot].length(), slot));
            let (_, largest) = slots.max().filter(|(length, _)| *length > 0).ok_or(Error::Full)?;
            self.unreserve(largest)?;
        }
    }
}
