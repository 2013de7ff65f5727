//! The journal: the changes since the last checkpoint, appended to a fixed region.
//!
//! An entry is one transaction, in one or more fragments. A fragment is a word with its kind and
//! length, a checksum, and changes padded to a multiple of four bytes. Each checksum continues the
//! one before it, starting from a seed of the epoch, so nothing stale or out of order is valid.
//!
//! A *seal* follows each flush and says that all before it is durable. Recovery uses seals to tell
//! damage from a torn tail, and to skip verifying data that cannot have been lost.

mod reader;

pub use self::reader::{Mark, Reader};
use crate::change::Change;
use crate::error::{Error, Result};
use crate::geometry::{Geometry, JOURNAL_START};
use crate::{Medium, MediumError};

const FRAGMENT_HEADER: usize = 8;
const SEAL: usize = 8;
const KIND: u32 = 3 << 30;
/// More fragments of the entry follow.
const PART: u32 = 1 << 30;
/// The last fragment of an entry.
const COMMIT: u32 = 2 << 30;
const SEALED: u32 = 3 << 30;

/// The longest fragment, header included: the least buffer that replay needs.
fn max_fragment(geometry: &Geometry) -> usize {
    2 * geometry.block_size
}

fn continue_checksum(chain: u32, parts: [&[u8]; 2]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(chain);
    parts.into_iter().for_each(|part| hasher.update(part));
    hasher.finalize()
}

/// What makes an epoch's journal differ from every other.
#[derive(Clone, Copy, Default)]
struct Seed {
    chain: u32,
    seal: u32,
}

impl Seed {
    fn new(salt: u64, epoch: u64) -> Self {
        let half = |salt: u32| continue_checksum(salt, [&epoch.to_le_bytes(), &[]]);
        Self { chain: half(salt as u32), seal: half((salt >> 32) as u32) | SEALED }
    }

    fn seal(self, offset: u64) -> [u8; SEAL] {
        let checksum = continue_checksum(self.chain, [&offset.to_le_bytes(), &[]]);
        (u64::from(checksum) << 32 | u64::from(self.seal)).to_le_bytes()
    }
}

pub struct Journal<'m> {
    geometry: Geometry,
    seed: Seed,
    buffer: &'m mut [u8],
    /// The end of the last entry or seal.
    committed: Mark,
    /// Where the buffer is to be written, and the checksum of the last closed fragment.
    tail: Mark,
    /// Where in the buffer the open fragment starts, and how far it has got.
    fragment: usize,
    filled: usize,
    /// The entry outgrew the journal, so only a checkpoint can commit it.
    overflowed: bool,
    /// Whether nothing was written behind `committed` in this epoch, as appending requires.
    appendable: bool,
}

impl<'m> Journal<'m> {
    /// Takes its buffer off the front of `memory`.
    pub fn new(geometry: Geometry, memory: &'m mut [u8]) -> (Self, &'m mut [u8]) {
        let size = (memory.len() / 64).clamp(max_fragment(&geometry), 256 << 10) & !3;
        let (buffer, rest) = memory.split_at_mut(size);
        let journal = Self {
            geometry,
            seed: Seed::default(),
            buffer,
            committed: Mark::default(),
            tail: Mark::default(),
            fragment: 0,
            filled: FRAGMENT_HEADER,
            overflowed: false,
            appendable: false,
        };
        (journal, rest)
    }

    /// Writes the whole region once, so that appending never needs the host to allocate.
    pub fn initialise(&mut self, medium: &mut (impl Medium + ?Sized)) -> Result<(), MediumError> {
        self.buffer.fill(0);
        // A host caches a file in pieces as large as the writes, and goes through a whole piece for
        // each append to it.
        let (end, step) =
            (JOURNAL_START + self.geometry.journal_size, self.buffer.len().min(16 << 10));
        (0..end).step_by(step).try_for_each(|offset| {
            medium.write(offset, &self.buffer[..step.min((end - offset) as usize)])
        })
    }

    /// Turns to the journal of `epoch`. It is `appendable` if no run has written to it yet.
    pub fn enter(&mut self, salt: u64, epoch: u64, appendable: bool) {
        self.seed = Seed::new(salt, epoch);
        self.resume(Mark { offset: 0, chain: self.seed.chain });
        self.appendable = appendable;
    }

