//! The layout of a node.
//!
//! Behind the header lies a *slot* for each entry, with its record and its place. The entries grow
//! down from the end of the page, and all between is zeros. An entry is its name and its byte
//! within the record, each only if the slot says so, and its value: in a branch, a [`Link`].
//!
//! A node's *base* is its first key, which its parent holds as the separator. Entries of the base's
//! fork have no name, and store their record relative to the base. So changing a separator moves
//! all of that fork's entries below it, and a search within a large fork reads only slots.

use core::cmp::Ordering;
use core::ops::Range;

use zerocopy::little_endian::{U16, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::link::{Link, Usage};
use crate::error::{Result, sound};
use crate::key::{Key, MAX_NAME, Name, Position};
use crate::pages::{PAGE_HEADER, Pointer};

const LEVEL_AT: usize = 4;
const COUNT_AT: usize = 6;
/// One more than the index of the last insertion, which tells sequential from random inserts.
const STREAK_AT: usize = PAGE_HEADER;
/// For a node on the garbage stack: the node below it.
const NEXT_AT: usize = STREAK_AT + 2;
const HEADER: usize = NEXT_AT + size_of::<Pointer>();

pub const SLOT: usize = size_of::<Slot>();
const NAMED: u16 = 1 << 15;
const HAS_BYTE: u16 = 1 << 14;
const BYTE: usize = size_of::<u32>();
const MAX_KEY: usize = 1 + MAX_NAME + BYTE;
const LINK: usize = size_of::<Link>();
/// A branch counts each entry as this long, so that any separator can take the place of another.
const BRANCH_ENTRY: usize = SLOT + MAX_KEY + LINK;
/// The slots in a line of the processor's cache.
const STRIDE: usize = 64 / SLOT;

pub const MAX_LEVELS: usize = 16;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Slot {
    record: U64,
    /// Where the entry starts, with [`NAMED`] and [`HAS_BYTE`].
    place: U16,
}

impl Slot {
    #[inline]
    fn start(&self) -> usize {
        (self.place.get() & !(NAMED | HAS_BYTE)).into()
    }

    #[inline]
    fn has(&self, flag: u16) -> bool {
        self.place.get() & flag != 0
    }
}

/// The bytes of a node that entries and their slots can fill.
#[inline]
pub fn capacity(block_size: usize) -> usize {
    block_size - HEADER
}

/// The longest value. With entries of at most a quarter of a node, one split always makes room.
#[inline]
pub fn max_value(block_size: usize) -> usize {
    capacity(block_size) / 4 - SLOT - MAX_KEY
}

/// Whether a page's offsets and lengths are safe to follow.
pub fn is_valid(page: &[u8]) -> bool {
    let node = Node(page);
    let (slots_end, is_leaf) = (HEADER + node.count() * SLOT, node.level() == 0);
    let fits = node.count() * if is_leaf { SLOT } else { BRANCH_ENTRY } <= capacity(page.len());
    let values = if is_leaf { 1..=max_value(page.len()) } else { LINK..=LINK };
    fits && usize::from(node.level()) < MAX_LEVELS
        && node.slots().iter().enumerate().all(|(index, slot)| {
            (slots_end..node.end(index)).contains(&slot.start())
                && (!slot.has(NAMED) || usize::from(page[slot.start()]) <= MAX_NAME)
                && values.contains(&node.value_range(index).len())
        })
}

/// A view of a valid page.
#[derive(Clone, Copy)]
pub struct Node<P>(pub P);

#[inline]
fn field<const N: usize>(bytes: &[u8]) -> [u8; N] {
    let mut field = [0; N];
    field.copy_from_slice(&bytes[..N]);
    field
}

/// The bytes that an entry with this key has before its value.
#[inline]
fn key_size(key: &Key, base: &Key) -> usize {
    let name = if key.name == base.name { 0 } else { 1 + key.name.bytes().len() };
    name + if key.position.byte() == 0 { 0 } else { BYTE }
}

impl<'a> Node<&'a [u8]> {
    #[inline]
    pub fn value(self, index: usize) -> &'a [u8] {
        &self.0[self.value_range(index)]
    }
}

impl<P: AsRef<[u8]>> Node<P> {
    #[inline]
    fn page(&self) -> &[u8] {
        self.0.as_ref()
    }

    #[inline]
    fn word(&self, at: usize) -> usize {
        u16::from_le_bytes(field(&self.page()[at..])).into()
    }

    #[inline]
    fn slots(&self) -> &[Slot] {
        <[Slot]>::ref_from_bytes(&self.page()[HEADER..][..self.count() * SLOT]).unwrap_or_default()
    }

    #[inline]
    fn slot(&self, index: usize) -> Slot {
        zerocopy::transmute!(field::<SLOT>(&self.page()[HEADER + index * SLOT..]))
    }

    /// Where an entry ends, which is where the one before it starts.
    #[inline]
    fn end(&self, index: usize) -> usize {
        index.checked_sub(1).map_or(self.page().len(), |earlier| self.slot(earlier).start())
    }

