//! The heap, which only functions use, and its high-water mark.

#![allow(unsafe_code)]

use core::alloc::{GlobalAlloc, Layout};
use core::ops::Range;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use embedded_alloc::TlsfHeap;

struct Counting {
    heap: TlsfHeap,
    used: AtomicUsize,
    peak: AtomicUsize,
}

#[global_allocator]
static HEAP: Counting =
    Counting { heap: TlsfHeap::empty(), used: AtomicUsize::new(0), peak: AtomicUsize::new(0) };

/// # Safety
///
/// `region` is RAM that nothing else uses.
pub unsafe fn init(region: Range<usize>) {
    // SAFETY: the caller vouches for the region, and a second call panics.
    unsafe { HEAP.heap.init(region.start, region.len()) }
}

/// The most bytes that were allocated at once.
pub fn peak() -> usize {
    HEAP.peak.load(Relaxed)
}

// SAFETY: both calls go unchanged to an allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's obligations are the same.
        let block = unsafe { self.heap.alloc(layout) };
        if !block.is_null() {
            let used = self.used.fetch_add(layout.size(), Relaxed) + layout.size();
            self.peak.fetch_max(used, Relaxed);
        }
        block
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        self.used.fetch_sub(layout.size(), Relaxed);
        // SAFETY: the caller's obligations are the same.
        unsafe { self.heap.dealloc(block, layout) }
    }
}
