//! The "guest memory" of a front end that has no guest.
//!
//! Each allocation is a memfd of its own, and its physical address is the address of its mapping.
//! So a daemon sees the memory of its own connection and nothing else, and what it writes after
//! we have let go lands in pages that nobody reads.

#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::fs::File;
use std::ptr::NonNull;
use std::sync::{Mutex, MutexGuard, PoisonError};

use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};
use vhost::VhostUserMemoryRegionInfo;
use virtio_drivers::{BufferDirection, Hal, PAGE_SIZE, PhysAddr};
use vm_memory::{FileOffset, GuestAddress, GuestRegionMmap, MmapRegion};

/// `Hal` has no receiver, so the live allocations of all connections are kept here, by address.
static REGIONS: Mutex<BTreeMap<PhysAddr, GuestRegionMmap>> = Mutex::new(BTreeMap::new());

fn regions() -> MutexGuard<'static, BTreeMap<PhysAddr, GuestRegionMmap>> {
    REGIONS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Describes the allocation that starts at `address`. The descriptor in it lives as long as
/// the allocation.
pub fn describe(address: PhysAddr) -> Option<VhostUserMemoryRegionInfo> {
    VhostUserMemoryRegionInfo::from_guest_region(regions().get(&address)?).ok()
}

fn allocate(size: usize) -> Option<(PhysAddr, NonNull<u8>)> {
    let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
    let file = File::from(memfd_create("osd-driver", flags).ok()?);
    file.set_len(size as u64).ok()?;
    // A daemon that shrank the file would kill us with SIGBUS.
    fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL).ok()?;
    let mapping = MmapRegion::from_file(FileOffset::new(file, 0), size).ok()?;
    let start = NonNull::new(mapping.as_ptr())?;
    let address = start.as_ptr() as PhysAddr;
    regions().insert(address, GuestRegionMmap::new(mapping, GuestAddress(address))?);
    Some((address, start))
}

pub struct SharedMemory;

// SAFETY: every allocation is a fresh mapping of a fresh file, hence zeroed, page-aligned and
// unaliased, and it stays mapped until `dma_dealloc`.
unsafe impl Hal for SharedMemory {
    fn dma_alloc(pages: usize, _: BufferDirection) -> (PhysAddr, NonNull<u8>) {
        allocate(pages * PAGE_SIZE).unwrap_or((0, NonNull::dangling()))
    }

    unsafe fn dma_dealloc(address: PhysAddr, _: NonNull<u8>, _: usize) -> i32 {
        regions().remove(&address);
        0
    }

    unsafe fn mmio_phys_to_virt(_: PhysAddr, _: usize) -> NonNull<u8> {
        unreachable!("vhost-user has no registers")
    }

    // The queue only shares parts of what it allocated here, which the daemon has mapped.
    unsafe fn share(buffer: NonNull<[u8]>, _: BufferDirection) -> PhysAddr {
        buffer.cast::<u8>().as_ptr() as PhysAddr
    }

    unsafe fn unshare(_: PhysAddr, _: NonNull<[u8]>, _: BufferDirection) {}
}