    /// The name that an entry holds, unless it is the base's.
    #[inline]
    fn name(&self, slot: &Slot) -> Option<&[u8]> {
        slot.has(NAMED).then(|| &self.page()[slot.start() + 1..self.behind_name(slot)])
    }

    #[inline]
    fn behind_name(&self, slot: &Slot) -> usize {
        slot.start() + if slot.has(NAMED) { 1 + usize::from(self.page()[slot.start()]) } else { 0 }
    }

    #[inline]
    fn byte(&self, slot: &Slot) -> u32 {
        match slot.has(HAS_BYTE) {
            true => u32::from_le_bytes(field(&self.page()[self.behind_name(slot)..])),
            false => 0,
        }
    }

    #[inline]
    fn position(&self, slot: &Slot, base: &Key) -> Position {
        let origin = if slot.has(NAMED) { 0 } else { base.position.record() };
        Position::new(slot.record.get().wrapping_add(origin).into(), self.byte(slot))
    }

    /// Where in the page a value lies.
    #[inline]
    pub fn value_range(&self, index: usize) -> Range<usize> {
        let slot = self.slot(index);
        self.behind_name(&slot) + if slot.has(HAS_BYTE) { BYTE } else { 0 }..self.end(index)
    }

    /// Zero for a leaf.
    #[inline]
    pub fn level(&self) -> u8 {
        self.page()[LEVEL_AT]
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.word(COUNT_AT)
    }

    pub fn next_garbage(&self) -> Pointer {
        zerocopy::transmute!(field::<{ size_of::<Pointer>() }>(&self.page()[NEXT_AT..]))
    }

    /// Whether an insertion at `index` would directly follow the last one.
    pub fn continues_streak(&self, index: usize) -> bool {
        self.word(STREAK_AT) == index
    }

    /// How much of the [`capacity`] the entries before `index` fill.
    #[inline]
    pub fn filled_before(&self, index: usize) -> usize {
        match self.level() {
            0 => self.page().len() - self.end(index) + index * SLOT,
            _ => index * BRANCH_ENTRY,
        }
    }

    #[inline]
    pub fn filled(&self) -> usize {
        self.filled_before(self.count())
    }

    #[inline]
    pub fn has_room(&self, base: &Key, key: &Key, value_length: usize) -> bool {
        let in_leaf = SLOT + key_size(key, base) + value_length;
        let needed = if self.level() == 0 { in_leaf } else { BRANCH_ENTRY };
        self.filled() + needed <= capacity(self.page().len())
    }

    /// How much the entries would fill in a node whose base is `other`, which comes before them.
    pub fn filled_under(&self, base: &Key, other: &Key) -> usize {
        let gains_names = self.level() == 0 && base.name != other.name;
        let unnamed = self.slots().iter().filter(|slot| gains_names && !slot.has(NAMED));
        self.filled() + unnamed.count() * (1 + base.name.bytes().len())
    }

    #[inline]
    pub fn key(&self, index: usize, base: &Key) -> Key {
        let slot = self.slot(index);
        let name =
            self.name(&slot).map_or(base.name, |it| Name::from_bytes(it).unwrap_or_default());
        Key { name, position: self.position(&slot, base) }
    }

    #[inline]
    pub fn link(&self, index: usize) -> Link {
        zerocopy::transmute!(field::<LINK>(&self.page()[self.link_at(index)..]))
    }

    /// Where in the page a link lies.
    #[inline]
    pub fn link_at(&self, index: usize) -> usize {
        self.end(index) - LINK
    }

    /// How many keys are less than `key`.
    #[inline]
    pub fn count_before(&self, key: &Key, base: &Key) -> usize {
        let slots = self.slots();
        let record = key.position.wide_record().checked_sub(base.position.wide_record());
        if key.name == base.name
            && slots.last().is_some_and(|last| !last.has(NAMED))
            && let Some(Ok(record)) = record.map(u64::try_from)
        {
            // Unlike those of a binary search, these loads do not wait for each other's memory.
            let is_less = |slot: &Slot| usize::from(slot.record.get() < record);
            let lines = slots.as_chunks::<STRIDE>().0.iter().map(|line| is_less(&line[STRIDE - 1]));
            let mut count = STRIDE * lines.sum::<usize>();
            count += slots[count..].iter().take(STRIDE - 1).map(is_less).sum::<usize>();
            let ties =
                |slot: &&Slot| slot.record == record && self.byte(slot) < key.position.byte();
            return count + slots[count..].iter().take_while(ties).count();
        }
        self.count_before_among_names(key, base)
    }

    fn count_before_among_names(&self, key: &Key, base: &Key) -> usize {
        let (name, order_of_base) = (key.name.bytes(), base.name.cmp(&key.name));
        self.slots().partition_point(|slot| {
            let order = self.name(slot).map_or(order_of_base, |own| own.cmp(name));
            order.then_with(|| self.position(slot, base).cmp(&key.position)) == Ordering::Less
        })
    }

