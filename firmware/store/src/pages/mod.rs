//! The cache of metadata pages: tree nodes and the space map.
//!
//! A page can be changed only in the epoch of its birth. Each checkpoint starts a new epoch, and
//! refers to no page that is born later, so a dirty page can be written at any time and in any
//! order. Callers hold pointers, not pages.

mod undo;

use core::ops::Range;

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};
use zerocopy::{little_endian, native_endian};

pub use self::undo::PATCH;
use self::undo::{Revert, Undo, state};
use crate::Medium;
use crate::error::{Error, Need, Result, or_damage, sound};
use crate::geometry::Geometry;

/// Every page starts with its checksum, four bytes for its owner, and its epoch.
pub const PAGE_HEADER: usize = 16;
const EPOCH_AT: usize = 8;
/// What a call of the medium counts as, beside its bytes; see [`Pages::effort`].
const CALL_EFFORT: u64 = 24;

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
    epoch: native_endian::U64,
    /// The next frame in the bucket, or in the free list.
    next: Chain,
    dirty: u8,
    /// The turns of the clock hand that the page survives unused.
    credit: u8,
    /// What the open transaction has done to it: one of [`state`].
    state: u8,
}

pub struct Pages<'m, M: ?Sized> {
    pub geometry: Geometry,
    /// The epoch of new pages of the space map: one more than that of the last checkpoint.
    pub epoch: u64,
    /// The epoch of new nodes. Raising it freezes the tree as it is, without a checkpoint.
    pub node_epoch: u64,
    /// The pages that were born since the last checkpoint.
    pub births: usize,
    pub dirty: usize,
    /// The work done so far, in units of about one look at a cached page.
    pub effort: u64,
    /// The bytes that were written through [`Self::write`] so far.
    pub written: u64,
    /// Whether a read waits for the medium, or else stops with [`Need::Fetch`].
    pub patient: bool,
    /// The bytes that the last such stop was for.
    pub wanted: Range<u64>,
    /// It is unknown which checkpoint the medium holds, so no page may be written.
    pub in_doubt: bool,
    salt: u64,
    undo: Undo<'m>,
    frames: &'m mut [Frame],
    buckets: &'m mut [Chain],
    contents: &'m mut [u8],
    free: Chain,
    /// Frames from here on were never used, so their memory is untouched.
    fresh: usize,
    hand: usize,
    pub medium: M,
}

impl<'m, M: Medium> Pages<'m, M> {
    pub fn new(medium: M, geometry: Geometry, salt: u64, memory: &'m mut [u8]) -> Self {
        // The notes lie at the end, so that pages keep the alignment of `memory`.
        let (memory, notes) = memory.split_at_mut(memory.len() - Undo::size_for(memory.len()));
        let each = geometry.block_size + size_of::<Frame>() + 2 * size_of::<Chain>();
        let count = (memory.len() / each).min(1 << 30);
        let (contents, rest) = memory.split_at_mut(count * geometry.block_size);
        let (frames, rest) = carve::<Frame>(rest, count);
        let (buckets, _) = carve::<Chain>(rest, count.next_power_of_two());
        buckets.zero();
        Self {
            geometry,
            epoch: 1,
            node_epoch: 1,
            births: 0,
            dirty: 0,
            effort: 0,
            written: 0,
            patient: true,
            wanted: 0..0,
            in_doubt: false,
            salt,
            undo: Undo::new(notes),
            frames,
            buckets,
            contents,
            free: Chain::ZERO,
            fresh: 0,
            hand: 0,
            medium,
        }
    }
}

