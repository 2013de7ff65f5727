//! The one change to a file: a locked range gives way to zeros and new bytes.

use std::io::{self, Read};
use std::ops::Range;

use crate::error::ensure;
use crate::format::{Extent, MAPS, Shift};
use crate::tree::{self, Span};
use crate::{Error, Lock, MAX_CHANGE, MAX_OBJECT, MAX_SIZE, Result, SMALL_OBJECT, inode};

/// The objects that are gathered in memory before they go to the devices together.
const OBJECTS_AT_ONCE: usize = 16;
const NOT_LOCKED: Error = Error::Invalid("the range is not within the lock");
const FILE_TOO_LARGE: Error = Error::TooLarge("a file has less than 8 EiB");

/// Refuses more new bytes than one change may bring.
pub(crate) fn admit_change(bytes: u64) -> Result<()> {
    ensure(bytes <= MAX_CHANGE, Error::TooLarge("one change brings at most 8 GiB"))
}

impl Lock<'_> {
    /// Reads locked bytes. Returns their number, which is less than `buffer` holds only at the end
    /// of the file.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let range =
            offset.min(self.size)..offset.saturating_add(buffer.len() as u64).min(self.size);
        ensure(range.is_empty() || self.covers(&range), NOT_LOCKED)?;
        let buffer = &mut buffer[..(range.end - range.start) as usize];
        self.wofs.read_located(buffer, |transaction| {
            self.verify(transaction, &range).map(|(map, range)| (map, range.start))
        })
    }

    /// Puts all that `data` gives in the place of `range`, whole or not at all, and releases the
    /// lock. Later bytes move if the lengths differ. A gap before `range` reads as zeros.
    pub fn replace(self, range: Range<u64>, data: impl Read) -> Result<()> {
        self.edit(range, 0, data)
    }

    /// As [`Self::replace`], with zeros that take no space.
    pub fn replace_with_zeros(self, range: Range<u64>, zeros: u64) -> Result<()> {
        self.edit(range, zeros, io::empty())
    }

    fn edit(mut self, range: Range<u64>, zeros: u64, data: impl Read) -> Result<()> {
        ensure(range.start <= range.end && self.covers(&range), NOT_LOCKED)?;
        ensure(range.start.saturating_add(zeros) <= MAX_SIZE, FILE_TOO_LARGE)?;
        let zeros = zeros + range.start.saturating_sub(self.size);
        let range = range.start.min(self.size)..range.end.min(self.size);

        let mut staging = Staging { lock: &self, gathered: Vec::new(), extents: Vec::new() };
        let staged = staging.fill(range, zeros, data);
        let Staging { extents, .. } = staging;
        let (result, in_doubt) = match staged {
            Ok(range) if range.is_empty() && extents.is_empty() => return Ok(()),
            Ok(range) => {
                let result = self.commit(&range, &extents);
                let in_doubt = matches!(result, Err(Error::Device { .. }));
                (result, in_doubt)
            }
            Err(error) => (Err(error), false),
        };
        self.released = result.is_ok();
        // Objects that may be in the file must stay. A check tells, once the session is over.
        if result.is_err() && (in_doubt || self.wofs.free(&extents).is_err()) {
            self.session.abandon();
        }
        result
    }

    fn commit(&self, range: &Range<u64>, extents: &[Extent]) -> Result<()> {
        let removed = range.end - range.start;
        let inserted: u64 = extents.iter().map(|extent| extent.length).sum();
        self.wofs.change(|transaction| {
            let (old, range) = self.verify(transaction, range)?;
            let intact =
                range.end <= old.size() && range.start.checked_add(removed) == Some(range.end);
            if !intact {
                return Err(Error::Damaged(format!("{} has changed under a lock", self.file)));
            }
            ensure((old.size() - removed).saturating_add(inserted) <= MAX_SIZE, FILE_TOO_LARGE)?;
            let mut map = old.clone();
            if inserted != removed {
                map.log(transaction, self, Shift { at: range.start, removed, inserted })?;
            }
            tree::splice(transaction, &self.session, &mut map, range, extents)?;
            if map != old {
                transaction.put(MAPS.key(self.file.0), &map);
            }
            inode::mark_modified(transaction, self.file);
            transaction.delete(self.key);
            Ok(())
        })
    }

    /// The small pieces that the lock holds directly before and after `range`.
    fn small_neighbours(&self, range: &Range<u64>) -> Result<[Neighbours; 2]> {
        let held = self.range.start..self.range.end.min(self.size);
        if held == *range {
            return Ok(Default::default());
        }
        self.wofs.transact(|transaction| {
            let (map, now) = self.verify(transaction, &held)?;
            let [start, end] = [range.start, range.end].map(|at| at - held.start + now.start);
            let mut sides = [Neighbours::default(); 2];
            for (side, before) in sides.iter_mut().zip([true, false]) {
                let beside = if before { 0..start } else { end..u64::MAX };
                while side.pieces < 2 {
                    let next = if before {
                        (start - side.bytes).wrapping_sub(1)
                    } else {
                        end + side.bytes
                    };
                    let mergeable = |span: &Span| {
                        span.is_small_within(&beside)
                            && now.start <= span.start
                            && span.end() <= now.end
                    };
                    let Some(span) = map.span_at(transaction, next)?.filter(mergeable) else {
                        break;
                    };
                    side.bytes = if before { start - span.start } else { span.end() - end };
                    side.pieces += 1;
                }
            }
            Ok(sides)
        })
    }
}

