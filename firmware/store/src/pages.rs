//! The cache of metadata pages: tree nodes and the space map.
//!
//! An epoch is the time between two checkpoints. Only pages born in the present epoch are ever
//! dirty, and the last checkpoint refers to none of those, so a dirty page can be written at any
//! time and in any order. Nothing is pinned: callers hold pointers, not pages.

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};
use zerocopy::{little_endian, native_endian};

use crate::Medium;
use crate::error::{Error, Result, or_damage, sound};
use crate::geometry::Geometry;

/// Every page starts with its checksum, four bytes for its owner, and its epoch.
pub const PAGE_HEADER: usize = 16;
const EPOCH_AT: usize = 8;

/// Where a page lies and when it was born, which tells it from the block's earlier contents.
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
pub struct Pointer {
    block: little_endian::U64,
    epoch: little_endian::U64,
}

impl Pointer {
    pub fn new(block: u64, epoch: u64) -> Self {
        Self { block: block.into(), epoch: epoch.into() }
    }

    pub fn block(self) -> u64 {
        self.block.get()
    }

    pub fn epoch(self) -> u64 {
        self.epoch.get()
    }

    pub fn is_null(self) -> bool {
        self.block == 0
    }
}

/// Judges a page that was just read, so that later accesses need no checks.
pub type Validator = fn(&[u8]) -> bool;

/// A frame's index plus one; zero ends a chain.
type Chain = native_endian::U32;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Frame {
    /// Zero while the frame is free: no page lies in block 0.
    block: native_endian::U64,
    /// The next frame in the bucket, or in the free list.
    next: Chain,
    dirty: u8,
    /// The turns of the clock hand that the page survives unused.
    credit: u8,
}

pub struct Pages<'m, M> {
    pub medium: M,
    pub geometry: Geometry,
    /// The present epoch: one more than that of the last checkpoint.
    pub epoch: u64,
    /// The pages that were born in it.
    pub births: usize,
    salt: u64,
    frames: &'m mut [Frame],
    buckets: &'m mut [Chain],
    contents: &'m mut [u8],
    free: Chain,
    /// Frames from here on were never used, so their memory is untouched.
    fresh: usize,
    hand: usize,
}

impl<'m, M: Medium> Pages<'m, M> {
    pub fn new(medium: M, geometry: Geometry, salt: u64, memory: &'m mut [u8]) -> Self {
        let each = geometry.block_size + size_of::<Frame>() + 2 * size_of::<Chain>();
        let count = (memory.len() / each).min(1 << 30);
        let (contents, rest) = memory.split_at_mut(count * geometry.block_size);
        let (frames, rest) = carve::<Frame>(rest, count);
        let (buckets, _) = carve::<Chain>(rest, count.next_power_of_two());
        let (free, fresh, hand) = (Chain::ZERO, 0, 0);
        let (epoch, births) = (0, 0);
        Self { medium, geometry, epoch, births, salt, frames, buckets, contents, free, fresh, hand }
    }

    /// Forgets all pages, dirty ones too, and enters `epoch`.
    pub fn reset(&mut self, epoch: u64) {
        self.buckets.zero();
        (self.free, self.fresh, self.epoch, self.births) = (Chain::ZERO, 0, epoch, 0);
    }

    #[inline]
    pub fn get(&mut self, pointer: Pointer, validator: Validator) -> Result<&[u8]> {
        let frame = self.fetch(pointer, validator)?;
        Ok(self.page(frame))
    }

    /// A page of the present epoch, to be changed.
    #[inline]
    pub fn modify(&mut self, pointer: Pointer, validator: Validator) -> Result<&mut [u8]> {
        sound(pointer.epoch() == self.epoch)?;
        let frame = self.fetch(pointer, validator)?;
        self.frames[frame].dirty = 1;
        Ok(self.page(frame))
    }

    /// A new page of zeros.
    pub fn create(&mut self, block: u64) -> Result<&mut [u8]> {
        let frame = self.vacant_frame()?;
        self.page(frame).fill(0);
        Ok(self.adopt(frame, block))
    }

