//! A locked file or block device as the store's medium.

use std::cell::OnceCell;
use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::Path;

use osd_store::{Check, Medium, MediumError};
use parking_lot::Mutex;
use rustix::fs::OFlags;

use crate::Backlog;
use crate::error::Reason;
use crate::helper::Helper;

/// A long read goes in parts that are still in the processor's cache when they are checked.
const PART: usize = 64 << 10;
/// From this many parts on, a second thread takes some.
const SHARED_PARTS: usize = 4;

pub struct FileMedium {
    file: File,
    size: u64,
    writable: bool,
    pub is_block_device: bool,
    pub backlog: Backlog,
    /// Started by the first long read.
    helper: OnceCell<Option<Helper>>,
}

impl FileMedium {
    /// Opens for writing, or failing that for reading.
    pub fn open(path: &Path) -> Result<Self, Reason> {
        // Opening a FIFO or a terminal could block, so look first.
        let kind = fs::metadata(path)?.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            return Err(Reason::WrongFileType);
        }
        // On a block device this fails if a file system is mounted from it.
        let exclusive = if kind.is_block_device() { OFlags::EXCL.bits() as i32 } else { 0 };
        let open =
            |write| OpenOptions::new().read(true).write(write).custom_flags(exclusive).open(path);
        let (file, writable) = match open(true) {
            Ok(file) => (file, true),
            Err(error) => match error.kind() {
                ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => {
                    (open(false)?, false)
                }
                ErrorKind::ResourceBusy => return Err(Reason::InUse),
                _ => return Err(error.into()),
            },
        };
        let mut medium = Self::lock(file)?;
        (medium.writable, medium.is_block_device) = (writable, kind.is_block_device());
        Ok(medium)
    }

    /// Takes a regular file that is open for writing.
    pub fn lock(mut file: File) -> Result<Self, Reason> {
        file.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Reason::InUse,
            TryLockError::Error(error) => error.into(),
        })?;
        Ok(Self {
            size: file.seek(SeekFrom::End(0))?,
            backlog: Backlog::of(&file),
            file,
            writable: true,
            is_block_device: false,
            helper: OnceCell::new(),
        })
    }

    /// Prepares for formatting: a file becomes `size` bytes of holes, and of a block device only
    /// the first `size` bytes are used.
    pub fn resize(&mut self, size: u64) -> Result<(), Reason> {
        if !self.writable {
            return Err(io::Error::from(ErrorKind::PermissionDenied).into());
        }
        if self.is_block_device && size > self.size {
            return Err(Reason::DeviceTooSmall(self.size));
        }
        if !self.is_block_device {
            // A size that the file system refuses must fail before the contents go.
            for length in [size.max(self.size), 0, size] {
                self.file.set_len(length)?;
            }
        }
        self.size = size;
        Ok(())
    }
}

impl Drop for FileMedium {
    /// A child that another thread is just starting shares the descriptor, and would keep the lock.
    fn drop(&mut self) {
        self.file.unlock().ok();
    }
}

fn medium_error(error: io::Error) -> MediumError {
    match error.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => MediumError::NoSpace,
        ErrorKind::ReadOnlyFilesystem => MediumError::ReadOnly,
        _ => MediumError::Failed,
    }
}

impl Medium for FileMedium {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<(), MediumError> {
        self.file.read_exact_at(buffer, offset).map_err(medium_error)
    }

    fn read_checked(
        &mut self,
        offset: u64,
        buffer: &mut [u8],
        check: Check<'_>,
    ) -> Result<bool, MediumError> {
        if buffer.len() < SHARED_PARTS * PART {
            return self.read(offset, buffer).map(|()| check(0, buffer));
        }
        let parts = Mutex::new(buffer.chunks_mut(PART).zip((0..).step_by(PART)));
        let (next, outcome) = (|| parts.lock().next(), Mutex::new(Ok(true)));
        let work = || {
            while let Some((part, at)) = next() {
                let read = self.file.read_exact_at(part, offset + at as u64).map_err(medium_error);
                if let failure @ (Ok(false) | Err(_)) = read.map(|()| check(at, part)) {
                    *outcome.lock() = failure;
                }
            }
        };
        self.helper.get_or_init(Helper::start);
        match self.helper.get_mut() {
            Some(Some(helper)) => helper.share(&work),
            _ => work(),
        }
        outcome.into_inner()
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), MediumError> {
        if !self.writable {
            return Err(MediumError::ReadOnly);
        }
        self.file.write_all_at(bytes, offset).map_err(medium_error)?;
        self.backlog.add(bytes.len());
        Ok(())
    }

    fn is_read_only(&self) -> bool {
        !self.writable
    }

    fn flush(&mut self) -> Result<(), MediumError> {
        if !self.writable {
            return Ok(());
        }
        self.backlog.settle(|| self.file.sync_data()).map_err(medium_error)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_read_has_each_part_checked_in_its_place() {
        let mut medium = FileMedium::lock(tempfile::tempfile().unwrap()).unwrap();
        let data: Vec<u8> = (0..10 * PART + 4096).map(|at| (at / 4096) as u8).collect();
        medium.write(4096, &data).unwrap();
        let mut found = vec![0; data.len()];
        let is_right = |at: usize, part: &[u8]| data[at..].starts_with(part);
        assert_eq!(medium.read_checked(4096, &mut found, &is_right), Ok(true));
        assert!(found == data);
        for bad in (0..data.len()).step_by(PART) {
            assert_eq!(medium.read_checked(4096, &mut found, &|at, _| at != bad), Ok(false));
        }
        assert_eq!(medium.read_checked(8192, &mut found, &|_, _| true), Err(MediumError::Failed));
    }
}
