//! The requests that change a range: the insert and cut ioctls, and `fallocate`.

use std::io::{self, Read};

use fuser::{Errno, INodeNo};

use super::{State, persistently};
use crate::edit::admit_change;
use crate::ioctl::{Argument, CUT, INSERT};
use crate::{Error, Ino, Wofs};

const READ_AHEAD: usize = 8 << 20;
const PUNCH_HOLE: i32 = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
const ZERO_INSIDE: i32 = libc::FALLOC_FL_ZERO_RANGE | libc::FALLOC_FL_KEEP_SIZE;

pub(super) fn is_ours(command: u32) -> bool {
    [INSERT, CUT].contains(&(command as _))
}

impl State {
    /// Waits for the kernel, which may send requests meanwhile: it needs a thread of its own.
    pub(super) fn ioctl(
        &self,
        file: Ino,
        uid: Option<u32>,
        command: u32,
        data: &[u8],
    ) -> Result<(), Errno> {
        let words = data.as_chunks().0.iter().map(|word| u64::from_ne_bytes(*word));
        let [offset, length, source]: Argument =
            words.collect::<Vec<_>>().try_into().map_err(|_| Errno::EINVAL)?;
        let (wofs, source) = (&*self.wofs, (source != 0).then_some(Ino(source)));
        if let Some(source) = source {
            self.files.flush(source)?;
            // A number is no proof of access, so it may only name a scratch file of the caller's.
            let found = wofs.stat(source)?;
            if found.links > 0 || uid.is_none_or(|uid| uid != found.uid && uid != 0) {
                return Err(Errno::EPERM);
            }
            if found.size < length || source == file {
                return Err(Errno::EINVAL);
            }
        }

        // Pages that were changed through a mapping come back now, while their offsets still hold.
        self.drop_pages(file)?;
        self.files.flush(file)?;
        let changed = persistently(|| match (command as _, source) {
            (INSERT, None) => wofs.insert_zeros(file, offset, length),
            (INSERT, Some(source)) => {
                admit_change(length)?;
                let reader = Reader { wofs, file: source, offset: 0 };
                let reader = io::BufReader::with_capacity(READ_AHEAD, reader.take(length));
                wofs.insert(file, offset, reader)
            }
            (_, None) => wofs.cut(file, offset, length),
            (_, Some(_)) => Err(Error::Invalid("a cut has no source")),
        });
        let told = self.tell_size(file).and_then(|()| self.drop_pages(file));
        changed.map_err(Errno::from).and(told)
    }

    /// A mapping would end at the old size until the next `stat`. Storing the last byte is the one
    /// way to make the kernel's size grow.
    fn tell_size(&self, file: Ino) -> Result<(), Errno> {
        let (last, mut byte) = (self.wofs.stat(file)?.size.saturating_sub(1), [0]);
        match (self.wofs.read(file, last, &mut byte)?, self.kernel.get()) {
            (1, Some(kernel)) => Ok(kernel.store(INodeNo(file.0), last, &byte)?),
            _ => Ok(()),
        }
    }

    fn drop_pages(&self, file: Ino) -> Result<(), Errno> {
        Ok(self.kernel.get().ok_or(Errno::EIO)?.inval_inode(INodeNo(file.0), 0, 0)?)
    }

    /// No space is set aside: every write takes new objects.
    pub(super) fn fallocate(
        &self,
        file: Ino,
        offset: u64,
        length: u64,
        mode: i32,
    ) -> Result<(), Errno> {
        self.files.flush(file)?;
        let (clears, extends) = match mode {
            0 => (false, true),
            PUNCH_HOLE | ZERO_INSIDE => (true, false),
            libc::FALLOC_FL_ZERO_RANGE => (true, true),
            _ => return Err(Errno::EOPNOTSUPP),
        };
        if clears {
            persistently(|| self.wofs.clear(file, offset, length))?;
        }
        if extends {
            let end = offset.saturating_add(length);
            persistently(|| self.wofs.lock(file, end..end)?.replace(end..end, io::empty()))?;
        }
        Ok(())
    }
}

struct Reader<'a> {
    wofs: &'a Wofs,
    file: Ino,
    offset: u64,
}

impl Read for Reader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.wofs.read(self.file, self.offset, buffer).map_err(io::Error::other)?;
        self.offset += length as u64;
        Ok(length)
    }
}