#[derive(Clone, Copy, Default)]
struct Neighbours {
    pieces: u8,
    bytes: u64,
}

/// The new contents of a range, on their way to the devices.
struct Staging<'a> {
    lock: &'a Lock<'a>,
    /// The objects that come after `extents`.
    gathered: Vec<Vec<u8>>,
    extents: Vec<Extent>,
}

impl Staging<'_> {
    /// Stores the new contents. Small neighbours that would lie side by side are stored again with
    /// them, so the range that is returned may be wider.
    fn fill(
        &mut self,
        mut range: Range<u64>,
        zeros: u64,
        mut data: impl Read,
    ) -> Result<Range<u64>> {
        let is_small = |bytes: &Vec<u8>| (bytes.len() as u64) < SMALL_OBJECT;
        let mut chunk = next_chunk(&mut data)?;
        if range.is_empty() && zeros == 0 && chunk.is_empty() {
            return Ok(range);
        }
        let [before, after] = self.lock.small_neighbours(&range)?;
        let small_follows =
            zeros == 0 && is_small(&chunk) && (!chunk.is_empty() || after.pieces > 0);
        if before.pieces + u8::from(small_follows) >= 2 && before.pieces > 0 {
            range.start -= before.bytes;
            self.gather_old(range.start, before.bytes)?;
        }
        if zeros > 0 {
            self.store()?;
            self.extents.push(Extent { length: zeros, place: None });
        }
        let mut total = 0;
        while !chunk.is_empty() {
            total += chunk.len() as u64;
            admit_change(total)?;
            let last = (chunk.len() as u64) < MAX_OBJECT;
            self.gather(chunk)?;
            chunk = if last { Vec::new() } else { next_chunk(&mut data)? };
        }
        if after.pieces + u8::from(self.gathered.last().is_some_and(is_small)) >= 2 {
            self.gather_old(range.end, after.bytes)?;
            range.end += after.bytes;
        }
        self.store().map(|()| range)
    }

    fn gather_old(&mut self, offset: u64, length: u64) -> Result<()> {
        let mut bytes = vec![0; length as usize];
        self.lock.read(offset, &mut bytes)?;
        self.gather(bytes)
    }

    fn gather(&mut self, bytes: Vec<u8>) -> Result<()> {
        match self.gathered.last_mut() {
            Some(last) if (last.len() + bytes.len()) as u64 <= MAX_OBJECT => last.extend(bytes),
            _ => {
                if self.gathered.len() == OBJECTS_AT_ONCE {
                    self.store()?;
                }
                self.gathered.push(bytes);
            }
        }
        Ok(())
    }

    fn store(&mut self) -> Result<()> {
        let objects = std::mem::take(&mut self.gathered);
        self.lock.wofs.store(&self.lock.session, &objects, &mut self.extents)
    }
}

fn next_chunk(data: &mut impl Read) -> Result<Vec<u8>> {
    let mut chunk = Vec::with_capacity(MAX_OBJECT as usize);
    data.take(MAX_OBJECT).read_to_end(&mut chunk).map_err(Error::Reader)?;
    Ok(chunk)
}
