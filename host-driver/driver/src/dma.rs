//! Memory that the device can reach.

#![allow(unsafe_code)]

use core::marker::PhantomData;
use core::ptr::NonNull;

use virtio_drivers::{BufferDirection, Hal, PAGE_SIZE, PhysAddr};

use crate::Error;

pub struct DmaBuffer<H: Hal> {
    address: PhysAddr,
    start: NonNull<u8>,
    pages: usize,
    hal: PhantomData<fn() -> H>,
}

// SAFETY: the buffer owns its allocation, which `Hal` does not tie to a thread.
unsafe impl<H: Hal> Send for DmaBuffer<H> {}

impl<H: Hal> DmaBuffer<H> {
    pub fn new(size: usize) -> Result<Self, Error> {
        let pages = size.div_ceil(PAGE_SIZE);
        match H::dma_alloc(pages, BufferDirection::Both) {
            (0, _) => Err(Error::NoMemory),
            (address, start) => Ok(Self { address, start, pages, hal: PhantomData }),
        }
    }

    /// Where the device finds the buffer.
    pub fn address(&self) -> PhysAddr {
        self.address
    }

    /// Points to `len` bytes at `offset`. Panics if they do not lie within the buffer.
    pub fn part(&self, offset: usize, len: usize) -> NonNull<[u8]> {
        let size = self.pages * PAGE_SIZE;
        assert!(offset <= size && len <= size - offset);
        // SAFETY: the offset was just checked to lie within the allocation.
        NonNull::slice_from_raw_parts(unsafe { self.start.add(offset) }, len)
    }
}

impl<H: Hal> Drop for DmaBuffer<H> {
    fn drop(&mut self) {
        // SAFETY: these are the values of one `dma_alloc`, released only here.
        unsafe { H::dma_dealloc(self.address, self.start, self.pages) };
    }
}
