//! The medium that the store sees: sectors, each in the newest frames that name it.

use core::ops::Range;

use osd_store::{Medium, MediumError, Wear};
use zerocopy::IntoBytes;
use zerocopy::little_endian::U32;

use crate::frame::{Content, count};
use crate::log::{Flash, NOWHERE, Result};
use crate::{Chip, Kind};

impl<C: Chip> Flash<'_, C> {
    /// Gathers a sector in [`Self::payload`], from the frame at `address` and those before it.
    fn gather(&mut self, sector: u32, mut address: u32) -> Result<()> {
        let size = self.geometry.sector_size();
        let mut limit = size;
        self.payload().fill(0);
        while address != NOWHERE {
            let header = self.header(address)?.ok_or(MediumError::Damaged)?;
            let page = address % self.geometry.pages();
            match header.content {
                Content::Data { sector: named, offset, earlier }
                    if named == sector && offset + header.length <= limit && earlier < page =>
                {
                    self.load(address, header, offset)?;
                    limit = offset;
                    address = if earlier == 0 { NOWHERE } else { address - page + earlier };
                }
                Content::Sparse { sector: named, hole }
                    if named == sector && hole < header.length && limit == size =>
                {
                    self.load(address, header, 0)?;
                    let behind = hole + size - header.length;
                    self.payload().copy_within(hole..header.length, behind);
                    self.payload()[hole..behind].fill(0);
                    address = NOWHERE;
                }
                _ => return Err(MediumError::Damaged),
            }
        }
        Ok(())
    }

    /// Makes the whole sector in [`Self::payload`] a frame, without its longest run of zeros.
    fn whole(&mut self, sector: u32) -> (Content, usize) {
        let (is_nor, payload) = (self.geometry.kind == Kind::Nor, self.payload());
        let length = payload.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
        let hole = if is_nor { longest_zeros(&payload[..length]) } else { 0..0 };
        if hole.len() <= payload.len() - length {
            return (Content::Data { sector, offset: 0, earlier: 0 }, length);
        }
        payload.copy_within(hole.end.., hole.start);
        (Content::Sparse { sector, hole: hole.start }, payload.len() - hole.len())
    }

    /// Writes a sector anew as it is at `address`. Damage stays damage.
    pub(crate) fn relocate(&mut self, sector: u32, address: u32) -> Result<()> {
        self.append(|flash| match flash.gather(sector, address) {
            Err(MediumError::Damaged) => Ok((Content::Lost { sector }, 0)),
            gathered => gathered.map(|()| flash.whole(sector)),
        })
    }

    /// Whether bytes at `offset` can be a short frame that leads back to the one at `address`.
    /// A sector's frames stay in one block, so that the map alone tells which blocks are in use.
    fn can_extend(&mut self, address: u32, offset: usize) -> Result<bool> {
        let near = self.open && address != NOWHERE && self.block_of(address) == self.head();
        if !near || offset == 0 || self.geometry.kind == Kind::Nand {
            return Ok(false);
        }
        Ok(self.header(address)?.is_some_and(|header| {
            matches!(header.content, Content::Data { offset: at, .. } if at + header.length <= offset)
        }))
    }

    fn write_sector(&mut self, sector: u32, offset: usize, bytes: &[u8]) -> Result<()> {
        self.upkeep()?;
        self.append(|flash| {
            let address = flash.map[sector as usize].get();
            if flash.can_extend(address, offset)? {
                flash.payload()[..bytes.len()].copy_from_slice(bytes);
                let earlier = address % flash.geometry.pages();
                return Ok((Content::Data { sector, offset, earlier }, bytes.len()));
            }
            if bytes.len() < flash.geometry.sector_size() {
                match flash.gather(sector, address) {
                    // The store keeps nothing behind a write that it begins at a sector's start.
                    Err(MediumError::Damaged) if offset == 0 => flash.payload().fill(0),
                    gathered => gathered?,
                }
            }
            flash.payload()[offset..][..bytes.len()].copy_from_slice(bytes);
            Ok(flash.whole(sector))
        })?;
        count(&mut self.counters.written, bytes.len());
        Ok(())
    }

    /// Nothing is forgotten before the log says so, or a mount would look for it in erased blocks.
    pub(crate) fn log_discards(&mut self) -> Result<()> {
        if !self.discards.is_empty() {
            let discards = self.discards.clone();
            self.append_bytes(Content::Discard, discards.as_bytes())?;
            self.discards.clear();
        }
        Ok(())
    }

    fn append_bytes(&mut self, content: Content, bytes: &[u8]) -> Result<()> {
        self.append(|flash| {
            flash.payload()[..bytes.len()].copy_from_slice(bytes);
            Ok((content, bytes.len()))
        })
    }

    /// Ends the log so that the next mount need not write.
    pub(crate) fn stop(&mut self) -> Result<()> {
        let counters = self.counters;
        self.append_bytes(Content::Stop, counters.as_bytes())?;
        (self.open, self.stopped) = (false, true);
        Ok(())
    }

    /// Divides bytes of the medium into a sector, an offset in it, and a part of the bytes.
    fn parts(
        &self,
        offset: u64,
        length: usize,
    ) -> Result<impl Iterator<Item = (u32, usize, Range<usize>)> + use<C>> {
        if offset.checked_add(length as u64).is_none_or(|end| end > self.size()) {
            return Err(MediumError::Failed);
        }
        let (size, mut done) = (self.geometry.sector_size(), 0);
        Ok(core::iter::from_fn(move || {
            let (start, at) = (done, offset + done as u64);
            let within = (at % size as u64) as usize;
            done = length.min(done + size - within);
            (start < length).then_some(((at / size as u64) as u32, within, start..done))
        }))
    }
}

