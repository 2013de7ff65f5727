//! A guest's physical memory and a device's registers, as a process sees them.
//!
//! Huge pages are never swapped or compacted, and each is contiguous, so their addresses can be
//! given to a device.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::ptr::{self, NonNull};
use std::sync::{Mutex, MutexGuard, PoisonError};

use virtio_drivers::{BufferDirection, Hal, PAGE_SIZE, PhysAddr};
use vm_memory::{FileOffset, MmapRegion};

use super::at;

pub const HUGE_PAGE: usize = 2 << 20;
/// Huge pages within this allowance are made on demand, and go back to the system afterwards.
const OVERCOMMIT: &str = "/sys/kernel/mm/hugepages/hugepages-2048kB/nr_overcommit_hugepages";
const FRAME_NUMBER: u64 = (1 << 55) - 1;

/// Bytes that are contiguous both for us and for the device.
struct Window {
    ours: usize,
    physical: PhysAddr,
    size: usize,
}

/// `Hal` has no receiver, so the windows of all devices are kept here.
static WINDOWS: Mutex<Vec<Window>> = Mutex::new(Vec::new());

thread_local! {
    /// The start and end of what `dma_alloc` may still hand out.
    static UNUSED: Cell<(usize, usize)> = const { Cell::new((0, 0)) };
}

fn windows() -> MutexGuard<'static, Vec<Window>> {
    WINDOWS.lock().unwrap_or_else(PoisonError::into_inner)
}

fn physical(ours: usize) -> PhysAddr {
    let within = |window: &Window| {
        let offset = ours.checked_sub(window.ours).filter(|offset| *offset < window.size)?;
        Some(window.physical + offset as PhysAddr)
    };
    windows().iter().find_map(within).expect("the queue shares only what it allocated")
}

fn pointer(address: usize) -> NonNull<u8> {
    NonNull::new(ptr::with_exposed_provenance_mut(address)).expect("no mapping is at address 0")
}

/// A mapped file, whose windows last as long as it does.
pub struct Mapping(MmapRegion);

impl Mapping {
    fn new(file: File, size: usize) -> io::Result<Self> {
        MmapRegion::build(
            Some(FileOffset::new(file, 0)),
            size,
            rustix::mm::ProtFlags::READ.union(rustix::mm::ProtFlags::WRITE).bits() as i32,
            rustix::mm::MapFlags::SHARED.union(rustix::mm::MapFlags::POPULATE).bits() as i32,
        )
        .map(Self)
        .map_err(io::Error::other)
    }

    fn start(&self) -> usize {
        self.0.as_ptr().expose_provenance()
    }

    pub fn registers(file: File, physical: PhysAddr, size: usize) -> io::Result<Self> {
        let mapping = Self::new(file, size)?;
        windows().push(Window { ours: mapping.start(), physical, size });
        Ok(mapping)
    }

    /// Fills an empty file of hugetlbfs with at least `size` bytes of zeros.
    pub fn locked(file: File, size: usize) -> io::Result<Self> {
        let (pages, size) = (size.div_ceil(HUGE_PAGE), size.next_multiple_of(HUGE_PAGE));
        file.set_len(size as u64)?;
        let mapping = Self::new(file.try_clone()?, size).or_else(|_| {
            at(Path::new(OVERCOMMIT), |path| {
                let allowed: usize = fs::read_to_string(path)?.trim().parse().unwrap_or(0);
                fs::write(path, (allowed + pages).to_string())?;
                Ok(Self::new(file, size)
                    .inspect_err(|_| drop(fs::write(path, allowed.to_string()))))
            })?
            .map_err(|_| io::Error::other(format!("there is no room for {pages} huge pages")))
        })?;

        let map = File::open("/proc/self/pagemap")?;
        let page_size = rustix::param::page_size();
        for ours in (mapping.start()..).step_by(HUGE_PAGE).take(pages) {
            let mut entry = [0; 8];
            map.read_exact_at(&mut entry, (ours / page_size * 8) as u64)?;
            let physical = (u64::from_ne_bytes(entry) & FRAME_NUMBER) * page_size as u64;
            if physical == 0 {
                return Err(io::Error::other(
                    "physical addresses are shown only with CAP_SYS_ADMIN",
                ));
            }
            windows().push(Window { ours, physical, size: HUGE_PAGE });
        }
        Ok(mapping)
    }

    /// Lets `work` allocate from this mapping.
    ///
    /// # Safety
    ///
    /// The mapping must be new from [`Self::locked`], and outlast every access to what is allocated.
    pub unsafe fn allocate_during<T>(&self, work: impl FnOnce() -> T) -> T {
        UNUSED.set((self.start(), self.start() + self.0.size()));
        let result = work();
        UNUSED.set((0, 0));
        result
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        let ours = self.start()..self.start() + self.0.size();
        windows().retain(|window| !ours.contains(&window.ours));
    }
}

pub struct GuestMemory;

// SAFETY: allocations are disjoint, page-aligned parts of a new and therefore zeroed mapping. The
// rings come first and lie within one huge page; the queue splits its requests at the others.
unsafe impl Hal for GuestMemory {
    fn dma_alloc(pages: usize, _: BufferDirection) -> (PhysAddr, NonNull<u8>) {
        let (start, end) = UNUSED.get();
        if pages * PAGE_SIZE > end - start {
            return (0, NonNull::dangling());
        }
        UNUSED.set((start + pages * PAGE_SIZE, end));
        (physical(start), pointer(start))
    }

    // The mapping goes as a whole.
    unsafe fn dma_dealloc(_: PhysAddr, _: NonNull<u8>, _: usize) -> i32 {
        0
    }

    unsafe fn mmio_phys_to_virt(address: PhysAddr, size: usize) -> NonNull<u8> {
        let within = |window: &Window| {
            let offset = usize::try_from(address.checked_sub(window.physical)?).ok()?;
            (window.size.checked_sub(offset)? >= size).then(|| window.ours + offset)
        };
        pointer(windows().iter().find_map(within).expect("all of the device's regions are mapped"))
    }

    unsafe fn share(buffer: NonNull<[u8]>, _: BufferDirection) -> PhysAddr {
        physical(buffer.addr().get())
    }

    unsafe fn unshare(_: PhysAddr, _: NonNull<[u8]>, _: BufferDirection) {}
}
