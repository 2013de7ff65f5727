//! The layout of a node.
//!
//! Entries lie in key order behind the header, and the offsets of their ends grow down from the
//! end of the page. An entry is the length of its name, its record, its byte within the record,
//! its name and its value. In a branch the value is a [`Link`], padded so that all entries have one
//! size.
//!
//! A node's *base* is its first key, which its parent holds as the separator. Entries of the base's
//! fork store their record relative to the base, so changing a separator moves all of that fork's
//! entries below it.

use core::cmp::Ordering;
use core::ops::Range;

use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::error::Result;
use crate::key::{self, Key, MAX_NAME, Name, Position};
use crate::pages::{PAGE_HEADER, Pointer};
use crate::piece::Piece;

const LEVEL_AT: usize = 4;
const COUNT_AT: usize = 6;
/// One more than the index of the last insertion, which tells sequential from random inserts.
const STREAK_AT: usize = PAGE_HEADER;
/// For a node on the garbage stack: the node below it.
const NEXT_AT: usize = STREAK_AT + 2;
const HEADER: usize = NEXT_AT + size_of::<Pointer>();

const SLOT: usize = 2;
const RECORD: Range<usize> = 1..9;
const BYTE: Range<usize> = 9..13;
const NAME_AT: usize = 13;
const LINK: usize = size_of::<Link>();
const BRANCH_ENTRY: usize = NAME_AT + MAX_NAME + LINK;

pub const MAX_LEVELS: usize = 16;

/// What a part of the store holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// The bytes of the medium that it takes: its blocks, and its entries in the tree.
    pub bytes: u64,
    /// Its records in the space [`ForkId::COUNTED`](crate::ForkId::COUNTED).
    pub counted: u64,
}

/// Sums wrap, so that a difference can be carried up a path as an addition.
impl Usage {
    pub(crate) fn plus(self, other: Self) -> Self {
        let (bytes, counted) = (self.bytes, self.counted);
        Self {
            bytes: bytes.wrapping_add(other.bytes),
            counted: counted.wrapping_add(other.counted),
        }
    }

    pub(crate) fn minus(self, other: Self) -> Self {
        let (bytes, counted) = (self.bytes, self.counted);
        Self {
            bytes: bytes.wrapping_sub(other.bytes),
            counted: counted.wrapping_sub(other.counted),
        }
    }

    /// What one leaf entry adds.
    #[inline]
    pub(crate) fn of_entry(
        name: &[u8],
        byte: u32,
        value: &[u8],
        block_size: usize,
    ) -> Result<Self> {
        let blocks = Piece::decode(value, block_size)?.0.blocks(block_size);
        let entry = SLOT + NAME_AT + name.len() + value.len();
        Ok(Self {
            bytes: (blocks.end - blocks.start) * block_size as u64 + entry as u64,
            counted: (byte == 0 && key::is_counted(name)).into(),
        })
    }
}

/// A child, and the sum of what lies under it.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    FromBytes,
    IntoBytes,
    Immutable,
    KnownLayout,
    Unaligned,
)]
#[repr(C)]
pub struct Link {
    pub pointer: Pointer,
    bytes: U64,
    counted: U64,
}

impl Link {
    pub fn new(pointer: Pointer, usage: Usage) -> Self {
        Self { pointer, bytes: usage.bytes.into(), counted: usage.counted.into() }
    }

    pub fn usage(&self) -> Usage {
        Usage { bytes: self.bytes.get(), counted: self.counted.get() }
    }
}

/// The bytes of a node that entries and their slots can fill.
pub fn capacity(block_size: usize) -> usize {
    block_size - HEADER
}

/// The longest value. With entries of at most a quarter of a node, one split always makes room.
pub fn max_value(block_size: usize) -> usize {
    capacity(block_size) / 4 - SLOT - NAME_AT - MAX_NAME
}

/// Whether a page's offsets and lengths are safe to follow.
pub fn is_valid(page: &[u8]) -> bool {
    let node = Node(page);
    let Some(slots) = page.len().checked_sub(node.count() * SLOT).filter(|at| *at >= HEADER) else {
        return false;
    };
    usize::from(node.level()) < MAX_LEVELS
        && (0..node.count()).all(|index| {
            let (start, end) = (node.start(index), node.start(index + 1));
            start < end && end <= slots && {
                let name = usize::from(page[start]);
                let value = (end - start).checked_sub(NAME_AT + name);
                name <= MAX_NAME
                    && match node.level() {
                        0 => value.is_some_and(|value| value <= max_value(page.len())),
                        _ => end - start == BRANCH_ENTRY,
                    }
            }
        })
}

