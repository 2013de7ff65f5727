//! Insert and cut on a mounted file. FUSE does not pass `fallocate`'s modes for them on.
//!
//! The file must be open for writing. `docs/wofs.md` gives the requests for other languages.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;

use rustix::ioctl::{Opcode, Setter, ioctl, opcode};

pub(crate) type Argument = [u64; 3];

/// Inserts the first `length` bytes of the source, or with source 0 that many zeros.
pub(crate) const INSERT: Opcode = opcode::write::<Argument>(b'w', 0x70);
/// Cuts `length` bytes out. The source is 0.
pub(crate) const CUT: Opcode = opcode::write::<Argument>(b'w', 0x71);

/// Inserts all of `source`, whole or not at all. That is a file of the caller's on the same mount,
/// which is open and has been unlinked.
pub fn insert(file: &File, offset: u64, source: &File) -> io::Result<()> {
    let source = source.metadata()?;
    if source.dev() != file.metadata()?.dev() {
        return Err(io::ErrorKind::CrossesDevices.into());
    }
    request::<INSERT>(file, [offset, source.len(), source.ino()])
}

/// Inserts zeros that take no space.
pub fn insert_zeros(file: &File, offset: u64, length: u64) -> io::Result<()> {
    request::<INSERT>(file, [offset, length, 0])
}

/// Cuts bytes out. A range that passes the end truncates the file.
pub fn cut(file: &File, offset: u64, length: u64) -> io::Result<()> {
    request::<CUT>(file, [offset, length, 0])
}

fn request<const OPCODE: Opcode>(file: &File, argument: Argument) -> io::Result<()> {
    // Another driver could give the same number another meaning.
    if !file.metadata()?.is_file() {
        return Err(rustix::io::Errno::NOTTY.into());
    }
    // SAFETY: the opcode says that the kernel only reads an `Argument`, which holds no pointers.
    Ok(unsafe { ioctl(file, Setter::<OPCODE, Argument>::new(argument)) }?)
}
