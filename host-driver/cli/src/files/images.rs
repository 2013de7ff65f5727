//! Keeps a device's image from being the FILE of a command.

use std::fs::{self, File, Metadata, TryLockError};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use anyhow::{Result, bail};

use super::is_storage;
use crate::session::Session;

/// Keeps output away from the device's image, and from that of any other that is running.
pub fn refuse_as_output(file: &File, name: &str, session: &Session) -> Result<()> {
    refuse_device(&file.metadata()?, name, session)?;
    refuse_locked(file, name)
}

/// Reading a locked file is harmless unless it may be this very daemon's image.
pub fn refuse_as_input(file: &File, name: &str, session: &Session) -> Result<()> {
    match refuse_device(&file.metadata()?, name, session)? {
        Some(device) if device.file_type().is_socket() => refuse_locked(file, name),
        _ => Ok(()),
    }
}

/// Reading the image into itself would fill it, and writing it would destroy it. Returns what is
/// at the device's path.
fn refuse_device(file: &Metadata, name: &str, session: &Session) -> Result<Option<Metadata>> {
    match fs::metadata(session.path()?) {
        Ok(device) if same(&device, file) => bail!("{name} is the device itself"),
        device => Ok(device.ok()),
    }
}

/// A daemon's image is known only by its lock.
fn refuse_locked(file: &File, name: &str) -> Result<()> {
    // On a new description of the file our lock ends here, and leaves the caller's own alone.
    if is_storage(&file.metadata()?)
        && let Ok(again) = File::open(format!("/proc/self/fd/{}", file.as_raw_fd()))
        && matches!(again.try_lock_shared(), Err(TryLockError::WouldBlock))
    {
        bail!("{name} is locked by another program, as a running device's image is");
    }
    Ok(())
}

fn same(a: &Metadata, b: &Metadata) -> bool {
    let both_block = a.file_type().is_block_device() && b.file_type().is_block_device();
    (a.dev(), a.ino()) == (b.dev(), b.ino()) || both_block && a.rdev() == b.rdev()
}