/// A view of a valid page.
#[derive(Clone, Copy)]
pub struct Node<P>(pub P);

fn field<const N: usize>(bytes: &[u8]) -> [u8; N] {
    let mut field = [0; N];
    field.copy_from_slice(&bytes[..N]);
    field
}

#[inline]
fn name_of(entry: &[u8]) -> &[u8] {
    &entry[NAME_AT..][..entry[0].into()]
}

#[inline]
fn stored_record(entry: &[u8]) -> u64 {
    u64::from_le_bytes(field(&entry[RECORD]))
}

#[inline]
fn byte_of(entry: &[u8]) -> u32 {
    u32::from_le_bytes(field(&entry[BYTE]))
}

/// What to add to the stored records of entries called `name`.
#[inline]
fn origin(name: &Name, base: &Key) -> u64 {
    if *name == base.name { base.position.record() } else { 0 }
}

#[inline]
fn position_of(entry: &[u8], origin: u64) -> Position {
    Position::new(stored_record(entry).wrapping_add(origin).into(), byte_of(entry))
}

#[inline]
fn fill_entry(entry: &mut [u8], base: &Key, key: &Key, [front, back]: [&[u8]; 2]) {
    let (name, back_at) = (key.name.bytes(), entry.len() - back.len());
    let record = key.position.record().wrapping_sub(origin(&key.name, base));
    entry[0] = name.len() as u8;
    entry[RECORD].copy_from_slice(&record.to_le_bytes());
    entry[BYTE].copy_from_slice(&key.position.byte().to_le_bytes());
    entry[NAME_AT..][..name.len()].copy_from_slice(name);
    entry[back_at - front.len()..back_at].copy_from_slice(front);
    entry[back_at..].copy_from_slice(back);
}

impl<'a> Node<&'a [u8]> {
    #[inline]
    pub fn value(self, index: usize) -> &'a [u8] {
        let entry = &self.0[self.start(index)..self.start(index + 1)];
        &entry[NAME_AT + usize::from(entry[0])..]
    }
}

impl<P: AsRef<[u8]>> Node<P> {
    fn page(&self) -> &[u8] {
        self.0.as_ref()
    }

    fn word(&self, at: usize) -> usize {
        u16::from_le_bytes(field(&self.page()[at..])).into()
    }

    /// Where an entry starts, which is where the one before it ends.
    fn start(&self, index: usize) -> usize {
        if index == 0 { HEADER } else { self.word(self.page().len() - index * SLOT) }
    }

    fn entry(&self, index: usize) -> &[u8] {
        &self.page()[self.start(index)..self.start(index + 1)]
    }

    /// Zero for a leaf.
    pub fn level(&self) -> u8 {
        self.page()[LEVEL_AT]
    }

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
    pub fn filled_before(&self, index: usize) -> usize {
        self.start(index) - HEADER + index * SLOT
    }

    pub fn filled(&self) -> usize {
        self.filled_before(self.count())
    }

    fn entry_size(&self, key: &Key, value: usize) -> usize {
        if self.level() == 0 { NAME_AT + key.name.bytes().len() + value } else { BRANCH_ENTRY }
    }

    pub fn has_room(&self, key: &Key, value: &[u8]) -> bool {
        self.filled() + SLOT + self.entry_size(key, value.len()) <= capacity(self.page().len())
    }

    pub fn key(&self, index: usize, base: &Key) -> Key {
        let entry = &self.page()[self.start(index)..];
        let name = Name::from_rank(key::rank(&entry[NAME_AT..], entry[0]));
        Key { name, position: position_of(entry, origin(&name, base)) }
    }

    pub fn link(&self, index: usize) -> Link {
        zerocopy::transmute!(field::<LINK>(&self.page()[self.start(index + 1) - LINK..]))
    }

    /// How many keys are less than `key`.
    pub fn count_before(&self, key: &Key, base: &Key) -> usize {
        let (name, origin) = (key.name.rank(), origin(&key.name, base));
        let (mut low, mut high) = (0, self.count());
        while low < high {
            let middle = (low + high) / 2;
            let entry = &self.page()[self.start(middle)..];
            let order = key::rank(&entry[NAME_AT..], entry[0]).cmp(&name);
            match order.then_with(|| position_of(entry, origin).cmp(&key.position)) {
                Ordering::Less => low = middle + 1,
                _ => high = middle,
            }
        }
        low
    }

