//! A locked file or block device as the store's medium.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use osd_store::{Medium, MediumError};
use rustix::fs::OFlags;

use crate::disk::Disk;
use crate::error::Reason;

pub struct FileMedium {
    pub disk: Arc<Disk>,
    size: u64,
    pub is_block_device: bool,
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
        Self::lock_as(file, writable, kind.is_block_device())
    }

    /// Takes a regular file that is open for writing.
    pub fn lock(file: File) -> Result<Self, Reason> {
        Self::lock_as(file, true, false)
    }

    fn lock_as(mut file: File, writable: bool, is_block_device: bool) -> Result<Self, Reason> {
        file.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Reason::InUse,
            TryLockError::Error(error) => error.into(),
        })?;
        let size = file.seek(SeekFrom::End(0))?;
        Ok(Self { disk: Arc::new(Disk::new(file, writable)), size, is_block_device })
    }

    /// Prepares for formatting: a file becomes `size` bytes of holes, and of a block device only
    /// the first `size` bytes are used.
    pub fn resize(&mut self, size: u64) -> Result<(), Reason> {
        if !self.disk.writable {
            return Err(io::Error::from(ErrorKind::PermissionDenied).into());
        }
        if self.is_block_device && size > self.size {
            return Err(Reason::DeviceTooSmall(self.size));
        }
        if !self.is_block_device {
            // A size that the file system refuses must fail before the contents go.
            for length in [size.max(self.size), 0, size] {
                self.disk.file.set_len(length)?;
            }
        }
        self.size = size;
        Ok(())
    }
}

impl Drop for FileMedium {
    /// A child that another thread is just starting shares the descriptor, and would keep the lock.
    fn drop(&mut self) {
        self.disk.file.unlock().ok();
    }
}

impl Medium for FileMedium {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<(), MediumError> {
        self.disk.read(offset, buffer)
    }

    fn try_read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<bool, MediumError> {
        self.disk.try_read(offset, buffer)
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), MediumError> {
        self.disk.write(offset, bytes)
    }

    fn is_read_only(&self) -> bool {
        !self.disk.writable
    }

    fn flush(&mut self) -> Result<(), MediumError> {
        self.disk.flush()
    }
}