    /// Gives a page's contents a new birth in `block`. What lies in its old block stays as it is.
    pub fn relocate(
        &mut self,
        old: Pointer,
        validator: Validator,
        block: u64,
    ) -> Result<&mut [u8]> {
        let frame = self.fetch(old, validator)?;
        self.unlink(frame);
        Ok(self.adopt(frame, block))
    }

    /// Drops a page without writing it.
    pub fn forget(&mut self, block: u64) {
        if let Some(frame) = self.find(block) {
            self.unlink(frame);
            self.release(frame);
        }
    }

    /// Drops the pages that can be read again, so that a check sees what the medium holds.
    pub fn forget_clean(&mut self) {
        for frame in 0..self.fresh {
            if self.frames[frame].dirty == 0 {
                self.forget(self.frames[frame].block.get());
            }
        }
    }

    /// Reads from the journal, and returns how many bytes precede the first damage.
    ///
    /// Recovery makes several passes, so a log's blocks are cached. They go stale with the next
    /// append, which is why each recovery starts with a [reset](Self::reset).
    pub fn read_journal(&mut self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        if !self.medium.is_log() {
            self.medium.read(offset, buffer)?;
            return Ok(buffer.len());
        }
        let (size, mut filled) = (self.geometry.block_size, 0);
        while filled < buffer.len() {
            let at = offset + filled as u64;
            let (block, within) = (at / size as u64, (at % size as u64) as usize);
            let frame = match self.find(block).map_or_else(|| self.load(block, None), Ok) {
                Err(Error::DamagedMetadata) => break,
                frame => frame?,
            };
            let count = (size - within).min(buffer.len() - filled);
            buffer[filled..][..count].copy_from_slice(&self.page(frame)[within..][..count]);
            filled += count;
        }
        Ok(filled)
    }

    /// Writes all dirty pages, without flushing. Neighbours go together, through `buffer`.
    pub fn write_dirty(&mut self, buffer: &mut [u8]) -> Result<()> {
        let size = self.geometry.block_size;
        for frame in 0..self.fresh {
            let mut first = self.frames[frame].block.get();
            while self.frames[frame].dirty != 0 && self.find_dirty(first - 1).is_some() {
                first -= 1;
            }
            while self.frames[frame].dirty != 0 {
                let mut end = first;
                for copy in buffer.chunks_exact_mut(size) {
                    let Some(neighbour) = self.find_dirty(end) else { break };
                    copy.copy_from_slice(self.seal(neighbour));
                    end += 1;
                }
                let length = (end - first) as usize * size;
                self.medium.write(self.geometry.offset(first), &buffer[..length])?;
                for block in first..end {
                    self.find(block).into_iter().for_each(|written| self.frames[written].dirty = 0);
                }
                first = end;
            }
        }
        Ok(())
    }

    fn find_dirty(&self, block: u64) -> Option<usize> {
        self.find(block).filter(|frame| self.frames[*frame].dirty != 0)
    }

    /// Gives a page its checksum.
    fn seal(&mut self, frame: usize) -> &[u8] {
        let checksum = self.checksum(frame, self.frames[frame].block.get());
        self.page(frame)[..4].copy_from_slice(&checksum);
        self.page(frame)
    }

    #[inline]
    fn page(&mut self, frame: usize) -> &mut [u8] {
        let size = self.geometry.block_size;
        &mut self.contents[frame * size..][..size]
    }

    fn checksum(&mut self, frame: usize, block: u64) -> [u8; 4] {
        let seed = self.salt ^ block;
        let mut hasher = crc32fast::Hasher::new_with_initial((seed ^ seed >> 32) as u32);
        hasher.update(&self.page(frame)[4..]);
        hasher.finalize().to_le_bytes()
    }

    #[inline]
    fn bucket(&self, block: u64) -> usize {
        // Nodes come in runs of blocks. Their buckets stay together, and so in the processor's cache.
        let run = (block >> 6).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        (run + block) as usize & (self.buckets.len() - 1)
    }

    #[inline]
    fn find(&self, block: u64) -> Option<usize> {
        let mut frame = index(self.buckets[self.bucket(block)])?;
        while self.frames[frame].block != block {
            frame = index(self.frames[frame].next)?;
        }
        Some(frame)
    }

