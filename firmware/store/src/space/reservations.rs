//! The table of reservations and loans, whose changes can be undone.

use core::ops::{Deref, Range};

use zerocopy::native_endian::U64;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::pages::carve;

const MAX_RESERVATIONS: usize = 1024;
const MAX_LOANS: usize = 512;

/// Block numbers in here count from the start of the data area.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Reservation {
    pub owner: U64,
    pub next: U64,
    pub end: U64,
    pub last_use: U64,
}

impl Reservation {
    pub fn blocks(&self) -> Range<u64> {
        self.next.get()..self.end.get()
    }

    pub fn length(&self) -> u64 {
        self.end.get() - self.next.get()
    }
}

pub struct Table<'m> {
    slots: &'m mut [Reservation],
    /// The slots as of the last commit.
    committed: &'m mut [Reservation],
    /// A bit for each slot that may differ from that.
    changed: [u64; (MAX_RESERVATIONS + MAX_LOANS) / 64],
    has_changes: bool,
    first_loan: usize,
}

impl Deref for Table<'_> {
    type Target = [Reservation];

    fn deref(&self) -> &[Reservation] {
        self.slots
    }
}

impl<'m> Table<'m> {
    /// Takes its slots off the end of `memory`.
    pub fn new(memory: &'m mut [u8]) -> (Self, &'m mut [u8]) {
        let first_loan = (memory.len() >> 13).clamp(16, MAX_RESERVATIONS);
        let count = first_loan + (memory.len() >> 16).clamp(8, MAX_LOANS);
        let (rest, own) = memory.split_at_mut(memory.len() - 2 * count * size_of::<Reservation>());
        own.fill(0);
        let (slots, own) = carve(own, count);
        let (committed, changed) = (carve(own, count).0, Default::default());
        (Self { slots, committed, changed, has_changes: false, first_loan }, rest)
    }

    pub fn reservations(&self) -> Range<usize> {
        0..self.first_loan
    }

    pub fn loans(&self) -> Range<usize> {
        self.first_loan..self.slots.len()
    }

    pub fn edit(&mut self, slot: usize) -> &mut Reservation {
        self.changed[slot / 64] |= 1 << (slot % 64);
        self.has_changes = true;
        &mut self.slots[slot]
    }

    /// Empties those of `slots` that are `doomed`, in a way that no undo takes back.
    pub fn clear(&mut self, slots: Range<usize>, doomed: impl Fn(&Reservation) -> bool) {
        let both = self.slots[slots.clone()].iter_mut().chain(&mut self.committed[slots]);
        both.filter(|slot| doomed(slot)).for_each(FromZeros::zero);
    }

    #[inline]
    pub fn commit(&mut self) {
        self.settle(|now, then| *then = *now);
    }

    pub fn undo(&mut self) {
        self.settle(|now, then| *now = *then);
    }

    #[inline]
    fn settle(&mut self, copy: impl Fn(&mut Reservation, &mut Reservation)) {
        if !core::mem::take(&mut self.has_changes) {
            return;
        }
        for (index, word) in self.changed.iter_mut().enumerate() {
            while *word != 0 {
                let slot = 64 * index + word.trailing_zeros() as usize;
                copy(&mut self.slots[slot], &mut self.committed[slot]);
                *word &= *word - 1;
            }
        }
    }
}
