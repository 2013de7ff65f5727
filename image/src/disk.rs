//! An image file as many threads use it at once.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, ErrorKind, IoSliceMut};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use osd_store::MediumError;
use parking_lot::Mutex;
use rustix::io::{Errno, ReadWriteFlags, preadv2};

use crate::backlog::Backlog;

const TMPFS_MAGIC: u32 = 0x0102_1994;
/// How many fetches are remembered where the kernel does not tell what it has cached.
const REMEMBERED_FETCHES: usize = 256;

pub struct Disk {
    pub file: File,
    pub writable: bool,
    pub backlog: Backlog,
    /// Linux reports a failure to only one flush, so they take turns and it is kept for the rest.
    flushes: Mutex<Result<(), MediumError>>,
    is_in_memory: bool,
    /// Whether the file system can refuse a read that would wait.
    can_refuse: AtomicBool,
    fetched: Mutex<VecDeque<Range<u64>>>,
}

impl Disk {
    pub fn new(file: File, writable: bool) -> Self {
        // A block device's node lies on a tmpfs too.
        let is_in_memory = file.metadata().is_ok_and(|it| it.is_file())
            && rustix::fs::fstatfs(&file).is_ok_and(|it| it.f_type as u32 == TMPFS_MAGIC);
        Self {
            backlog: Backlog::of(&file),
            file,
            writable,
            flushes: Mutex::new(Ok(())),
            is_in_memory,
            can_refuse: AtomicBool::new(true),
            fetched: Mutex::default(),
        }
    }

    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), MediumError> {
        self.file.read_exact_at(buffer, offset).map_err(medium_error)
    }

    /// Returns false instead of waiting for bytes that are not in the host's cache.
    pub fn try_read(&self, offset: u64, buffer: &mut [u8]) -> Result<bool, MediumError> {
        if !self.is_in_memory && self.can_refuse.load(Relaxed) {
            match preadv2(
                &self.file,
                &mut [IoSliceMut::new(buffer)],
                offset,
                ReadWriteFlags::NOWAIT,
            ) {
                Ok(length) => return Ok(length == buffer.len()),
                Err(Errno::AGAIN | Errno::INTR) => return Ok(false),
                Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL | Errno::PERM) => {
                    self.can_refuse.store(false, Relaxed);
                }
                Err(error) => return Err(medium_error(error.into())),
            }
        }
        let end = offset + buffer.len() as u64;
        let covers = |fetched: &Range<u64>| fetched.start <= offset && end <= fetched.end;
        let is_cached = self.is_in_memory || self.fetched.lock().iter().any(covers);
        if is_cached { self.read(offset, buffer).map(|()| true) } else { Ok(false) }
    }

    /// Notes that bytes are being read to bring them into the host's cache.
    pub fn note_fetch(&self, bytes: &Range<u64>) {
        if !self.can_refuse.load(Relaxed) {
            let mut fetched = self.fetched.lock();
            fetched.truncate(REMEMBERED_FETCHES - 1);
            fetched.push_front(bytes.clone());
        }
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), MediumError> {
        if !self.writable {
            return Err(MediumError::ReadOnly);
        }
        self.file.write_all_at(bytes, offset).map_err(medium_error)?;
        self.backlog.add(bytes.len());
        Ok(())
    }

    pub fn flush(&self) -> Result<(), MediumError> {
        let mut result = self.flushes.lock();
        if self.writable && result.is_ok() {
            *result = self.backlog.settle(|| self.file.sync_data()).map_err(medium_error);
        }
        *result
    }
}

fn medium_error(error: io::Error) -> MediumError {
    match error.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => MediumError::NoSpace,
        ErrorKind::ReadOnlyFilesystem => MediumError::ReadOnly,
        _ => MediumError::Failed,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn where_the_kernel_cannot_refuse_a_read_only_what_was_fetched_counts_as_cached() {
        let mut disk = Disk::new(tempfile::tempfile().unwrap(), true);
        (disk.is_in_memory, disk.can_refuse) = (false, AtomicBool::new(false));
        disk.write(0, &[7; 8192]).unwrap();
        let mut block = [0; 4096];
        assert_eq!(disk.try_read(4096, &mut block), Ok(false));
        disk.note_fetch(&(4096..8192));
        assert_eq!(disk.try_read(0, &mut block), Ok(false));
        assert_eq!((disk.try_read(4096, &mut block), block), (Ok(true), [7; 4096]));
    }
}
