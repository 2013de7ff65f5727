//! Reading and changing files. Each change is whole or not at all, whatever its size.

use std::io::{self, Read};
use std::ops::Range;

use osd_initiator::ObjectId;
use osd_models::Transaction;

use crate::edit::admit_change;
use crate::error::ensure;
use crate::format::{Extent, Map};
use crate::{Error, Ino, Lock, Result, Wofs, tree};

/// The extents that one transaction looks up.
pub(crate) const EXTENTS_AT_ONCE: usize = 256;

/// A stretch of a file, and where it is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Piece {
    /// Where it starts in the file.
    pub offset: u64,
    /// Its bytes.
    pub length: u64,
    /// Where it is stored. A hole is nowhere.
    pub stored: Option<Location>,
}

/// Where the bytes of a [`Piece`] lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Location {
    /// The position of the device in the file system's list, from 0.
    pub device: usize,
    /// The object on that device.
    pub object: ObjectId,
    /// Where they start in the object.
    pub offset: u64,
}

impl Wofs {
    /// Reads from `offset`, on all devices at once, and returns the number of bytes. That is less
    /// than `buffer` holds only at the end of the file.
    ///
    /// Up to 256 pieces are read as they were at one moment. No lock is taken or waited for.
    pub fn read(&self, file: Ino, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.read_located(buffer, |transaction| Ok((tree::load(transaction, file)?, offset)))
    }

    /// Writes at `offset`. A gap before it reads as zeros.
    pub fn write(&self, file: Ino, offset: u64, data: &[u8]) -> Result<()> {
        if data.is_empty() {
            return self.transact(|transaction| tree::load(transaction, file).map(drop));
        }
        admit_change(data.len() as u64)?;
        let range = span(offset, data.len() as u64);
        self.lock(file, range.clone())?.replace(range, data)
    }

    /// Writes all that `data` gives at the end.
    pub fn append(&self, file: Ino, data: impl Read) -> Result<()> {
        let lock = self.lock(file, u64::MAX..u64::MAX)?;
        let end = lock.size();
        lock.replace(end..end, data)
    }

    /// Inserts all that `data` gives at `offset`, which is not beyond the end. Later bytes move up.
    pub fn insert(&self, file: Ino, offset: u64, data: impl Read) -> Result<()> {
        self.lock_inside(file, offset..offset)?.replace(offset..offset, data)
    }

    /// As [`Self::insert`], with zeros that take no space.
    pub fn insert_zeros(&self, file: Ino, offset: u64, length: u64) -> Result<()> {
        self.lock_inside(file, offset..offset)?.replace_with_zeros(offset..offset, length)
    }

    /// Cuts bytes out at `offset`, which is not beyond the end. Later bytes move down. A range that
    /// passes the end truncates the file.
    pub fn cut(&self, file: Ino, offset: u64, length: u64) -> Result<()> {
        self.lock_inside(file, span(offset, length))?.replace(span(offset, length), io::empty())
    }

    /// Turns what the file has of a range into zeros that take no space.
    pub fn clear(&self, file: Ino, offset: u64, length: u64) -> Result<()> {
        let lock = self.lock(file, span(offset, length))?;
        match length.min(lock.size().saturating_sub(offset)) {
            0 => Ok(()),
            length => lock.replace_with_zeros(span(offset, length), length),
        }
    }

    /// Truncates a file, or extends it with zeros.
    pub fn set_size(&self, file: Ino, size: u64) -> Result<()> {
        self.lock(file, size..u64::MAX)?.replace(size..u64::MAX, io::empty())
    }

    /// The pieces of a file, in order. Other clients' changes can fall between each 256.
    pub fn pieces(&self, file: Ino) -> Result<Vec<Piece>> {
        let (mut pieces, mut offset) = (Vec::new(), 0);
        loop {
            let extents = self.transact(|transaction| {
                let map = tree::load(transaction, file)?;
                map.locate(transaction, &(offset..u64::MAX), EXTENTS_AT_ONCE)
            })?;
            for &Extent { length, place } in &extents {
                let stored = place.map(|place| {
                    let object = ObjectId::new(self.options.partition, place.object);
                    Location { device: place.device.into(), object, offset: place.start.into() }
                });
                pieces.push(Piece { offset, length, stored });
                offset += length;
            }
            if extents.len() < EXTENTS_AT_ONCE {
                return Ok(pieces);
            }
        }
    }

    fn lock_inside(&self, file: Ino, range: Range<u64>) -> Result<Lock<'_>> {
        let lock = self.lock(file, range.clone())?;
        let beyond = Error::Invalid("the offset is beyond the end of the file");
        ensure(range.start <= lock.size(), beyond).map(|()| lock)
    }

    /// `locate` gives the map and the offset to read from.
    pub(crate) fn read_located(
        &self,
        buffer: &mut [u8],
        locate: impl Fn(&mut Transaction<'_>) -> Result<(Map, u64)>,
    ) -> Result<usize> {
        let (mut done, mut failed) = (0, Vec::new());
        loop {
            let extents = self.transact(|transaction| {
                let (map, offset) = locate(transaction)?;
                let rest = span(offset.saturating_add(done as u64), (buffer.len() - done) as u64);
                map.locate(transaction, &rest, EXTENTS_AT_ONCE)
            })?;
            match self.load(&extents, &mut buffer[done..]) {
                // Stored bytes never change, but they are freed once they are replaced.
                Err(Error::Damaged(_)) if failed != extents => {
                    self.count_conflicts(1);
                    failed = extents;
                }
                loaded => {
                    done += loaded?;
                    if extents.len() < EXTENTS_AT_ONCE {
                        return Ok(done);
                    }
                }
            }
        }
    }
}

fn span(offset: u64, length: u64) -> Range<u64> {
    offset..offset.saturating_add(length)
}
