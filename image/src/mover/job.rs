//! One run of blocks to move, with raw pointers so that it can leave its thread.

#![allow(unsafe_code)]

use std::ops::Range;
use std::os::fd::AsRawFd;
use std::slice;

use osd_core::hosting::Chunk;
use osd_store::{Checksum, MediumError};

use super::Moved;
use crate::disk::Disk;

/// The most bytes of one fetch.
pub const MAX_FETCH: usize = 64 << 10;
/// A long read goes in parts that are still in the processor's cache when they are checked.
const PART: usize = 128 << 10;
/// A write of this many bytes is sent on to the disk at once, which keeps that busy.
const WRITE_THROUGH: usize = 256 << 10;

/// Memory that someone else owns.
#[derive(Clone, Copy)]
pub struct Window {
    start: *mut u8,
    len: usize,
}

// SAFETY: whoever uses a window vouches for its memory, on whichever thread.
unsafe impl Send for Window {}

impl Window {
    /// The `len` bytes at `start`. Nothing is promised of them yet.
    pub fn new(start: *mut u8, len: usize) -> Self {
        Self { start, len }
    }

    pub(crate) fn of(bytes: &mut [u8]) -> Self {
        Self::new(bytes.as_mut_ptr(), bytes.len())
    }

    /// # Safety
    ///
    /// The bytes must be valid for `'a`, and this process must not use them otherwise meanwhile.
    pub(crate) unsafe fn bytes<'a>(self) -> &'a mut [u8] {
        // SAFETY: the caller vouches for them.
        unsafe { slice::from_raw_parts_mut(self.start, self.len) }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Read,
    Write,
    /// A read whose bytes are of no interest.
    Fetch,
}

pub struct Job {
    pub number: usize,
    pub direction: Direction,
    pub offset: u64,
    bytes: Window,
    checksums: *mut [Checksum],
}

// SAFETY: it has its bytes and checksums to itself; see `Job::new`.
unsafe impl Send for Job {}

impl Job {
    /// # Safety
    ///
    /// The chunk's checksums and its bytes of `buffer` must be valid, and not be used otherwise,
    /// for as long as the job lives. The bytes of a write need only be readable.
    pub unsafe fn new(
        number: usize,
        direction: Direction,
        chunk: Chunk<'_>,
        buffer: Window,
    ) -> Self {
        assert!(chunk.bytes.end <= buffer.len, "a transfer lies within its buffer");
        let bytes = Window::new(buffer.start.wrapping_add(chunk.bytes.start), chunk.bytes.len());
        Self { number, direction, offset: chunk.offset, bytes, checksums: chunk.checksums }
    }

    pub fn fetches(number: usize, bytes: Range<u64>) -> impl Iterator<Item = Self> {
        bytes.clone().step_by(MAX_FETCH).map(move |offset| {
            let len = (bytes.end - offset).min(MAX_FETCH as u64) as usize;
            let (bytes, checksums) = (Window::new(std::ptr::null_mut(), len), &mut [][..]);
            Self { number, direction: Direction::Fetch, offset, bytes, checksums }
        })
    }

    pub fn len(&self) -> usize {
        self.bytes.len
    }

    /// Where its bytes go, unless it is a fetch.
    pub fn target(&self) -> Option<*mut u8> {
        (self.direction != Direction::Fetch).then_some(self.bytes.start)
    }

    /// Does all of it on this thread.
    pub fn run(&mut self, disk: &Disk) -> Moved {
        let Window { start, len } = self.bytes;
        match self.direction {
            Direction::Fetch => disk.read(self.offset, &mut vec![0; len]),
            Direction::Read => {
                // SAFETY: the job has the bytes to itself.
                read(disk, &self.chunk(), unsafe { slice::from_raw_parts_mut(start, len) })
            }
            Direction::Write => {
                // SAFETY: nobody changes the bytes while the job lives.
                write(disk, &mut self.chunk(), unsafe { slice::from_raw_parts(start, len) })
            }
        }
    }

    /// Verifies bytes that the kernel has read.
    pub fn check(&mut self) -> Moved {
        let (bytes, is_fetch) = (self.bytes, self.direction == Direction::Fetch);
        // SAFETY: the job has the bytes to itself, and the kernel is done with them.
        let is_intact = is_fetch || self.chunk().verify(unsafe { bytes.bytes() });
        if is_intact { Ok(()) } else { Err(MediumError::Damaged) }
    }

    fn chunk(&mut self) -> Chunk<'_> {
        Chunk {
            offset: self.offset,
            bytes: 0..self.bytes.len,
            // SAFETY: the job has the checksums to itself.
            checksums: unsafe { &mut *self.checksums },
        }
    }
}

pub fn read(disk: &Disk, chunk: &Chunk<'_>, bytes: &mut [u8]) -> Moved {
    bytes.chunks_mut(PART).zip((0..).step_by(PART)).try_for_each(|(part, at)| {
        disk.read(chunk.offset + at as u64, part)?;
        if chunk.verify_part(at, part) { Ok(()) } else { Err(MediumError::Damaged) }
    })
}

pub fn write(disk: &Disk, chunk: &mut Chunk<'_>, bytes: &[u8]) -> Moved {
    chunk.sum_up(bytes);
    disk.write(chunk.offset, bytes)?;
    if bytes.len() >= WRITE_THROUGH {
        let (file, offset, len) = (disk.file.as_raw_fd(), chunk.offset as _, bytes.len() as _);
        // SAFETY: it takes no pointers. It does not wait, so it hides no error from a flush.
        unsafe { libc::sync_file_range(file, offset, len, libc::SYNC_FILE_RANGE_WRITE) };
    }
    Ok(())
}