    /// Takes `end` as the end of the journal.
    pub fn resume(&mut self, end: Mark) {
        (self.committed, self.tail) = (end, end);
        (self.fragment, self.filled, self.overflowed) = (0, FRAGMENT_HEADER, false);
    }

    pub fn is_appendable(&self) -> bool {
        self.appendable
    }

    pub fn end(&self) -> Mark {
        self.committed
    }

    /// Whether so little room is left that a checkpoint should be prepared.
    pub fn is_nearly_full(&self) -> bool {
        self.committed.offset > self.geometry.journal_size / 8 * 7
    }

    /// Reads from the start, using the buffer: no entry may be open.
    pub fn reader(&mut self) -> Reader<'_> {
        Reader::new(self.geometry, self.seed, self.buffer)
    }

    /// Lends the buffer: no entry may be open, except one that a checkpoint is to commit.
    pub fn scratch(&mut self) -> &mut [u8] {
        self.buffer
    }

    /// Adds to the open entry.
    pub fn push(&mut self, medium: &mut (impl Medium + ?Sized), change: &Change<'_>) -> Result<()> {
        let longest = max_fragment(&self.geometry);
        if !self.overflowed && !self.encode(change) {
            self.close_fragment(PART);
            if self.buffer.len() - self.fragment < longest {
                self.write_fragments(medium)?;
            }
            if !self.encode(change) {
                return Err(Error::OutOfRange);
            }
        }
        Ok(())
    }

    /// Makes the open entry one that only a checkpoint can commit.
    pub fn bypass(&mut self) {
        self.overflowed = true;
    }

    /// Writes the open entry, unflushed. Returns false if it does not fit the journal.
    pub fn commit(&mut self, medium: &mut (impl Medium + ?Sized)) -> Result<bool> {
        self.close_fragment(COMMIT);
        self.write_fragments(medium)?;
        if !self.overflowed {
            self.committed = self.tail;
        }
        Ok(!self.overflowed)
    }

    /// Drops the open entry.
    pub fn abandon(&mut self) {
        self.appendable &= self.tail.offset == self.committed.offset;
        self.resume(self.committed);
    }

    /// Notes that a flush has just succeeded. A seal that fails costs only what it would have
    /// added, so the flush stands.
    pub fn seal(&mut self, medium: &mut (impl Medium + ?Sized)) {
        let Mark { offset, chain } = self.committed;
        let fits = offset + SEAL as u64 <= self.geometry.journal_size;
        if self.appendable && fits && !medium.is_log() {
            match medium.write(JOURNAL_START + offset, &self.seed.seal(offset)) {
                Ok(()) => self.resume(Mark { offset: offset + SEAL as u64, chain }),
                Err(_) => self.appendable = false,
            }
        }
    }

    fn encode(&mut self, change: &Change<'_>) -> bool {
        let room = &mut self.buffer[self.filled..self.fragment + max_fragment(&self.geometry)];
        postcard::to_slice(change, room).map(|bytes| self.filled += bytes.len()).is_ok()
    }

    fn close_fragment(&mut self, kind: u32) {
        let end = self.filled.next_multiple_of(4);
        self.buffer[self.filled..end].fill(0);
        let (header, changes) =
            self.buffer[self.fragment..self.filled].split_at_mut(FRAGMENT_HEADER);
        let word = (kind | changes.len() as u32).to_le_bytes();
        self.tail.chain = continue_checksum(self.tail.chain, [&word, changes]);
        header[..4].copy_from_slice(&word);
        header[4..].copy_from_slice(&self.tail.chain.to_le_bytes());
        (self.fragment, self.filled) = (end, end + FRAGMENT_HEADER);
    }

    fn write_fragments(&mut self, medium: &mut (impl Medium + ?Sized)) -> Result<()> {
        let (offset, length) = (self.tail.offset, self.fragment);
        (self.fragment, self.filled) = (0, FRAGMENT_HEADER);
        self.overflowed |= offset + (length + SEAL) as u64 > self.geometry.journal_size;
        if !self.overflowed {
            self.tail.offset += length as u64;
            match medium.write(JOURNAL_START + offset, &self.buffer[..length]) {
                // Earlier entries are damaged, and a checkpoint does without them.
                Err(MediumError::Damaged) => self.overflowed = true,
                written => written?,
            }
        }
        Ok(())
    }
}