    pub fn usage(&self, mut entries: Range<usize>) -> Result<Usage> {
        entries.try_fold(Usage::default(), |sum, index| {
            if self.level() > 0 {
                return Ok(sum.plus(self.link(index).usage()));
            }
            let (entry, value) = (self.entry(index), Node(self.page()).value(index));
            Ok(sum.plus(Usage::of_entry(name_of(entry), byte_of(entry), value, self.page().len())?))
        })
    }
}

impl Node<&mut [u8]> {
    fn set_word(&mut self, at: usize, word: usize) {
        self.0[at..at + 2].copy_from_slice(&(word as u16).to_le_bytes());
    }

    fn set_start(&mut self, index: usize, start: usize) {
        self.set_word(self.0.len() - index * SLOT, start);
    }

    pub fn set_level(&mut self, level: u8) {
        self.0[LEVEL_AT] = level;
    }

    pub fn set_next_garbage(&mut self, next: Pointer) {
        self.0[NEXT_AT..HEADER].copy_from_slice(next.as_bytes());
    }

    pub fn set_link(&mut self, index: usize, link: Link) {
        let end = self.start(index + 1);
        self.0[end - LINK..end].copy_from_slice(link.as_bytes());
    }

    /// Needs [room](Self::has_room).
    pub fn insert(&mut self, index: usize, base: &Key, key: &Key, value: &[u8]) {
        let inserted = self.insert_if_room(index, base, key, [&[], value]);
        debug_assert!(inserted);
    }

    /// The value is in two parts.
    #[inline]
    pub fn insert_if_room(
        &mut self,
        index: usize,
        base: &Key,
        key: &Key,
        value: [&[u8]; 2],
    ) -> bool {
        let (count, size) = (self.count(), self.entry_size(key, value[0].len() + value[1].len()));
        let (start, end) = (self.start(index), self.start(count));
        if end + size + (count + 1) * SLOT > self.0.len() {
            return false;
        }
        if index < count {
            self.0.copy_within(start..end, start + size);
        }
        for later in (index..count + 1).rev() {
            self.set_start(later + 1, self.start(later) + size);
        }
        self.set_word(COUNT_AT, count + 1);
        self.set_word(STREAK_AT, index + 1);
        fill_entry(&mut self.0[start..start + size], base, key, value);
        true
    }

    /// Replaces an entry by one of the same size. Returns false, unchanged, if the size differs.
    pub fn overwrite(&mut self, index: usize, base: &Key, key: &Key, value: &[u8]) -> bool {
        let (start, end) = (self.start(index), self.start(index + 1));
        let fits = end - start == self.entry_size(key, value.len());
        if fits {
            fill_entry(&mut self.0[start..end], base, key, [&[], value]);
        }
        fits
    }

    pub fn remove(&mut self, entries: Range<usize>) {
        let (count, removed) = (self.count(), entries.len());
        let (start, end, last) =
            (self.start(entries.start), self.start(entries.end), self.start(count));
        self.0.copy_within(end..last, start);
        for later in entries.end + 1..=count {
            self.set_start(later - removed, self.start(later) - (end - start));
        }
        self.set_word(COUNT_AT, count - removed);
    }

    /// Appends `entries` of `source`, which must fit, keeping their keys.
    pub fn append(
        &mut self,
        base: &Key,
        source: Node<&[u8]>,
        source_base: &Key,
        entries: Range<usize>,
    ) {
        let (count, start) = (self.count(), self.start(self.count()));
        let bytes = source.start(entries.start)..source.start(entries.end);
        self.0[start..][..bytes.len()].copy_from_slice(&source.0[bytes.clone()]);
        for (added, index) in entries.clone().enumerate() {
            self.set_start(count + added + 1, start + source.start(index + 1) - bytes.start);
        }
        self.set_word(COUNT_AT, count + entries.len());
        self.rebase(count..self.count(), source_base, base);
    }

    /// Makes `entries`, which are stored relative to `old`, relative to `new`.
    pub fn rebase(&mut self, entries: Range<usize>, old: &Key, new: &Key) {
        self.move_records(entries.clone(), &old.name, old.position.record());
        self.move_records(entries, &new.name, new.position.record().wrapping_neg());
    }

    /// Adds `distance`, wrapping, to the record of those `entries` that are called `name`.
    pub fn move_records(&mut self, entries: Range<usize>, name: &Name, distance: u64) {
        for index in entries.filter(|_| distance != 0) {
            let start = self.start(index);
            let entry = &mut self.0[start..];
            if name_of(entry) == name.bytes() {
                let record = stored_record(entry).wrapping_add(distance);
                entry[RECORD].copy_from_slice(&record.to_le_bytes());
            }
        }
    }
}
