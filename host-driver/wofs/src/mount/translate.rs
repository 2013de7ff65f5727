//! Between FUSE's types and ours.

use std::time::SystemTime;

use fuser::{Errno, FileAttr, FileHandle, FileType, INodeNo, Owner, RenameFlags, TimeOrNow};

use crate::{Attributes, Ino, Kind, MAX_OBJECT, NewInode, Rename};

/// A file's handle says only whether it is open for writing.
pub(super) const WRITING: FileHandle = FileHandle(1);

pub(super) fn handle(flags: i32) -> FileHandle {
    if flags & libc::O_ACCMODE == libc::O_RDONLY { FileHandle(0) } else { WRITING }
}

#[doc(hidden)]
impl From<INodeNo> for Ino {
    fn from(ino: INodeNo) -> Self {
        Self(ino.0)
    }
}

pub(super) fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharacterDevice(_) => FileType::CharDevice,
        Kind::BlockDevice(_) => FileType::BlockDevice,
    }
}

pub(super) fn kind(mode: u32, device: u32) -> Result<Kind, Errno> {
    match mode & libc::S_IFMT {
        libc::S_IFREG => Ok(Kind::File),
        libc::S_IFIFO => Ok(Kind::Fifo),
        libc::S_IFSOCK => Ok(Kind::Socket),
        libc::S_IFCHR => Ok(Kind::CharacterDevice(device)),
        libc::S_IFBLK => Ok(Kind::BlockDevice(device)),
        _ => Err(Errno::EINVAL),
    }
}

/// The kernel has applied the umask.
pub(super) fn new(kind: Kind, mode: u32, Owner { uid, gid }: Owner) -> NewInode<'static> {
    NewInode { kind, mode: mode as u16, uid, gid, target: &[] }
}

pub(super) fn file_attr(attributes: Attributes) -> FileAttr {
    let Attributes { ino, kind, mode, uid, gid, links, size, accessed, modified, changed } =
        attributes;
    FileAttr {
        ino: INodeNo(ino.0),
        size,
        blocks: size.div_ceil(512),
        atime: accessed,
        mtime: modified,
        ctime: changed,
        crtime: changed,
        kind: file_type(kind),
        perm: mode,
        nlink: links,
        uid,
        gid,
        rdev: match kind {
            Kind::CharacterDevice(device) | Kind::BlockDevice(device) => device,
            _ => 0,
        },
        blksize: MAX_OBJECT as u32,
        flags: 0,
    }
}

pub(super) fn time(time: TimeOrNow) -> SystemTime {
    match time {
        TimeOrNow::SpecificTime(time) => time,
        TimeOrNow::Now => SystemTime::now(),
    }
}

pub(super) fn rename(flags: RenameFlags) -> Result<Rename, Errno> {
    match flags {
        RenameFlags::RENAME_NOREPLACE => Ok(Rename::NoReplace),
        RenameFlags::RENAME_EXCHANGE => Ok(Rename::Exchange),
        _ if flags.is_empty() => Ok(Rename::Replace),
        _ => Err(Errno::EINVAL),
    }
}
