//! The kernel's requests, each turned into a call of the client.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::SystemTime;
use std::{io, thread};

use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    IoctlFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate,
    ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyOpen, ReplyStatfs,
    ReplyWrite, Request, TimeOrNow, WriteFlags,
};
use osd_models::Directory;

use super::translate::{self, WRITING, file_attr, file_type};
use super::{State, persistently, splice};
use crate::{Attributes, Changes, DirectoryEntry, Error, Ino, Kind, MAX_OBJECT, NewInode, Result};

const BLOCK: u64 = 4096;

pub(super) struct Operations(pub(super) Arc<State>);

fn answer<E: Into<Errno>>(reply: ReplyEmpty, result: Result<(), E>) {
    match result {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(error.into()),
    }
}

impl State {
    fn stat(&self, ino: Ino) -> Result<Attributes> {
        self.files.write_back(ino);
        self.wofs.stat(ino)
    }

    fn answer_entry(&self, reply: ReplyEntry, found: Result<Attributes>) {
        let stale = |found: &Attributes| self.files.write_back(found.ino);
        match found
            .and_then(|found| if stale(&found) { self.wofs.stat(found.ino) } else { Ok(found) })
        {
            Ok(found) => reply.entry(&self.cache, &file_attr(found), Generation(0)),
            Err(error) => reply.error(error.into()),
        }
    }

    fn answer_attributes(&self, reply: ReplyAttr, found: Result<Attributes>) {
        match found {
            Ok(found) => reply.attr(&self.cache, &file_attr(found)),
            Err(error) => reply.error(error.into()),
        }
    }

    fn listing(&self, directory: Ino) -> Result<Vec<DirectoryEntry>> {
        let dots = [(".", directory), ("..", self.wofs.parent(directory)?)];
        let dots = dots.map(|(name, ino)| DirectoryEntry {
            name: name.into(),
            ino,
            kind: Kind::Directory,
        });
        Ok(dots.into_iter().chain(self.wofs.list(directory)?).collect())
    }
}

