//! Pieces of guest memory that read as one buffer.

use std::ops::Range;

use osd_image::target::Window;
use smallvec::SmallVec;
use vm_memory::{GuestAddress, GuestMemoryBackend, GuestMemoryMmap, VolatileSlice};

#[derive(Default)]
pub struct Scattered<'a> {
    pieces: SmallVec<[VolatileSlice<'a>; 2]>,
    len: usize,
}

impl<'a> Scattered<'a> {
    /// Appends `len` bytes at `address`, unless some of them are not in `memory`.
    pub fn push(&mut self, memory: &'a GuestMemoryMmap, address: GuestAddress, len: usize) -> bool {
        let before = self.pieces.len();
        let mut slices = memory.get_slices(address, len);
        let inside = slices.all(|slice| slice.map(|slice| self.pieces.push(slice)).is_ok());
        match inside {
            true => self.len += len,
            false => self.pieces.truncate(before),
        }
        inside
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Fills `bytes` from `offset` on, as far as the buffer reaches.
    pub fn read(&self, offset: usize, bytes: &mut [u8]) {
        self.each_piece(offset, bytes.len(), |piece, range| _ = piece.copy_to(&mut bytes[range]));
    }

    /// Writes `bytes` at `offset`, as far as the buffer reaches, and returns how many fitted.
    pub fn write(&self, offset: usize, bytes: &[u8]) -> usize {
        self.each_piece(offset, bytes.len(), |piece, range| piece.copy_from(&bytes[range]))
    }

    /// All bytes from `offset` on, if they are contiguous.
    pub fn window_from(&self, offset: usize) -> Option<Window> {
        let (mut start, mut contiguous) = (None, true);
        let len = self.each_piece(offset, self.len, |piece, range| {
            let address = piece.ptr_guard_mut().as_ptr().expose_provenance();
            contiguous &= address == *start.get_or_insert(address) + range.start;
        });
        let start = std::ptr::with_exposed_provenance_mut(start.filter(|_| contiguous)?);
        Some(Window::new(start, len))
    }

    /// Visits the pieces of `len` bytes at `offset`, each with its place among those bytes.
    fn each_piece(
        &self,
        mut offset: usize,
        len: usize,
        mut visit: impl FnMut(VolatileSlice<'a>, Range<usize>),
    ) -> usize {
        let mut done = 0;
        for piece in &self.pieces {
            if done == len {
                break;
            }
            let skipped = offset.min(piece.len());
            offset -= skipped;
            let count = (piece.len() - skipped).min(len - done);
            if count > 0
                && let Ok(part) = piece.subslice(skipped, count)
            {
                visit(part, done..done + count);
                done += count;
            }
        }
        done
    }
}