    fn link(&mut self, frame: usize, block: u64, dirty: u8) {
        let bucket = self.bucket(block);
        let next = core::mem::replace(&mut self.buckets[bucket], chain(frame));
        self.frames[frame] = Frame { block: block.into(), next, dirty, credit: 1 };
    }

    fn unlink(&mut self, frame: usize) {
        let (bucket, next) = (self.bucket(self.frames[frame].block.get()), self.frames[frame].next);
        let mut at = &mut self.buckets[bucket];
        while let Some(earlier) = index(*at).filter(|earlier| *earlier != frame) {
            at = &mut self.frames[earlier].next;
        }
        *at = next;
    }

    fn release(&mut self, frame: usize) {
        self.frames[frame] = Frame { next: self.free, ..Frame::new_zeroed() };
        self.free = chain(frame);
    }

    fn adopt(&mut self, frame: usize, block: u64) -> &mut [u8] {
        self.forget(block);
        self.link(frame, block, 1);
        self.births += 1;
        let epoch = self.epoch;
        let page = self.page(frame);
        page[EPOCH_AT..PAGE_HEADER].copy_from_slice(&epoch.to_le_bytes());
        page
    }

    #[inline]
    fn fetch(&mut self, pointer: Pointer, validator: Validator) -> Result<usize> {
        let frame = match self.find(pointer.block()) {
            Some(frame) => frame,
            None => self.load(pointer.block(), Some(validator))?,
        };
        self.frames[frame].credit = 2;
        sound(self.page(frame)[EPOCH_AT..PAGE_HEADER] == pointer.epoch().to_le_bytes())?;
        Ok(frame)
    }

    /// Without a validator, the block is no page and is taken as it is.
    #[cold]
    fn load(&mut self, block: u64, validator: Option<Validator>) -> Result<usize> {
        let frame = self.vacant_frame()?;
        let size = self.geometry.block_size;
        let page = &mut self.contents[frame * size..][..size];
        let read = self.medium.read(self.geometry.offset(block), page);
        let loaded = or_damage(read, Error::DamagedMetadata).and_then(|()| {
            let Some(validator) = validator else { return Ok(()) };
            let checksum = self.checksum(frame, block);
            sound(self.page(frame)[..4] == checksum && validator(self.page(frame)))
        });
        match loaded {
            Ok(()) => self.link(frame, block, 0),
            Err(_) => self.release(frame),
        }
        loaded.map(|()| frame)
    }

    fn write_back(&mut self, frame: usize) -> Result<()> {
        if self.frames[frame].dirty != 0 {
            let (block, size) = (self.frames[frame].block.get(), self.geometry.block_size);
            self.seal(frame);
            self.medium
                .write(self.geometry.offset(block), &self.contents[frame * size..][..size])?;
            self.frames[frame].dirty = 0;
        }
        Ok(())
    }

    /// A frame that is in no list.
    fn vacant_frame(&mut self) -> Result<usize> {
        if let Some(frame) = index(self.free) {
            self.free = self.frames[frame].next;
            return Ok(frame);
        }
        if self.fresh < self.frames.len() {
            self.fresh += 1;
            return Ok(self.fresh - 1);
        }
        while self.frames[self.hand].credit > 0 {
            self.frames[self.hand].credit -= 1;
            self.hand = (self.hand + 1) % self.frames.len();
        }
        let mut victim = self.hand;
        self.hand = (self.hand + 1) % self.frames.len();
        if let Err(error) = self.write_back(victim) {
            // A medium that takes no writes can still be read, through the clean frames.
            victim = self.frames.iter().position(|frame| frame.dirty == 0).ok_or(error)?;
        }
        self.unlink(victim);
        Ok(victim)
    }
}

fn chain(frame: usize) -> Chain {
    (frame as u32 + 1).into()
}

#[inline]
fn index(chain: Chain) -> Option<usize> {
    (chain.get() as usize).checked_sub(1)
}

/// Takes an array of `count` items off the front of lent memory.
pub fn carve<T>(memory: &mut [u8], count: usize) -> (&mut [T], &mut [u8])
where
    T: FromBytes + IntoBytes + Immutable + KnownLayout + Unaligned,
{
    <[T]>::mut_from_prefix_with_elems(memory, count).expect("the count was derived from the size")
}