impl<M: Medium + ?Sized> Pages<'_, M> {
    /// Enters the epoch that follows a checkpoint.
    pub fn enter(&mut self, epoch: u64) {
        (self.epoch, self.node_epoch, self.births) = (epoch, self.node_epoch.max(epoch), 0);
    }

    #[inline]
    pub fn get(&mut self, pointer: Pointer, validator: Validator) -> Result<&[u8]> {
        let frame = self.fetch(pointer, validator)?;
        Ok(self.page(frame))
    }

    /// A page of the present epoch, to be changed.
    #[inline]
    pub fn modify(&mut self, pointer: Pointer, validator: Validator) -> Result<&mut [u8]> {
        let frame = self.fetch(pointer, validator)?;
        self.keep_image(frame)?;
        self.set_dirty(frame, true);
        Ok(self.page(frame))
    }

    /// As [`Self::modify`], for exactly the change that `revert` takes back at `at`. That spares
    /// copying the page.
    #[inline]
    pub fn modify_revertibly(
        &mut self,
        pointer: Pointer,
        validator: Validator,
        (revert, at): (Revert, usize),
    ) -> Result<&mut [u8]> {
        let frame = self.fetch(pointer, validator)?;
        self.keep_small(frame, at, Some(revert))?;
        self.set_dirty(frame, true);
        Ok(self.page(frame))
    }

    /// Changes [`PATCH`] bytes of a page of the present epoch, which is cheaper to undo than any
    /// other change. `edit` says where and to what.
    #[inline]
    pub fn patch(
        &mut self,
        pointer: Pointer,
        validator: Validator,
        edit: impl FnOnce(&[u8]) -> (usize, [u8; PATCH]),
    ) -> Result<()> {
        let frame = self.fetch(pointer, validator)?;
        let (at, bytes) = edit(self.page(frame));
        self.keep_small(frame, at, None)?;
        self.set_dirty(frame, true);
        self.page(frame)[at..at + PATCH].copy_from_slice(&bytes);
        Ok(())
    }

    /// A new page of zeros.
    pub fn create(&mut self, new: Pointer) -> Result<&mut [u8]> {
        self.note_birth(new)?;
        let frame = self.vacant_frame()?;
        self.page(frame).fill(0);
        Ok(self.adopt(frame, new))
    }

    /// Gives a page's contents a new birth. The old page can still be read.
    pub fn relocate(
        &mut self,
        old: Pointer,
        validator: Validator,
        new: Pointer,
    ) -> Result<&mut [u8]> {
        self.note_birth(new)?;
        let mut frame = self.fetch(old, validator)?;
        if self.frames[frame].dirty != 0 {
            frame = self.duplicate(frame)?;
        } else {
            self.unlink(frame);
        }
        Ok(self.adopt(frame, new))
    }

    /// Drops a node that has left the tree, unless a view or an undo may need it.
    pub fn retire(&mut self, node: Pointer) -> Result<()> {
        if node.epoch() != self.node_epoch {
            self.forget_if_clean(node.block());
        } else if !self.note_retirement(node)? {
            self.forget(node.block());
        }
        Ok(())
    }

    /// Drops a page that can be read again, so that a check sees what the medium holds.
    pub fn forget_if_clean(&mut self, block: u64) {
        let is_clean = |frame: &Frame| frame.dirty == 0 && frame.state == state::UNTOUCHED;
        if self.find(block).is_some_and(|frame| is_clean(&self.frames[frame])) {
            self.forget(block);
        }
    }

    /// Drops all pages that were born in `epoch` or later, without writing them.
    pub fn forget_since(&mut self, epoch: u64) {
        for frame in 0..self.fresh {
            if self.frames[frame].block != 0 && self.frames[frame].epoch.get() >= epoch {
                self.forget(self.frames[frame].block.get());
            }
        }
    }

    /// Reads bytes that are no page.
    pub fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.effort += self.effort_of(buffer.len());
        read(&mut self.medium, self.patient, &mut self.wanted, offset, buffer)
    }

    /// Writes bytes that are no page.
    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.count_write(bytes.len());
        Ok(self.medium.write(offset, bytes)?)
    }

    /// What moving so many bytes adds to [`Self::effort`].
    pub fn effort_of(&self, bytes: usize) -> u64 {
        CALL_EFFORT + bytes as u64 / if self.medium.is_log() { 16 } else { 256 }
    }

    /// Reads from the journal, and returns how many bytes precede the first damage.
    ///
    /// Recovery makes several passes, so a log's blocks are cached. They go stale with the next
    /// append, and nothing but recovery reads them.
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

    /// Writes some of the dirty pages from frame `from` on, without flushing, and returns where to
    /// go on. Neighbours go together, through `buffer`.
    pub fn write_dirty(&mut self, from: usize, buffer: &mut [u8]) -> Result<Option<usize>> {
        let size = self.geometry.block_size;
        let Some(frame) = (from..self.fresh).find(|frame| self.frames[*frame].dirty != 0) else {
            return Ok(None);
        };
        let own = self.frames[frame].block.get();
        let reach = (1..(buffer.len() / size) as u64).map_while(|back| own.checked_sub(back));
        let first = reach.take_while(|block| self.find_dirty(*block).is_some()).last();
        let (first, mut end) = (first.unwrap_or(own), first.unwrap_or(own));
        for copy in buffer.chunks_exact_mut(size) {
            let Some(neighbour) = self.find_dirty(end) else { break };
            copy.copy_from_slice(self.seal(neighbour));
            end += 1;
        }
        self.write(self.geometry.offset(first), &buffer[..(end - first) as usize * size])?;
        for block in first..end {
            self.find(block).into_iter().for_each(|written| self.set_dirty(written, false));
        }
        Ok(Some(frame + 1))
    }

    fn count_write(&mut self, bytes: usize) {
        self.effort += self.effort_of(bytes);
        self.written += bytes as u64;
    }

    fn forget(&mut self, block: u64) {
        if let Some(frame) = self.find(block) {
            self.unlink(frame);
            self.release(frame);
        }
    }

    #[inline]
    fn set_dirty(&mut self, frame: usize, dirty: bool) {
        let was = core::mem::replace(&mut self.frames[frame].dirty, dirty.into());
        self.dirty = self.dirty + usize::from(dirty) - usize::from(was);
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

    /// Makes a frame that is in no list the clean page in `block`.
    fn link(&mut self, frame: usize, block: u64) {
        let bucket = self.bucket(block);
        let next = core::mem::replace(&mut self.buckets[bucket], chain(frame));
        let epoch =
            self.page(frame)[EPOCH_AT..].first_chunk().map_or(0, |it| u64::from_le_bytes(*it));
        let (block, epoch, state) = (block.into(), epoch.into(), state::UNTOUCHED);
        self.frames[frame] = Frame { block, epoch, next, dirty: 0, credit: 1, state };
    }

    fn unlink(&mut self, frame: usize) {
        self.set_dirty(frame, false);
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

    fn adopt(&mut self, frame: usize, new: Pointer) -> &mut [u8] {
        self.forget(new.block());
        self.page(frame)[EPOCH_AT..PAGE_HEADER].copy_from_slice(&new.epoch().to_le_bytes());
        self.link(frame, new.block());
        self.set_dirty(frame, true);
        self.mark_newborn(frame);
        self.births += 1;
        self.page(frame)
    }

    /// A copy of a page, in a frame that is in no list.
    fn duplicate(&mut self, frame: usize) -> Result<usize> {
        let was = core::mem::replace(&mut self.frames[frame].state, state::IMAGE);
        let copy = self.vacant_frame();
        self.frames[frame].state = was;
        let (copy, size) = (copy?, self.geometry.block_size);
        self.contents.copy_within(frame * size..(frame + 1) * size, copy * size);
        Ok(copy)
    }

    #[inline]
    fn fetch(&mut self, pointer: Pointer, validator: Validator) -> Result<usize> {
        let frame = match self.find(pointer.block()) {
            Some(frame) => frame,
            None => self.load(pointer.block(), Some(validator))?,
        };
        self.effort += 1;
        self.frames[frame].credit = 2;
        sound(self.frames[frame].epoch == pointer.epoch())?;
        Ok(frame)
    }

    /// Without a validator, the block is no page and is taken as it is.
    #[cold]
    fn load(&mut self, block: u64, validator: Option<Validator>) -> Result<usize> {
        let frame = self.vacant_frame()?;
        let (size, offset) = (self.geometry.block_size, self.geometry.offset(block));
        self.effort += self.effort_of(size);
        let page = &mut self.contents[frame * size..][..size];
        let read = read(&mut self.medium, self.patient, &mut self.wanted, offset, page);
        let loaded = or_damage(read, Error::DamagedMetadata).and_then(|()| {
            let Some(validator) = validator else { return Ok(()) };
            let checksum = self.checksum(frame, block);
            sound(self.page(frame)[..4] == checksum && validator(self.page(frame)))
        });
        match loaded {
            Ok(()) => self.link(frame, block),
            Err(_) => self.release(frame),
        }
        loaded.map(|()| frame)
    }

    fn write_back(&mut self, frame: usize) -> Result<()> {
        if self.frames[frame].dirty != 0 {
            if self.in_doubt {
                return Err(Error::NeedsRemount);
            }
            let (block, size) = (self.frames[frame].block.get(), self.geometry.block_size);
            self.seal(frame);
            self.count_write(size);
            self.medium
                .write(self.geometry.offset(block), &self.contents[frame * size..][..size])?;
            self.set_dirty(frame, false);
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
        // At most half of the frames are pinned, so this ends.
        while self.frames[self.hand].credit > 0 || state::pins(self.frames[self.hand].state) {
            self.frames[self.hand].credit = self.frames[self.hand].credit.saturating_sub(1);
            self.hand = (self.hand + 1) % self.frames.len();
        }
        let mut victim = self.hand;
        self.hand = (self.hand + 1) % self.frames.len();
        if let Err(error) = self.write_back(victim) {
            // A medium that takes no writes can still be read, through the clean frames.
            let is_spare = |frame: &Frame| frame.dirty == 0 && !state::pins(frame.state);
            victim = self.frames.iter().position(is_spare).ok_or(error)?;
        }
        self.unlink(victim);
        Ok(victim)
    }
}

fn read(
    medium: &mut (impl Medium + ?Sized),
    patient: bool,
    wanted: &mut Range<u64>,
    offset: u64,
    buffer: &mut [u8],
) -> Result<()> {
    if patient {
        medium.read(offset, buffer)?;
    } else if !medium.try_read(offset, buffer)? {
        *wanted = offset..offset + buffer.len() as u64;
        return Err(Need::Fetch.into());
    }
    Ok(())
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
