//! The file or pipe that a trace goes to.

use std::fs::{File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Result, bail, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::OFlags;
use rustix::io::{Errno, retry_on_intr};

use super::tcp::MAGIC;

/// The whole device waits while a pipe is full, so a reader that has stopped must end the trace.
const PATIENCE: Timespec = Timespec { tv_sec: 5, tv_nsec: 0 };

pub struct Sink {
    file: File,
    /// The buffer above writes once more when it is dropped, which must not wait again.
    is_stalled: bool,
}

impl Sink {
    pub fn claim(path: &Path) -> Result<Self> {
        let path = if osd_program::is_standard(path) { Path::new("/proc/self/fd/1") } else { path };
        let opened = (OpenOptions::new().write(true).create(true).truncate(false).mode(0o600))
            .custom_flags(OFlags::NONBLOCK.bits() as i32)
            .open(path);
        let is_pipe = || path.metadata().is_ok_and(|it| it.file_type().is_fifo());
        let file = match opened {
            Err(error) if Errno::from_io_error(&error) == Some(Errno::NXIO) && is_pipe() => {
                bail!("nobody reads this pipe; start the reader first")
            }
            opened => opened?,
        };
        let kind = file.metadata()?;
        ensure!(!kind.file_type().is_block_device(), "it is a block device");
        if kind.is_file() {
            if let Err(TryLockError::WouldBlock) = file.try_lock() {
                bail!("the file is in use");
            }
            let mut magic = [0; 4];
            let len = File::open(path)?.read_at(&mut magic, 0)?;
            ensure!(len == 0 || magic == MAGIC, "the file exists and is not a trace");
            file.set_len(0)?;
        }
        Ok(Self { file, is_stalled: false })
    }
}

impl Write for Sink {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        while !self.is_stalled {
            match self.file.write(data) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    let mut watched = [PollFd::new(&self.file, PollFlags::OUT)];
                    self.is_stalled = retry_on_intr(|| poll(&mut watched, Some(&PATIENCE)))? == 0;
                }
                written => return written,
            }
        }
        Err(io::Error::other(format!("its reader took nothing for {} s", PATIENCE.tv_sec)))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