// The signatures are fuser's, and would take a line for each argument.
#[rustfmt::skip]
impl Filesystem for Operations {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // An old kernel that lacks one of these is slower, or sees changes only at the next open.
        let wanted = InitFlags::FUSE_AUTO_INVAL_DATA | InitFlags::FUSE_PARALLEL_DIROPS;
        let _ = config.add_capabilities(wanted & config.capabilities());
        let _ = config.set_max_write(MAX_OBJECT as u32);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.0.answer_entry(reply, self.0.wofs.lookup(parent.into(), name.as_bytes()));
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.0.answer_attributes(reply, self.0.stat(ino.into()));
    }

    fn setattr(
        &self, _: &Request, ino: INodeNo, mode: Option<u32>, uid: Option<u32>, gid: Option<u32>,
        size: Option<u64>, accessed: Option<TimeOrNow>, modified: Option<TimeOrNow>,
        _: Option<SystemTime>, _: Option<FileHandle>, _: Option<SystemTime>, _: Option<SystemTime>,
        _: Option<SystemTime>, _: Option<BsdFileFlags>, _: bool, reply: ReplyAttr,
    ) {
        let (wofs, ino) = (&self.0.wofs, ino.into());
        self.0.files.write_back(ino);
        let resized = size.map_or(Ok(()), |size| persistently(|| wofs.set_size(ino, size)));
        // The kernel leaves the time of a truncation to us, even if the size stays the same.
        let modified = modified.or(size.map(|_| TimeOrNow::Now));
        let [accessed, modified] = [accessed, modified].map(|time| time.map(translate::time));
        let changes = Changes { mode: mode.map(|mode| mode as u16), uid, gid, accessed, modified };
        self.0.answer_attributes(reply, resized.and_then(|()| wofs.set_attributes(ino, changes)));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        match self.0.wofs.read_link(ino.into()) {
            Ok(target) => reply.data(&target),
            Err(error) => reply.error(error.into()),
        }
    }

    fn mknod(
        &self, _: &Request, parent: INodeNo, name: &OsStr, mode: u32, _: u32, device: u32,
        owner: Owner, reply: ReplyEntry,
    ) {
        let new = match translate::kind(mode, device) {
            Ok(kind) => translate::new(kind, mode, owner),
            Err(errno) => return reply.error(errno),
        };
        self.0.answer_entry(reply, self.0.wofs.create(parent.into(), name.as_bytes(), new));
    }

    fn mkdir(
        &self, _: &Request, parent: INodeNo, name: &OsStr, mode: u32, _: u32, owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = translate::new(Kind::Directory, mode, owner);
        self.0.answer_entry(reply, self.0.wofs.create(parent.into(), name.as_bytes(), new));
    }

    fn symlink(
        &self, _: &Request, parent: INodeNo, name: &OsStr, target: &Path, owner: Owner,
        reply: ReplyEntry,
    ) {
        let target = target.as_os_str().as_bytes();
        let new = NewInode { target, ..translate::new(Kind::Symlink, 0o777, owner) };
        self.0.answer_entry(reply, self.0.wofs.create(parent.into(), name.as_bytes(), new));
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.0.answer_entry(reply, self.0.wofs.link(ino.into(), parent.into(), name.as_bytes()));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer(reply, self.0.wofs.unlink(parent.into(), name.as_bytes()));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer(reply, self.0.wofs.remove_directory(parent.into(), name.as_bytes()));
    }

    fn rename(
        &self, _: &Request, parent: INodeNo, name: &OsStr, new_parent: INodeNo, new_name: &OsStr,
        flags: RenameFlags, _: Option<Owner>, reply: ReplyEmpty,
    ) {
        let from = (parent.into(), name.as_bytes());
        let to = (new_parent.into(), new_name.as_bytes());
        let how = translate::rename(flags);
        answer(reply, how.and_then(|how| Ok(self.0.wofs.rename(from, to, how)?)));
    }

    fn create(
        &self, _: &Request, parent: INodeNo, name: &OsStr, mode: u32, _: u32, flags: i32, _: bool,
        owner: Owner, reply: ReplyCreate,
    ) {
        let new = translate::new(Kind::File, mode, owner);
        match self.0.wofs.create(parent.into(), name.as_bytes(), new) {
            Ok(made) => {
                let handle = translate::handle(flags);
                self.0.files.open(made.ino, handle == WRITING);
                let (attributes, flags) = (file_attr(made), FopenFlags::empty());
                reply.created(&self.0.cache, &attributes, Generation(0), handle, flags);
            }
            // Another client was quicker. This makes the kernel look again, and open that file.
            Err(Error::Exists) if flags & libc::O_EXCL == 0 => reply.error(Errno::ESTALE),
            Err(error) => reply.error(error.into()),
        }
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let handle = translate::handle(flags.0);
        self.0.files.open(ino.into(), handle == WRITING);
        reply.opened(handle, FopenFlags::empty());
    }

    fn read(
        &self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, size: u32, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        self.0.files.write_back(ino.into());
        let mut buffer = vec![0; size as usize];
        match self.0.wofs.read(ino.into(), offset, &mut buffer) {
            Ok(length) => reply.data(&buffer[..length]),
            Err(error) => reply.error(error.into()),
        }
    }

    fn write(
        &self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, data: &[u8],
        origin: WriteFlags, flags: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let mapped = origin.contains(WriteFlags::FUSE_WRITE_CACHE);
        let appends = flags.0 & libc::O_APPEND != 0 && !mapped;
        match self.0.files.write(ino.into(), (!appends).then_some(offset), data) {
            Ok(()) => reply.written(data.len() as u32),
            Err(errno) => reply.error(errno),
        }
    }

    fn flush(&self, _: &Request, ino: INodeNo, file: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        answer(reply, if file == WRITING { self.0.files.flush(ino.into()) } else { Ok(()) });
    }

    fn release(
        &self, _: &Request, ino: INodeNo, handle: FileHandle, _: OpenFlags, _: Option<LockOwner>,
        _: bool, reply: ReplyEmpty,
    ) {
        answer(reply, self.0.files.close(ino.into(), handle == WRITING));
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        answer(reply, self.0.files.sync(ino.into()));
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let handle = self.0.directories_opened.fetch_add(1, Ordering::Relaxed);
        reply.opened(FileHandle(handle), FopenFlags::empty());
    }

    fn readdir(
        &self, _: &Request, ino: INodeNo, handle: FileHandle, offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let kept = self.0.listings.lock().remove(&handle.0).filter(|_| offset > 0);
        let listing = match kept.map_or_else(|| self.0.listing(ino.into()), Ok) {
            Ok(listing) => listing,
            Err(error) => return reply.error(error.into()),
        };
        let rest = listing.get(offset as usize..).unwrap_or_default();
        for (DirectoryEntry { name, ino, kind }, next) in rest.iter().zip(offset + 1..) {
            if reply.add(INodeNo(ino.0), next, file_type(*kind), OsStr::from_bytes(name)) {
                break;
            }
        }
        self.0.listings.lock().insert(handle.0, listing);
        reply.ok();
    }

    fn releasedir(
        &self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty,
    ) {
        self.0.listings.lock().remove(&handle.0);
        reply.ok();
    }

    fn fsyncdir(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        answer(reply, self.0.files.sync(ino.into()));
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let usage = match self.0.wofs.usage() {
            Ok(usage) => [usage.total, usage.free, usage.available],
            Err(error) => return reply.error(error.into()),
        };
        let [total, free, available] = usage.map(|bytes| bytes / BLOCK);
        let (block, name) = (BLOCK as u32, Directory::MAX_NAME as u32);
        reply.statfs(total, free, available, 0, 0, block, name, block);
    }

    fn fallocate(
        &self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, length: u64, mode: i32,
        reply: ReplyEmpty,
    ) {
        answer(reply, self.0.fallocate(ino.into(), offset, length, mode));
    }

    fn ioctl(
        &self, request: &Request, ino: INodeNo, handle: FileHandle, flags: IoctlFlags, command: u32,
        data: &[u8], _: u32, reply: ReplyIoctl,
    ) {
        if !splice::is_ours(command) || flags.contains(IoctlFlags::FUSE_IOCTL_DIR) {
            return reply.error(Errno::ENOTTY);
        }
        if handle != WRITING {
            return reply.error(Errno::EBADF);
        }
        let (state, uid, data) = (self.0.clone(), request.uid(), data.to_vec());
        thread::spawn(move || match state.ioctl(ino.into(), uid, command, &data) {
            Ok(()) => reply.ioctl(0, &[]),
            Err(errno) => reply.error(errno),
        });
    }
}
