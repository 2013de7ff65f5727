//! Reading the journal back.

use super::{
    COMMIT, FRAGMENT_HEADER, KIND, PART, SEAL, SEALED, Seed, continue_checksum, max_fragment,
};
use crate::Medium;
use crate::change::Change;
use crate::error::{Error, Result};
use crate::geometry::{Geometry, JOURNAL_START};
use crate::pages::Pages;

/// A place between fragments, with the checksum that the next one continues.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    pub offset: u64,
    pub(super) chain: u32,
}

/// What a first pass over the journal finds.
pub struct Survey {
    /// The end of the last whole entry.
    pub end: Mark,
    /// The last seal. All before it is known to be durable.
    pub sealed: Mark,
    /// Reading failed at no torn tail: a seal lies behind it, or the medium says so.
    pub damaged: bool,
}

/// A fragment's changes. A seal has none.
pub struct Fragment<'a> {
    kind: u32,
    changes: &'a [u8],
}

impl<'a> Fragment<'a> {
    pub fn ends_entry(&self) -> bool {
        self.kind != PART
    }

    pub fn next_change(&mut self) -> Result<Option<Change<'a>>> {
        if self.changes.is_empty() {
            return Ok(None);
        }
        let (change, rest) =
            postcard::take_from_bytes(self.changes).map_err(|_| Error::DamagedMetadata)?;
        self.changes = rest;
        Ok(Some(change))
    }
}

pub struct Reader<'a> {
    pub position: Mark,
    geometry: Geometry,
    seed: Seed,
    buffer: &'a mut [u8],
    /// The part of the journal that is in the buffer.
    window: core::ops::Range<u64>,
    /// The medium reported damage in bytes that were needed.
    met_damage: bool,
}

impl<'a> Reader<'a> {
    pub(super) fn new(geometry: Geometry, seed: Seed, buffer: &'a mut [u8]) -> Self {
        let position = Mark { offset: 0, chain: seed.chain };
        Self { position, geometry, seed, buffer, window: 0..0, met_damage: false }
    }

    pub fn survey(&mut self, pages: &mut Pages<'_, impl Medium + ?Sized>) -> Result<Survey> {
        let (mut end, mut sealed) = (self.position, self.position);
        while let Some(Fragment { kind, .. }) = self.next(pages)? {
            if kind != PART {
                end = self.position;
            }
            if kind == SEALED {
                sealed = self.position;
            }
        }
        if pages.medium.is_log() {
            // A log keeps order, so an entry that is there has its data.
            return Ok(Survey { end, sealed: end, damaged: self.met_damage });
        }
        Ok(Survey { end, sealed, damaged: self.seal_follows(pages)? })
    }

    /// The next fragment or seal, unless what comes next is not valid.
    pub fn next(
        &mut self,
        pages: &mut Pages<'_, impl Medium + ?Sized>,
    ) -> Result<Option<Fragment<'_>>> {
        let Mark { offset, chain } = self.position;
        let Some(&header) = self.bytes(pages, offset, SEAL)?.first_chunk() else {
            return Ok(None);
        };
        let both = u64::from_le_bytes(header);
        let (word, checksum) = (both as u32, (both >> 32) as u32);
        let (kind, length) = (word & KIND, (word & !KIND) as usize);
        if kind == SEALED && header == self.seed.seal(offset) {
            self.position.offset += SEAL as u64;
            return Ok(Some(Fragment { kind, changes: &[] }));
        }
        let size = FRAGMENT_HEADER + length.next_multiple_of(4);
        if !matches!(kind, PART | COMMIT) || size > max_fragment(&self.geometry) {
            return Ok(None);
        }
        let valid = self.bytes(pages, offset, size)?.get(..size).is_some_and(|fragment| {
            continue_checksum(chain, [&header[..4], &fragment[FRAGMENT_HEADER..][..length]])
                == checksum
        });
        if !valid {
            return Ok(None);
        }
        self.position = Mark { offset: offset + size as u64, chain: checksum };
        let changes = &self.bytes(pages, offset, size)?[FRAGMENT_HEADER..][..length];
        Ok(Some(Fragment { kind, changes }))
    }

    fn seal_follows(&mut self, pages: &mut Pages<'_, impl Medium + ?Sized>) -> Result<bool> {
        let (mut offset, seed) = (self.position.offset, self.seed);
        loop {
            let (words, _) = self.bytes(pages, offset, SEAL)?.as_chunks::<4>();
            if words.len() < 2 {
                return Ok(false);
            }
            for pair in words.windows(2) {
                if pair[0] == seed.seal.to_le_bytes() && pair.as_flattened() == seed.seal(offset) {
                    return Ok(true);
                }
                offset += 4;
            }
        }
    }

    /// The journal from `offset` on: at least `length` bytes, unless it ends or is damaged sooner.
    fn bytes(
        &mut self,
        pages: &mut Pages<'_, impl Medium + ?Sized>,
        offset: u64,
        length: usize,
    ) -> Result<&[u8]> {
        let size = self.geometry.journal_size;
        if offset < self.window.start || (offset + length as u64).min(size) > self.window.end {
            let end = size.min(offset + self.buffer.len() as u64);
            self.window = 0..0;
            let buffer = &mut self.buffer[..(end - offset) as usize];
            let intact = pages.read_journal(JOURNAL_START + offset, buffer)?;
            self.met_damage |= intact < length.min(buffer.len());
            self.window = offset..offset + intact as u64;
        }
        let start = self.window.start;
        Ok(&self.buffer[(offset - start) as usize..(self.window.end - start) as usize])
    }
}
