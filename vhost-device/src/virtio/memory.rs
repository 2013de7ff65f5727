//! Checks on the memory that a front end hands over.
//!
//! A guest whose memory is not shared is the commonest mistake in a QEMU command line, and
//! vhost-user has no message for it. It shows in two ways, and both get an explanation.

use std::io;
use std::os::unix::fs::FileExt;

use tracing::error;
use vm_memory::{GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion, GuestRegionMmap};

/// How far into each region to look for a sign of life.
const SEARCHED: u64 = 16 << 20;

/// Refuses a region that is longer than its file: touching its end would raise SIGBUS.
pub fn check_sizes(memory: &GuestMemoryMmap) -> io::Result<()> {
    for region in memory.iter() {
        let Some(source) = region.file_offset() else { continue };
        let file = source.file().metadata()?;
        if file.is_file() && file.len().saturating_sub(source.start()) < region.len() {
            return Err(io::Error::other("a memory region is longer than its file"));
        }
    }
    Ok(())
}

/// Watches a client's start for memory that is not shared.
pub struct Sharing {
    client: u64,
    stage: Stage,
}

#[derive(PartialEq)]
enum Stage {
    Connected,
    Starting,
    Judged,
}

impl Sharing {
    pub fn new(client: u64) -> Self {
        let stage = Stage::Connected;
        Self { client, stage }
    }

    pub fn device_starting(&mut self) {
        if self.stage == Stage::Connected {
            self.stage = Stage::Starting;
        }
    }

    /// With `share=off`, QEMU sends a file that it has mapped privately, and which stays blank.
    pub fn queue_started(&mut self, memory: &GuestMemoryMmap) {
        if self.stage == Stage::Starting {
            self.stage = Stage::Judged;
            if memory.iter().all(is_blank) {
                self.explain("all that it sent is blank");
            }
        }
    }

    /// Without a memory backend QEMU has no file to send, and gives up in mid-start.
    pub fn client_left(&self, memory: &GuestMemoryMmap) {
        if self.stage == Stage::Starting && memory.num_regions() == 0 {
            self.explain("it started the device without sending any");
        }
    }

    fn explain(&self, symptom: &str) {
        error!(
            "client {}: the guest's memory is not shared ({symptom}); give QEMU \
             -object memory-backend-memfd,id=mem,size=SIZE,share=on -machine memory-backend=mem",
            self.client
        );
    }
}

/// Reads the file, not the mapping, which would allocate every page that it touched.
fn is_blank(region: &GuestRegionMmap) -> bool {
    let Some(source) = region.file_offset() else {
        return false;
    };
    let mut page = [0; 4096];
    (0..region.len().min(SEARCHED)).step_by(page.len()).all(|offset| {
        let read = source.file().read_at(&mut page, source.start() + offset);
        read.is_ok() && page == [0; 4096]
    })
}