/// In whole words, which is as good for the gap in a node of the store.
fn longest_zeros(bytes: &[u8]) -> Range<usize> {
    let (mut longest, mut start) = (0..0, 0);
    for (word, end) in bytes.as_chunks::<8>().0.iter().zip((8..).step_by(8)) {
        if *word != [0; 8] {
            start = end;
        } else if end - start > longest.len() {
            longest = start..end;
        }
    }
    longest
}

impl<C: Chip> Medium for Flash<'_, C> {
    fn size(&self) -> u64 {
        (self.map.len() as u64) * self.geometry.sector_size() as u64
    }

    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        for (sector, within, part) in self.parts(offset, buffer.len())? {
            self.gather(sector, self.map[sector as usize].get())?;
            buffer[part.clone()].copy_from_slice(&self.payload()[within..][..part.len()]);
        }
        Ok(())
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.parts(offset, bytes.len())?
            .try_for_each(|(sector, within, part)| self.write_sector(sector, within, &bytes[part]))
    }

    fn flush(&mut self) -> Result<()> {
        Ok(self.chip.flush()?)
    }

    fn is_log(&self) -> bool {
        true
    }

    fn is_read_only(&self) -> bool {
        self.read_only
    }

    fn discard(&mut self, range: Range<u64>) -> Result<()> {
        let size = self.geometry.sector_size() as u64;
        let end = range.end.min(self.size()) / size;
        let sectors = range.start.div_ceil(size).min(end) as u32..end as u32;
        if sectors.clone().all(|sector| self.map[sector as usize] == NOWHERE) {
            return Ok(());
        }
        if self.discards.is_full() {
            self.upkeep()?;
        }
        self.discards.push([sectors.start, sectors.end].map(U32::new)).ok();
        Ok(())
    }

    fn shut_down(&mut self) -> Result<()> {
        if self.stopped && self.discards.is_empty() {
            return Ok(());
        }
        self.upkeep()?;
        self.stop()?;
        self.flush()
    }

    fn wear(&self) -> Option<Wear> {
        let mut wear = self.wear;
        wear.read_only = self.read_only;
        wear.written = self.counters.written.get();
        wear.programmed = self.counters.programmed.get();
        wear.repaired_bits = self.counters.repaired_bits.get();
        Some(wear)
    }
}