    pub fn usage(&self, mut entries: Range<usize>, base: &Key) -> Result<Usage> {
        entries.try_fold(Usage::default(), |sum, index| {
            if self.level() > 0 {
                return Ok(sum.plus(self.link(index).usage()));
            }
            let (key, value) = (self.key(index, base), Node(self.page()).value(index));
            Ok(sum.plus(Usage::of_entry(&key, value, self.page().len())?))
        })
    }
}

impl Node<&mut [u8]> {
    #[inline]
    fn set_word(&mut self, at: usize, word: usize) {
        self.0[at..at + 2].copy_from_slice(&(word as u16).to_le_bytes());
    }

    #[inline]
    fn slots_mut(&mut self) -> &mut [Slot] {
        let length = self.count() * SLOT;
        <[Slot]>::mut_from_bytes(&mut self.0[HEADER..][..length]).unwrap_or_default()
    }

    pub fn set_level(&mut self, level: u8) {
        self.0[LEVEL_AT] = level;
    }

    pub fn set_next_garbage(&mut self, next: Pointer) {
        self.0[NEXT_AT..HEADER].copy_from_slice(next.as_bytes());
    }

    #[inline]
    pub fn set_link(&mut self, index: usize, link: Link) {
        let end = self.end(index);
        self.0[end - LINK..end].copy_from_slice(link.as_bytes());
    }

    /// Returns false, unchanged, if there is no room. The value is in two parts.
    #[inline]
    #[must_use]
    pub fn insert(&mut self, index: usize, base: &Key, key: &Key, value: [&[u8]; 2]) -> bool {
        let (count, size) = (self.count(), key_size(key, base) + value[0].len() + value[1].len());
        if !self.has_room(base, key, value[0].len() + value[1].len()) {
            return false;
        }
        let (end, lowest) = (self.end(index), self.end(count));
        self.set_word(COUNT_AT, count + 1);
        self.set_word(STREAK_AT, index + 1);
        if index < count {
            self.0.copy_within(lowest..end, lowest - size);
            let slots = &mut self.slots_mut()[index..];
            slots.copy_within(..count - index, 1);
            slots[1..].iter_mut().for_each(|slot| slot.place -= size as u16);
        }
        self.fill(index, end - size, base, key, value);
        true
    }

    /// Replaces an entry by one of the same size. Returns false, unchanged, if the size differs.
    pub fn overwrite(&mut self, index: usize, base: &Key, key: &Key, value: &[u8]) -> bool {
        let start = self.slot(index).start();
        let fits = self.end(index) - start == key_size(key, base) + value.len();
        if fits {
            self.fill(index, start, base, key, [&[], value]);
        }
        fits
    }

    #[inline]
    fn fill(&mut self, index: usize, start: usize, base: &Key, key: &Key, value: [&[u8]; 2]) {
        let (mut record, mut place, mut at) = (key.position.record(), start as u16, start);
        let mut put = |bytes: &[u8]| {
            self.0[at..][..bytes.len()].copy_from_slice(bytes);
            at += bytes.len();
        };
        if key.name == base.name {
            record = record.wrapping_sub(base.position.record());
        } else {
            place |= NAMED;
            put(&[key.name.bytes().len() as u8]);
            put(key.name.bytes());
        }
        if key.position.byte() != 0 {
            place |= HAS_BYTE;
            put(&key.position.byte().to_le_bytes());
        }
        value.into_iter().filter(|part| !part.is_empty()).for_each(put);
        let slot = Slot { record: record.into(), place: place.into() };
        self.0[HEADER + index * SLOT..][..SLOT].copy_from_slice(slot.as_bytes());
    }

    pub fn remove(&mut self, entries: Range<usize>) {
        let (count, kept) = (self.count(), self.count() - entries.len());
        let (lowest, start) = (self.end(count), self.end(entries.end));
        let size = self.end(entries.start) - start;
        self.0.copy_within(lowest..start, lowest + size);
        // Flash does not program the zeros.
        self.0[lowest..][..size].fill(0);
        let slots = self.slots_mut();
        slots.copy_within(entries.end.., entries.start);
        slots[entries.start..kept].iter_mut().for_each(|slot| slot.place += size as u16);
        slots[kept..].as_mut_bytes().fill(0);
        self.set_word(COUNT_AT, kept);
    }

    /// Appends `entries` of `source`, keeping their keys.
    pub fn append(
        &mut self,
        base: &Key,
        source: Node<&[u8]>,
        source_base: &Key,
        mut entries: Range<usize>,
    ) -> Result<()> {
        let streak = self.word(STREAK_AT);
        let fits = entries.all(|index| {
            let key = source.key(index, source_base);
            self.insert(self.count(), base, &key, [&[], source.value(index)])
        });
        self.set_word(STREAK_AT, streak);
        sound(fits)
    }

    /// Adds `distance`, wrapping, to the record of those `entries` that are called `name`.
    pub fn move_records(&mut self, entries: Range<usize>, base: &Key, name: &Name, distance: u64) {
        for index in entries {
            if self.key(index, base).name == *name {
                let slot = &mut self.slots_mut()[index];
                slot.record.set(slot.record.get().wrapping_add(distance));
            }
        }
    }
}
