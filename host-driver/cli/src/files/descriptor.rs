//! Writing to a path such as `/dev/fd/3`, which stands for a file that is open.

#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io;
use std::os::fd::{BorrowedFd, RawFd};
use std::path::Path;

use rustix::io::{FdFlags, fcntl_getfd};

use super::{folder_of, last_link};

/// Shares the caller's position and access mode, which opening the path again would not. Any other
/// path is appended to.
pub fn open_descriptor(path: &Path) -> io::Result<File> {
    let (Ok(link) | Err(link)) = last_link(path);
    let is_ours = fs::canonicalize(folder_of(&link))? == fs::canonicalize("/proc/self/fd")?;
    let number = link.file_name().and_then(|name| name.to_str()?.parse::<u16>().ok());
    let Some(number) = number.filter(|_| is_ours && link.is_symlink()) else {
        return File::options().append(true).open(path);
    };
    // SAFETY: its link shows that it is open, and no other thread closes files.
    let descriptor = unsafe { BorrowedFd::borrow_raw(RawFd::from(number)) };
    // Such as the image, which has taken a number that the caller left free.
    if fcntl_getfd(descriptor)?.contains(FdFlags::CLOEXEC) {
        return Err(io::Error::other("that descriptor was not passed to this program"));
    }
    Ok(descriptor.try_clone_to_owned()?.into())
}
